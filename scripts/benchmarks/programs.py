"""Ways to run gemdisk's command line and other programs, which leave none of them behind."""

import json
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from benchmarks.bench import MeasurementError
from fuse_fs.stores.libc import memfd_create, pidfd_open

Word = str | Path
Environment = Mapping[str, str] | None

_SCRIPT = Path(sys.executable).with_name("gemdisk")
GEMDISK: tuple[Word, ...] = (_SCRIPT,) if _SCRIPT.exists() else (sys.executable, "-m", "gemdisk")
SUBJECTS = Path(__file__).with_name("subjects")  # the sources of programs that we measure
_ENDED_BY = {"mount": "umount", "attach": "detach"}
_CLEAN_UP_S = 10


@dataclass(frozen=True)
class Finished:
    output: str
    seconds: float
    peak_bytes: int

    def json(self) -> Any:
        return json.loads(self.output)


def clean_up_on_signals() -> None:
    """Let SIGTERM and SIGHUP unwind as Ctrl-C does. A prompt repeat does not cut that short."""
    deaf_until = 0.0

    def interrupt(*_: object) -> None:
        nonlocal deaf_until
        if time.monotonic() > deaf_until:
            deaf_until = time.monotonic() + _CLEAN_UP_S
            raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, interrupt)


@contextmanager
def started(*command: Word, **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """A program that runs beside the block, and ends with it. `options` are those of Popen."""
    # In a group of its own, so that Ctrl-C reaches only us, and we end things in order.
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, process_group=0, **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()


def run(
    *command: Word, folder: Path | None = None, env: Environment = None, patience_s: int = 900
) -> Finished:
    """Run a program to its end. Raises MeasurementError if it fails."""
    with (
        open(memfd_create("output"), "r+") as output,
        open(memfd_create("errors"), "r+", errors="replace") as errors,
    ):
        start = time.monotonic()
        with started(*command, cwd=folder, env=env, stdout=output, stderr=errors) as process:
            peak_bytes = _watch_until_exit(process.pid, patience_s)
            seconds = time.monotonic() - start
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            said = " ".join((errors.read() or output.read()).split())[-400:]
            words = " ".join(map(str, command[:3]))[:60]
            raise MeasurementError(f"'{words}' ended with status {process.returncode}: {said}")
        return Finished(output.read(), seconds, peak_bytes)


def _watch_until_exit(pid: int, patience_s: int) -> int:
    """The process's peak memory. The peak that `wait4` gives would count ours from before exec."""
    peak_kib = 0
    give_up = time.monotonic() + patience_s
    handle = pidfd_open(pid)
    try:
        while not select.select([handle], [], [], 0.2)[0]:
            if time.monotonic() > give_up:
                raise MeasurementError(f"a program was stopped after {patience_s} s")
            with suppress(OSError, IndexError):
                status = Path(f"/proc/{pid}/status").read_text()
                peak_kib = int(status.split("VmHWM:")[1].split()[0])
    finally:
        os.close(handle)
    return peak_kib * 1024


@contextmanager
def background_disk(verb: str, *arguments: Word) -> Iterator[Finished]:
    """``gemdisk mount`` or ``attach``, whose disk outlives the command but not the block."""
    # Run on another thread, neither command can be cut short by Ctrl-C.
    with ThreadPoolExecutor(1) as shelter:
        start = shelter.submit(run, *GEMDISK, verb, "--json", *arguments)
        try:
            yield start.result()
        finally:
            target = start.result().json()["target"]
            shelter.submit(run, *GEMDISK, _ENDED_BY[verb], "--force", target).result()


@contextmanager
def fuse_server(place: Path, *command: Word) -> Iterator[None]:
    """Serve another FUSE file system on the folder `place`, which ends the command, for a block."""
    place.mkdir()
    with started(*command, place) as process:
        try:
            wait_until(place.is_mount, f"the file system on {place}")
            yield
        finally:
            subprocess.run(["fusermount3", "-uzq", place], check=False)
            process.wait(10)


def wait_until(ready: Callable[[], bool], what: str) -> None:
    give_up = time.monotonic() + 20
    while not ready():
        if time.monotonic() > give_up:
            raise MeasurementError(f"{what} did not start")
        time.sleep(0.02)


def daemon_of(target: Path) -> psutil.Process:
    return psutil.Process(run(*GEMDISK, "status", "--json", target).json()[0]["pid"])
