"""Runs the command once for each order, on a fresh layer over the same start."""

import fcntl
import os
import select
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any, Final

from fuse_fs.nodes import SECTOR
from fuse_fs.stores.libc import pidfd_open
from gemdisk.clocks.preload import (
    CAN_TRACE,
    LIKE_VARIABLE,
    by_launcher,
    clock_variables,
    find_library,
    without_clock,
)
from gemdisk.crashes.base_folder import Used
from gemdisk.crashes.checking import OUTPUT_VARIABLE, Verdict, end_group
from gemdisk.crashes.copying import copy_store
from gemdisk.crashes.failing.differences import Differences
from gemdisk.crashes.failing.learning import Learner
from gemdisk.crashes.failing.runs import Order, Run, Strike
from gemdisk.crashes.failing.serving import ServedLayer, TimedHost
from gemdisk.crashes.layers import CAPACITY
from gemdisk.daemon.call_faults import CallFaults
from gemdisk.daemon.heard_calls import Heard
from gemdisk.daemon.outsiders import Outsiders
from gemdisk.durability.histories import follow_changes
from gemdisk.durability.undo_log import UndoLog
from gemdisk.errors import GemdiskError
from gemdisk.holding import signals_held
from gemdisk.link.members import Members, name_of
from gemdisk.link.sessions import FOLDER_PREFIX, MOUNT_VARIABLE, Session, work_folder
from gemdisk.options.faults import Faults, parse_faults
from gemdisk.session.guardian import Guardian
from gemdisk.session.private_view import PrivateView
from gemdisk.session.relay import end_with_parent, orphans_ended

STATUS_VARIABLE: Final = "GEMDISK_STATUS"
HUNG_STATUS: Final = 124  # as timeout(1) gives it
MOST_OUTPUT: Final = 256 << 20
_SAID_BYTES: Final = 2000
_TICK_MS: Final = 10
_CALLS: Final = {"fsyncdir": "fsync", "tmpfile": "create"}  # as a program's author knows them


@dataclass(frozen=True, kw_only=True)
class Staging:
    """What all the runs of a search share."""

    program: str
    command: Sequence[str]
    check: str | None
    scratch: str
    place: str  # where programs see the files
    lower: str  # the folder that holds the start
    is_over: bool  # the place is the user's own folder
    has_namespace: bool  # otherwise the mount lies on the place itself
    is_virtual: bool
    stdin: str
    seed: int
    start_ns: int = 0  # the time of day at which each run starts


def parse_point(fault: str) -> Faults:
    return parse_faults([fault], CAPACITY // SECTOR, 0, on_mount=True)


class Runner:
    """It has a process to itself, all of whose children are the programs that it runs."""

    def __init__(self, staging: Staging, stack: ExitStack) -> None:
        self._staging, self._stack = staging, stack
        guarding = stack.enter_context(ExitStack())  # which must outlast the session's lock
        self._session = session = self._new_session()
        self._output_file = os.path.join(session.folder, "output")
        self._members: Members | None = None
        if staging.is_over and not staging.has_namespace:
            Members.enrol(session)
            self._members = Members.of(session)
            guarding.callback(Guardian(session).dismiss)
        self._plain = without_clock(os.environ) | {MOUNT_VARIABLE: staging.place}
        self._folder: str | None = staging.place
        if staging.is_over:  # our own must be entered anew, if the mount covers it
            self._folder = os.getcwd()
        else:
            with suppress(FileNotFoundError):
                self._plain["OLDPWD"] = os.getcwd()
            self._plain["PWD"] = staging.place
        self._on_clock, self._host = self._plain, TimedHost(None)
        self._start_clock()
        self._view = None
        if staging.has_namespace:
            self._view = PrivateView({staging.place: session.mountpoint}, [session.clock_page])
        self._end_orphans = stack.enter_context(orphans_ended())
        self._set_up_layer: ServedLayer | None = None

    def _new_session(self) -> Session:
        """What a kill leaves is found and released as any session is."""
        staging = self._staging
        folder = tempfile.mkdtemp(prefix=FOLDER_PREFIX, dir=staging.scratch)
        os.chmod(folder, 0o711)
        os.mkdir(work_folder(folder))
        self._stack.callback(os.close, lock := os.open(folder, os.O_RDONLY))
        fcntl.flock(lock, fcntl.LOCK_EX)
        return Session(folder, work_folder(folder) if staging.has_namespace else staging.place)

    def _start_clock(self) -> None:
        if not self._staging.is_virtual:
            return
        from gemdisk.clocks.skipping import SkippingClock  # which needs the library

        session = self._session
        library = shutil.copy(find_library(), session.clock_link)  # out of the user's folder
        clock = SkippingClock(session.clock_page, public=os.geteuid() == 0)
        self._stack.callback(clock.close)
        self._host = TimedHost(clock)
        variables = clock_variables(library, session.clock_page)
        self._on_clock = self._plain | variables | {LIKE_VARIABLE: "plain"}

    @contextmanager
    def _layer(self) -> Iterator[ServedLayer]:
        with ExitStack() as stack:
            with signals_held():
                layer = ServedLayer(self._host, self._staging.lower, self._session)
                stack.enter_context(closing(layer))
            yield layer

    def _shut_out_others(self, layer: ServedLayer) -> None:
        if self._members:
            layer.served.listen(Outsiders(self._members, lambda warning: None))

    def set_up(self, line: str) -> tuple[int, str]:
        """Run the set-up on a layer that stays. Returns its status, and where that is mounted."""
        layer = self._set_up_layer = self._stack.enter_context(self._layer())
        self._shut_out_others(layer)
        with self._shell(line, env=self._plain, stdout=2) as child:
            status = child.wait()
        aside = work_folder(self._session.folder)
        if self._session.mountpoint != aside:  # only root could mount on top of it
            layer.mount(Session(self._session.folder, aside))
        return _as_in_a_shell(status), aside

    def used_by_all(self) -> Used:
        """What the set-up and the runs on top of its layer have seen of the real folder."""
        assert self._set_up_layer
        with self._set_up_layer.paused():
            used = self._set_up_layer.store.used
            return Used(set(used.files), set(used.folders), set(used.absent), set(used.listings))

    def run(self, order: Order) -> Run:
        if clock := self._host.clock:
            clock.page.set_time_of_day(self._staging.start_ns + order.ahead_ns, clock.now())
        with self._layer() as layer:
            # Each call then arrives as it was made, and the kernel retries none.
            layer.file_system.model.bypasses_cache = layer.served.channel.can_map_direct_files
            differences = Differences(layer.file_system, layer.store)
            layer.served.listen(differences)
            listener = self._listen(layer, order.fault, differences)
            self._shut_out_others(layer)
            run = self._run_command(layer, order, listener)
            with layer.paused():
                listener.is_listening = False
                run.differences = differences.find()
                if isinstance(listener, Learner):
                    run.calls, run.histories = listener.calls, listener.histories()
                else:
                    run.strike = listener.strike
                if order.keep:
                    self._keep(layer, run, order.keep)
            if order.check_patience and self._staging.check:
                self._check(self._staging.check, run, order.check_patience)
            run.used = layer.store.used
        return run

    def _listen(
        self, layer: ServedLayer, fault: str | None, differences: Differences
    ) -> "Learner | _Injector":
        listener: Learner | _Injector
        if fault is None:
            listener = Learner(layer.file_system, differences)
        else:
            faults, host, start_ns = parse_point(fault), self._host, self._host.now()
            if faults.drop_dirty_data:
                undo_log = follow_changes(layer.served, "asked", "memory", None)
                assert isinstance(undo_log, UndoLog)
                undo_log.drops_dirty_data = True
            seed = self._staging.seed
            listener = _Injector(layer.file_system, lambda: host.now() - start_ns, seed)
            listener.replace(faults.calls)
        listener.concerns = self._members.may_write if self._members else None
        layer.served.listen(listener)
        return listener

    def _run_command(self, layer: ServedLayer, order: Order, listener: object) -> Run:
        staging, host = self._staging, self._host
        program, words = staging.program, list(staging.command)
        words[0] = program if "/" in words[0] else words[0]
        if host.clock and _is_static(program):
            program, words = by_launcher(program, words)
        started, started_ns = time.monotonic(), host.now()

        def has_hung() -> bool:
            real, virtual = time.monotonic() - started, (host.now() - started_ns) / 1e9
            return real > (order.patience or real) or virtual > (order.virtual_patience or virtual)

        def let_go() -> None:
            layer.skips_time = False
            if isinstance(listener, _Injector):
                with layer.paused():
                    listener.replace([])
                    listener.end_delays()

        layer.skips_time = True
        options = {"env": self._on_clock, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with self._started(program, words, staging.stdin, let_go, **options) as child:
            if host.clock:
                host.clock.watch(child.pid, must_follow=True)
            has_ended, output, said = _attend(child, has_hung)
            seconds, virtual_ns = time.monotonic() - started, host.now() - started_ns
        status = _as_in_a_shell(child.returncode) if has_ended else None
        return Run(status, output, _as_text(said), seconds, virtual_ns / 1e9)

    def _check(self, line: str, run: Run, patience: float) -> None:
        with open(self._output_file, "wb") as file:
            file.write(run.output)
        status = HUNG_STATUS if run.status is None else run.status
        variables = self._plain | {OUTPUT_VARIABLE: self._output_file, STATUS_VARIABLE: str(status)}
        options = {"env": variables, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        start = time.monotonic()
        with self._shell(line, **options) as child:
            has_ended, said, _ = _attend(child, lambda: time.monotonic() - start > patience)
        run.check = Verdict(_as_in_a_shell(child.returncode) if has_ended else None, _as_text(said))
        run.check_seconds = time.monotonic() - start

    def _keep(self, layer: ServedLayer, run: Run, folder: str) -> None:
        """Of the user's own folder only what differs is kept, since it may be huge."""
        changed = set(run.differences)
        for path in run.differences:
            while path := os.path.dirname(path):
                changed.add(path)
        is_wanted = changed.__contains__ if self._staging.is_over else lambda path: True
        copy_store(layer.store, os.fsencode(folder), is_wanted)
        with open(f"{folder}.output", "xb") as file:
            file.write(run.output)

    def _shell(
        self, line: str, **options: Any
    ) -> AbstractContextManager["subprocess.Popen[bytes]"]:
        return self._started("/bin/sh", ["sh", "-c", line], os.devnull, lambda: None, **options)

    @contextmanager
    def _started(
        self,
        program: str,
        words: Sequence[str],
        stdin: str,
        let_go: Callable[[], None],
        **options: Any,
    ) -> Iterator["subprocess.Popen[bytes]"]:
        """On leaving, all that it has started is ended. `let_go` frees what we are holding up."""

        def prepare() -> None:
            end_with_parent()
            if self._members:
                self._members.join()

        def end(child: "subprocess.Popen[bytes]") -> None:
            if child.returncode is None:
                with suppress(OSError):
                    os.killpg(child.pid, signal.SIGKILL)
            let_go()
            end_group(child)
            for pipe in filter(None, (child.stdout, child.stderr)):
                pipe.close()
            if _reap_all_but(0):
                self._end_orphans()

        options |= {"executable": program, "cwd": self._folder, "start_new_session": True}
        start = self._view.start if self._view else subprocess.Popen
        with ExitStack() as stack:
            with signals_held(), open(stdin, "rb") as source:
                try:
                    child = start(words, stdin=source, preexec_fn=prepare, **options)
                except OSError as error:
                    raise GemdiskError(
                        f"cannot run {words[0]}: {error.strerror}; check its path and its mode"
                    ) from None
                stack.callback(signals_held()(end), child)
            yield child


class _Injector(CallFaults):
    """It notes who met the fault, while that process still lives."""

    strike: Strike | None = None

    def struck(self, heard: Heard) -> None:
        if self.strike is None:
            call, thread = heard.call.operation, heard.call.thread
            facts = (heard.paths, heard.offset, heard.size, heard.is_cached, name_of(thread))
            self.strike = Strike(_CALLS.get(call, call), *facts)


def _is_static(program: str) -> bool:
    from gemdisk.clocks.blind_spots import STATIC, kind_of

    return CAN_TRACE and os.path.isabs(program) and kind_of(program) == STATIC


def _attend(
    child: "subprocess.Popen[bytes]", has_hung: Callable[[], bool]
) -> tuple[bool, bytes, bytes]:
    """Returns whether it has ended, its stdout, and the end of its stderr."""
    pipes: dict[int, IO[bytes]] = {it.fileno(): it for it in (child.stdout, child.stderr) if it}
    output, said, waiting = bytearray(), bytearray(), select.poll()
    ended, has_ended = pidfd_open(child.pid), False
    try:
        for file in (ended, *pipes):
            waiting.register(file, select.POLLIN)
        while not has_hung():
            ready = dict(waiting.poll(0 if has_ended else _TICK_MS))
            if has_ended and not ready:
                break
            if ready.pop(ended, None):
                has_ended = True
                waiting.unregister(ended)
                with suppress(OSError):  # or what it left running could print without end
                    os.killpg(child.pid, signal.SIGKILL)
            for file in ready:
                if not (data := os.read(file, 1 << 16)):
                    waiting.unregister(file)
                elif pipes[file] is child.stderr:
                    said[:] = (said + data)[-_SAID_BYTES:]
                elif len(output) <= MOST_OUTPUT:
                    output += data
            _reap_all_but(child.pid)
    finally:
        os.close(ended)
    return has_ended, bytes(output), bytes(said)


def _reap_all_but(pid: int) -> bool:
    """A script may wait for a daemon to vanish, which takes us. Returns whether any child lives."""
    try:
        while (dead := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)) is not None:
            if dead.si_pid == pid:
                break
            os.waitpid(dead.si_pid, 0)
    except ChildProcessError:
        return False
    return True


def _as_in_a_shell(status: int) -> int:
    return 128 - status if status < 0 else status


def _as_text(said: bytes) -> str:
    return said[-_SAID_BYTES:].decode(errors="replace").strip()
