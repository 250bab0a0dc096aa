"""Runs the set-up and the command once, on a mount that records what they do."""

import os
import select
import subprocess
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from typing import Final

from fuse_fs.names import HIDDEN_CALL_XATTR
from fuse_fs.stores.libc import pidfd_open
from gemdisk.crashes.base_folder import BaseFolder
from gemdisk.crashes.checking import end_group
from gemdisk.crashes.states import Timeline
from gemdisk.crashes.sync_trap import SyncTrap, TrappedSync
from gemdisk.durability.recording import MOST_BYTES, MOST_CHANGES, RecordedRun
from gemdisk.durability.rules import Model
from gemdisk.errors import GemdiskError
from gemdisk.files.mount_table import sync_file_system
from gemdisk.holding import signals_held
from gemdisk.link.control import DaemonGoneError
from gemdisk.link.sessions import Session
from gemdisk.options.live import LiveSettings
from gemdisk.options.settings import Settings
from gemdisk.session.launch import Launched
from gemdisk.session.over import with_way_chosen
from gemdisk.session.relay import end_with_parent, orphans_ended
from gemdisk.session.running import locate
from gemdisk.session.starting import Starter

_CHUNK: Final = 1 << 16
_MOST_OUTPUT: Final = 256 << 20
WITH_LESS_MEMORY: Final = (
    "it takes twice what the set-up and the command write, so give them less to do, or free some"
)


def recording_settings(over: str | None, no_namespace: bool) -> LiveSettings:
    shared = os.geteuid() == 0  # a server that root starts may change to a user of its own
    live = LiveSettings(
        settings=Settings("constant", "fifo"),
        record=True,
        allow_other=shared,
        over=over,
        no_namespace=no_namespace,
    )
    return with_way_chosen(live)


def capture(
    command: Sequence[str],
    setup: str | None,
    live: LiveSettings,
    base: BaseFolder | None,
    scratch: str,
    model: Model,
    warn: Callable[[str], None],
) -> Timeline:
    """With no `base`, the mount lies where the first workspace will."""
    program, folder = locate(command[0]), os.path.join(scratch, "0")
    with ExitStack() as stack:
        with signals_held():
            launched = Launched(live, None if base else folder, for_commands=True)
            stack.callback(_end, launched, warn)
        stack.callback(_refuse_if_troubled, launched.session)
        stack.enter_context(orphans_ended())
        launched.session.ask("set", scheduler=None, apps={}, faults=None, timing=False)
        if base:
            base.start()
        else:
            os.chmod(folder, 0o755)
        runner = stack.enter_context(closing(_Runner(launched, f"{folder}.pipe", warn)))
        if setup and (status := runner.run("/bin/sh", ["sh", "-c", setup], None)):
            raise GemdiskError(f"--setup ended with status {status}; it must succeed")
        runner.sync()
        set_up = int(launched.session.ask("count_changes")["changes"])
        with open(f"{folder}.printed", "w+b", buffering=0) as printed:
            if status := runner.run(program, command, printed.name):
                raise GemdiskError(command_failure(command, status, is_over=bool(base)))
            output = printed.readall()
        sync_file_system(launched.path)  # brings out mapped pages; it makes none durable
        _refuse_if_troubled(launched.session)
        launched.session.ask("save_recording", path=f"{folder}.run")
    run = RecordedRun.load(f"{folder}.run")
    os.unlink(f"{folder}.run")
    if run.overflowed:
        raise GemdiskError(
            f"the set-up and the command went over the limit of {MOST_BYTES >> 30} GiB written or "
            f"{MOST_CHANGES:,} changes; give them less to do, as a few rounds show the same faults"
        )
    if base:
        base.rely_on([birth.origin for birth in run.births.values() if birth.origin])
    return Timeline(run, set_up, output, model, base.block if base else None)


def _end(launched: Launched, warn: Callable[[str], None]) -> None:
    """A read that failed on an outside edit is the true cause if the command has failed."""
    warnings = launched.end(force=True).warnings
    edits = [warning for warning in warnings if "was changed from outside" in warning]
    for warning in warnings if launched.live.over else ():
        if warning not in (*edits, *launched.warnings):  # those at the start are about timing
            warn(warning)
    if edits:
        raise GemdiskError(f"nothing was checked, since {edits[0]}")


def _refuse_if_troubled(session: Session) -> None:
    """A fault of ours spoils the recording, and is the true cause if the command has failed."""
    with suppress(DaemonGoneError):  # the end of the mount says how it died
        if session.ask("is_short_of_memory")["short"]:
            raise GemdiskError(f"memory ran out while the run was recorded; {WITH_LESS_MEMORY}")
    with suppress(FileNotFoundError):
        if os.path.getsize(session.log):
            raise GemdiskError(
                f"the disk's daemon met a fault, so nothing was checked; see {session.log}"
            )


def command_failure(command: Sequence[str], status: int, is_over: bool) -> str:
    message = f"{command[0]} ended with status {status}, so nothing was checked; it must succeed"
    if not is_over and any(not os.path.isabs(it) and os.path.exists(it) for it in command[1:]):
        return f"{message}. It ran in a new, empty folder; to run it on your files, add --over ."
    return message


class _Runner:
    def __init__(self, launched: Launched, pipe: str, warn: Callable[[str], None]) -> None:
        self._starter = Starter(launched)
        self._starts_in_mount = not launched.live.over
        self._pipe = pipe
        self._session = launched.session
        self._folder = launched.path
        self._warn = warn
        self._traps: list[SyncTrap] = []  # a server that the set-up leaves still needs its own
        self._in_msync: set[int] = set()

    def close(self) -> None:
        for trap in self._traps:
            trap.close()

    def _before_sync(self, trapped: TrappedSync) -> None:
        if trapped.syncs_all:
            self.sync()
        else:  # a mapped page could have been written at any time, so also ahead of this sync
            sync_file_system(self._folder)
        if trapped.mapped or trapped.thread in self._in_msync:
            self._session.ask("note_msync", thread=trapped.thread, mapped=trapped.mapped)
            (self._in_msync.add if trapped.mapped else self._in_msync.remove)(trapped.thread)

    def sync(self) -> None:
        sync_file_system(self._folder)
        os.getxattr(self._folder, HIDDEN_CALL_XATTR + "syncfs")

    def run(self, program: str, words: Sequence[str], output: str | None) -> int:
        """What it prints goes to our stderr, and to the file `output` if that is given."""
        with ExitStack() as stack:
            self._traps.append(trap := SyncTrap())
            os.mkfifo(self._pipe, 0o600)
            stack.callback(os.unlink, self._pipe)
            pipe = os.open(self._pipe, os.O_RDWR)  # so it never reads as ended
            stack.callback(os.close, pipe)
            kept = os.open(output or os.devnull, os.O_RDWR)
            stack.callback(os.close, kept)
            if output:
                self._session.ask("follow_output", pipe=self._pipe, file=output)
            with signals_held(), open(self._pipe, "wb") as stdout:
                child = self._start(program, words, stdout.fileno() if output else 2, trap)
                stack.callback(end_group, child)
            ended = pidfd_open(child.pid)
            stack.callback(os.close, ended)
            trap.listen()
            if trap.fd < 0 and output:
                self._warn(
                    "seccomp cannot be used here, so calls of sync and syncfs are not seen; "
                    "a program that relies on them will be reported wrongly"
                )
            self._attend(ended, pipe, kept)
            status = end_group(child)
        return 128 - status if status < 0 else status

    def _start(
        self, program: str, words: Sequence[str], stdout: int, trap: SyncTrap
    ) -> "subprocess.Popen[bytes]":
        def prepare() -> None:
            end_with_parent()
            trap.set()

        is_moved = "/" in words[0] and self._starts_in_mount
        try:
            return self._starter.start(
                [program if is_moved else words[0], *words[1:]],
                executable=program,
                env=self._starter.environment(),
                stdout=stdout,
                start_new_session=True,
                preexec_fn=prepare,
            )
        except OSError as error:
            raise GemdiskError(
                f"cannot run {words[0]}: {error.strerror}; check its path and its mode"
            ) from None

    def _attend(self, ended: int, pipe: int, kept: int) -> None:
        waiting = select.poll()
        for file in {ended, pipe, *(trap.fd for trap in self._traps)} - {-1}:
            waiting.register(file, select.POLLIN)
        size = 0
        while True:
            events = dict(waiting.poll())
            ready = {file for file in events if events[file] & select.POLLIN}
            for unused in events.keys() - ready:  # a trap whose processes have all ended
                waiting.unregister(unused)
            if pipe in ready:
                # Spliced, each byte is always in the pipe or in the file, where the daemon counts.
                count = os.splice(pipe, kept, _CHUNK, offset_dst=size)
                with suppress(OSError):
                    os.write(2, os.pread(kept, count, size))
                size += count
                if size > _MOST_OUTPUT:
                    raise GemdiskError(
                        f"the command printed over {_MOST_OUTPUT >> 20} MiB; make it print less"
                    )
            elif ended in ready:
                return
            for trap in self._traps:
                if trap.fd in ready:
                    trap.answer(self._starter.place, self._before_sync)
