"""The executors of a sweep's simulations, on this machine's cores, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from itertools import islice
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from gemdisk.errors import GemdiskError
from gemdisk.holding import ENDING_SIGNALS, signals_blocked
from gemdisk.sweeps.tasks import Case, Outcome, run_case

_CONNECT_SECONDS = 10
_MOST_ON_CLUSTER = 2000  # submitted and unfinished


class Task(NamedTuple):
    key: str
    case: Case
    seed: int


Results = Generator[tuple[Task, Outcome], None, None]  # in order of finishing


def run_locally(tasks: Sequence[Task], workers: int | None) -> Results:
    workers = min(workers or len(os.sched_getaffinity(0)), len(tasks))
    if workers == 1:
        for task in tasks:
            yield task, run_case(task.case, task.seed)
        return
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    waiting = iter(tasks)
    running: dict[Future[Outcome], Task] = {}
    with lifeline, held, ProcessPoolExecutor(workers, context, _serve, (lifeline,)) as pool:
        try:
            while True:
                for task in islice(waiting, 2 * workers - len(running)):
                    with signals_blocked():  # a new worker takes a while to reach `_serve`
                        running[pool.submit(run_case, task.case, task.seed)] = task
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        except BrokenProcessPool:
            raise GemdiskError(
                "a worker process was killed, perhaps for want of memory; "
                "run the sweep again to resume, with fewer --workers"
            ) from None
        finally:
            if running:
                held.close()


def _serve(lifeline: Connection) -> None:
    """A worker leaves Ctrl-C to the sweep, and ends when that lets go of the pipe or dies."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, ENDING_SIGNALS)
    threading.Thread(target=watch, daemon=True).start()


def run_on_cluster(tasks: Sequence[Task], address: str, warn: Callable[[str], None]) -> Results:
    """Dask runs the tasks of a worker that dies on another."""
    dask = _import_dask()
    try:
        client = dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError):
        raise GemdiskError(
            f"no Dask scheduler answers at {address}; start one with 'dask scheduler', "
            "and give its address, such as tcp://127.0.0.1:8786"
        ) from None
    with client:
        if not client.nthreads():
            warn(f"the cluster has no workers yet; waiting for 'dask worker {address}'")
        waiting = iter(tasks)
        running: dict[Any, Task] = {}
        finished = dask.as_completed(loop=client.loop)
        while True:
            try:
                for task in islice(waiting, _MOST_ON_CLUSTER - len(running)):
                    future = client.submit(run_case, task.case, task.seed, pure=False)
                    running[future] = task
                    finished.add(future)
                if not running:
                    return
                future = next(finished)
                outcome = future.result()
            except Exception as error:  # whatever a worker or the connection raised
                raise GemdiskError(
                    f"the cluster at {address} failed: {type(error).__name__}: {error}; check that "
                    "it is up and has gemdisk installed throughout, then run the sweep again"
                ) from None
            yield running.pop(future), outcome


def _import_dask() -> Any:
    try:
        import distributed
    except ImportError:
        raise GemdiskError("--cluster needs Dask; run 'pip install distributed'") from None
    return distributed
