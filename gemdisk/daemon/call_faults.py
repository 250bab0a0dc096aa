"""Delays, fails, shortens and damages the calls to a mount, as faults on calls say."""

import stat
from collections.abc import Callable, Sequence
from functools import partial
from random import Random

from disk_models.faults import MATCHED, OTHER_FILE, OTHER_OP, TOO_EARLY_OR_LATE, UNSUITED
from fuse_fs.host import Done
from fuse_fs.kernel import replies
from fuse_fs.kernel.calls import Call
from fuse_fs.mounting import FileSystem
from fuse_fs.nodes import Changes, Handle, Node, block_floor, refusal
from gemdisk.daemon.damage import Damage
from gemdisk.daemon.heard_calls import CallListener, Heard
from gemdisk.options.call_faults import CallFault


class CallFaults(CallListener):
    def __init__(self, file_system: FileSystem, now: Callable[[], int | None], seed: int) -> None:
        """`now` gives the time on the faults' timeline, or None while faults are not to act."""
        super().__init__(file_system)
        self._now = now
        self._random = Random(f"faults on calls {seed}")
        self._damage = Damage(self._random)
        self._faults: Sequence[CallFault] = ()
        self._stale: list[CallFault] = []
        self.held: dict[Call, Done] = {}
        # The kernel hides a failed read-ahead and asks again, so those bytes must stay bad.
        self._unreadable: dict[Handle, list[tuple[int, int, int]]] = {}  # with the errno

    def replace(self, faults: Sequence[CallFault]) -> None:
        """A call that is being delayed keeps its delay."""
        self._faults, self.is_listening = faults, bool(faults)
        self._unreadable.clear()
        self._stale = [it for it in faults if (it.kind, it.how) == ("damage", "stale")]
        on_stat = [it for it in faults if "stat" in it.rule.ops]
        short = [it for it in faults if it.kind == "short" and "read" in it.rule.ops]
        files, channel = self._file_system.files, self._file_system.model.channel
        files.must_bypass_cache = partial(self._is_aimed_at, short) if short else None
        channel.must_ask_about = partial(self._is_aimed_at, on_stat) if on_stat else None
        for node in list(self._store.nodes.values()) if on_stat else ():
            if self._is_aimed_at(on_stat, node):
                channel.expire_attributes(node.id)

    def _is_aimed_at(self, faults: Sequence[CallFault], node: Node) -> bool:
        """A folder must be named, since the kernel asks about each one on the way to a file."""
        path = self._store.path(node)
        return any(
            it.path.matches(path) if it.path else not stat.S_ISDIR(node.mode) for it in faults
        )

    def end_delays(self) -> None:
        for call in list(self.held):
            self._release(call)

    def _release(self, call: Call) -> None:
        if go_on := self.held.pop(call, None):
            go_on(0)

    def meet(self, heard: Heard, go_on: Callable[[], None]) -> None:
        if (now := self._now()) is None:
            go_on()
            return
        if heard.is_cached and (known := self._known_error(heard)):
            raise refusal(known)
        if self._stale and heard.ops[0] == "write" and heard.node:
            self._remember(heard.node, heard.offset, heard.offset + heard.size)
        delay_ns = error = 0
        for fault in self._faults:
            if fault.kind == "full" and fault.rule.has_struck:
                error = self._stay_full(fault, heard, now) or error
            elif self._matches(fault, heard, now) and fault.rule.takes(self._random):
                self.struck(heard)
                delay_ns += fault.rule.draw_ns(self._random)
                error = self._strike(fault, heard) or error
        call = heard.call
        if error:
            go_on = partial(call.finish, error)
        if delay_ns:
            self.held[call] = call.then(go_on)
            self._file_system.model.host.call_later(delay_ns, partial(self._release, call))
        else:
            go_on()

    def struck(self, heard: Heard) -> None:
        """A subclass hears here of each call that a fault has chosen."""

    def _matches(self, fault: CallFault, heard: Heard, now: int) -> bool:
        rule = fault.rule
        if not rule.remaining or not rule.from_ns <= now < rule.until_ns:
            reached = TOO_EARLY_OR_LATE
        elif not any(op in rule.ops for op in heard.ops):
            reached = OTHER_OP
        elif fault.path and not any(map(fault.path.matches, heard.paths)):
            reached = OTHER_FILE
        elif heard.ops == ("stat",) and heard.node and not self._is_aimed_at([fault], heard.node):
            reached = OTHER_OP
        else:
            reached = MATCHED if can_strike(fault, heard) else UNSUITED
        rule.furthest = max(rule.furthest, reached)
        return reached == MATCHED

    def _strike(self, fault: CallFault, heard: Heard) -> int:
        """Returns the errno with which the call is refused, or 0 if it is to be carried out."""
        error = fault.rule.error
        if fault.kind == "short":
            heard.size = _shortened(fault, heard)
        elif fault.kind == "full":
            room = block_floor(heard.offset + fault.keep.of(heard.size)) - heard.offset
            return _fill(heard, max(room, heard.fits or 0), error)
        elif fault.kind == "damage" and heard.node:
            spoil = partial(self._damage.spoil, fault.how, heard.node, heard.offset)
            _alter(heard.call, lambda data: (data and spoil(data, fault.offset), 0))
        elif error and "flush" in heard.ops and "flush" in fault.rule.ops:
            # It takes its time, and those who follow syncs learn that it has failed.
            _alter(heard.call, lambda body: (b"", error))
            return 0
        elif error and heard.is_cached and heard.handle:
            bad = (heard.offset, heard.offset + heard.size, error)
            self._unreadable.setdefault(heard.handle, []).append(bad)
        return error

    def _stay_full(self, fault: CallFault, heard: Heard, now: int) -> int:
        if heard.fits is None or now >= fault.rule.until_ns:
            return 0
        return _fill(heard, heard.fits, fault.rule.error)

    def _known_error(self, heard: Heard) -> int:
        bad = self._unreadable.get(heard.handle, ()) if heard.handle else ()
        return next((error for start, end, error in bad if start <= heard.offset < end), 0)

    def _remember(self, node: Node, start: int, end: int) -> None:
        if self._is_aimed_at(self._stale, node):
            self._damage.remember(node, start, end)

    # Hooks for the calls that no fault strikes.

    def release(self, call: Call, number: int) -> None:
        if self._unreadable and number in self._handles:
            self._unreadable.pop(self._handles[number], None)

    def setattr(self, call: Call, node_id: int, changes: Changes, _: bool) -> None:
        if self._stale and changes.size is not None and (node := self._store.nodes[node_id]).opens:
            self._remember(node, changes.size, node.size)

    def statfs(self, call: Call, node_id: int) -> None:
        now = self._now()
        fulls = (it.rule for it in self._faults if it.kind == "full" and it.rule.has_struck)
        if now is not None and any(now < rule.until_ns for rule in fulls):
            _alter(call, lambda body: (replies.without_free_blocks(body), 0))


def can_strike(fault: CallFault, heard: Heard) -> bool:
    """Whether the fault would do anything to the call. `nth` counts only such calls."""
    if fault.kind == "full":
        return heard.fits is not None
    if fault.kind == "short":
        return 0 < _shortened(fault, heard) < heard.size
    return fault.offset is None or heard.offset <= fault.offset < heard.offset + heard.size


def _shortened(fault: CallFault, heard: Heard) -> int:
    return heard.unit and max(fault.keep.of(heard.size), 1) // heard.unit * heard.unit


def _fill(heard: Heard, room: int, error: int) -> int:
    """A write of which some bytes fit is short, and only the next one fails."""
    if room <= 0:
        return error
    heard.size = min(heard.size, room)
    return 0


def _alter(call: Call, change: Callable[[bytes], tuple[bytes, int]]) -> None:
    """Change the answer if it is a success, after any other fault has."""
    earlier = call.alter

    def alter(body: bytes, error: int) -> tuple[bytes, int]:
        body, error = earlier(body, error) if earlier else (body, error)
        return (body, error) if error else change(body)

    call.alter = alter
