"""Makes the start that every run shares, and the jobs that run on it."""

import os
import select
import stat
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Final

from fuse_fs.requirements import missing
from gemdisk.clocks.preload import find_library
from gemdisk.crashes.base_folder import BaseFolder, Used
from gemdisk.crashes.checking import end_group
from gemdisk.crashes.failing.jobs import Job
from gemdisk.crashes.failing.points import Kinds
from gemdisk.crashes.failing.runner import Staging
from gemdisk.crashes.workspaces import scratch_folder
from gemdisk.errors import GemdiskError
from gemdisk.files.beneath import keep_reachable
from gemdisk.holding import signals_held
from gemdisk.link.sessions import MOUNT_VARIABLE
from gemdisk.options.live import LiveSettings
from gemdisk.session.over import with_way_chosen
from gemdisk.session.private_view import why_no_namespaces
from gemdisk.session.relay import end_with_parent, orphans_ended
from gemdisk.session.running import locate

_WAIT_FOR_INPUT_S: Final = 0.5
_MOST_INPUT: Final = 256 << 20


@dataclass(frozen=True, kw_only=True)
class Plan:
    command: Sequence[str]
    check: str | None = None
    setup: str | None = None
    over: str | None = None
    no_namespace: bool = False
    kinds: Kinds = Kinds()  # noqa: RUF009 (it is frozen)
    point: Sequence[str] = ()  # faults to try in place of a search
    points: int = 1000
    max_seconds: float = 300
    timeout: float | None = None
    time: str = "fast"
    jobs: int = 1
    seed: int = 0
    keep: str | None = None


@dataclass(frozen=True)
class Stage:
    jobs: list[Job]
    finish: Callable[[], None]  # ends the jobs and their mounts, and leaves the scratch folder
    scratch: str
    is_virtual: bool
    refuse_if_edited: Callable[[Used], None]  # the folder of --over, given what a run saw of it


@contextmanager
def open_stage(plan: Plan, warn: Callable[[str], None]) -> Iterator[Stage]:
    if problems := missing():
        raise GemdiskError("\n".join(problems))
    program = locate(plan.command[0])
    live = with_way_chosen(LiveSettings(over=plan.over, no_namespace=plan.no_namespace))
    with ExitStack() as stack:
        base = stack.enter_context(closing(BaseFolder(live.over))) if live.over else None
        scratch = stack.enter_context(scratch_folder(base))
        place = base.path if base else os.path.join(scratch, "files")
        # Every job must see its files at one path, or what a program stores or prints would differ.
        has_namespace = not live.no_namespace if base else plan.jobs > 1 and not why_no_namespaces()
        if base and not has_namespace:
            keep_reachable(place)
        staging = Staging(
            program=program,
            command=plan.command,
            check=plan.check,
            scratch=scratch,
            place=place,
            lower=place,
            is_over=bool(base),
            has_namespace=has_namespace,
            is_virtual=plan.time == "fast" and _has_clock_library(warn),
            stdin=_saved_input(scratch),
            seed=plan.seed,
        )
        keeper, running = None, stack.enter_context(ExitStack())
        if not base:
            os.mkdir(place)
            os.chmod(place, 0o755)
            _require_success(_set_up_in(place, plan.setup) if plan.setup else 0)
        elif plan.setup:
            keeper = Job(replace(staging, is_virtual=False))
            running.callback(keeper.close)
            status, lower = keeper.ask("set_up", plan.setup)
            _require_success(status)
            staging = replace(staging, lower=lower)
        # At a whole second, so that a short run does not cross into the next in only some tries.
        staging = replace(staging, start_ns=(int(time.time()) + 1) * 10**9)
        jobs = []
        for _ in range(plan.jobs if has_namespace else 1):
            jobs.append(Job(staging))
            running.callback(jobs[-1].close)

        def refuse_if_edited(used: Used) -> None:
            if base and not keeper:
                base.refuse_if_edited(used)

        def finish() -> None:
            if base and keeper:  # its layer has seen all that the runs did of the real folder
                base.refuse_if_edited(keeper.ask("used_by_all"))
            running.close()

        yield Stage(jobs, finish, scratch, staging.is_virtual, refuse_if_edited)


def _has_clock_library(warn: Callable[[str], None]) -> bool:
    try:
        return bool(find_library())
    except GemdiskError:
        warn("the clock library was not built, so waits take real time; see 'gemdisk doctor'")
        return False


def _saved_input(scratch: str) -> str:
    """Every run gets what was piped to us. A pipe that stays silent was not meant for it."""
    with suppress(OSError):
        mode = os.fstat(0).st_mode
        has_data = stat.S_ISFIFO(mode) and select.select([0], [], [], _WAIT_FOR_INPUT_S)[0]
        if not (has_data or stat.S_ISREG(mode)):
            return os.devnull
        with open(0, "rb", closefd=False) as source, open(f"{scratch}/input", "xb") as saved:
            while data := source.read(1 << 20):
                if saved.write(data) and saved.tell() > _MOST_INPUT:
                    raise GemdiskError(
                        f"standard input is over the limit of {_MOST_INPUT >> 20} MiB; "
                        "have --setup make a file of it"
                    )
        return saved.name
    return os.devnull


def _set_up_in(folder: str, line: str) -> int:
    variables = {**os.environ, MOUNT_VARIABLE: folder, "PWD": folder}
    with suppress(FileNotFoundError):  # our own folder may have been deleted
        variables["OLDPWD"] = os.getcwd()
    with orphans_ended(), ExitStack() as stack:
        with signals_held():
            child = subprocess.Popen(
                line,
                shell=True,
                cwd=folder,
                env=variables,
                stdin=subprocess.DEVNULL,
                stdout=2,
                start_new_session=True,
                preexec_fn=end_with_parent,
            )
            stack.callback(end_group, child)
        return child.wait()


def _require_success(status: int) -> None:
    if status:
        raise GemdiskError(f"--setup ended with status {status}; it must succeed")
