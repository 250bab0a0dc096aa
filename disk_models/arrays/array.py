"""What all arrays share: cut a request into pieces, queue them by member, and join the results.

A request is complete when its last piece is, and reports that piece's seek, rotation and transfer.
"""

from collections import deque
from heapq import heappop, heappush
from typing import cast

from disk_models.base import NEVER, DiskModel, Part, Request


class Parent:
    """A request to the array, and how many of its pieces are still out."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.unfinished = 0


class Piece(Part):
    """The part of a request that one member serves."""

    def __init__(self, whole: Parent, op: str, lba: int, sectors: int) -> None:
        super().__init__(op, lba, sectors)
        self.whole = whole


class Member:
    def __init__(self, index: int, disk: DiskModel) -> None:
        self.index = index
        self.disk = disk
        self.waiting: deque[Piece] = deque()  # beyond the member's own queue depth
        self.in_flight = 0
        self.last_end = 0
        self.due = NEVER


class Array(DiskModel):
    def __init__(self, disks: list[DiskModel], capacity: int) -> None:
        super().__init__(
            capacity,
            sum(disk.queue_depth for disk in disks),
            any(disk.rotational for disk in disks),
        )
        self.members = len(disks)
        self.drives = [Member(index, disk) for index, disk in enumerate(disks)]
        self.working = self.drives
        self._events: list[tuple[int, int]] = []  # a heap of (due, member), some out of date
        for member in self.drives:
            self._note_event(member)

    def split(self, whole: Parent, now: int) -> None:
        """Call `send` for each piece of a read, write or discard."""
        raise NotImplementedError

    def finish(self, whole: Parent, now: int, completed: list[Request]) -> None:
        """All the pieces that were sent have come back."""
        completed.append(whole.request)

    def credits_ran_out_at(self) -> int:
        return min(member.disk.credits_ran_out_at() for member in self.drives)

    def send(
        self, whole: Parent, member: Member, lba: int, sectors: int, now: int, op: str = ""
    ) -> None:
        whole.unfinished += 1
        member.last_end = lba + sectors
        member.waiting.append(Piece(whole, op or whole.request.op, lba, sectors))
        self._feed(member, now)

    def submit(self, request: Request, now: int) -> None:
        whole = Parent(request)
        if request.op == "flush" or not request.sectors:
            for member in self.working:
                self.send(whole, member, 0, 0, now)
        else:
            self.split(whole, now)

    def next_event(self) -> int:
        while self._events:
            due, index = self._events[0]
            if self.drives[index].due == due:
                return due
            heappop(self._events)
        return NEVER

    def advance(self, now: int) -> list[Request]:
        completed: list[Request] = []
        while self.next_event() <= now:
            member = self.drives[heappop(self._events)[1]]
            member.due = NEVER
            pieces = cast(list[Piece], member.disk.advance(now))
            member.in_flight -= len(pieces)
            for piece in pieces:
                if complete_piece(piece, piece.whole):
                    self.finish(piece.whole, now, completed)
            self._feed(member, now)
        return completed

    def _feed(self, member: Member, now: int) -> None:
        while member.waiting and member.in_flight < member.disk.queue_depth:
            member.in_flight += 1
            member.disk.submit(member.waiting.popleft(), now)
        self._note_event(member)

    def _note_event(self, member: Member) -> None:
        due = member.disk.next_event()
        if due != member.due:
            member.due = due
            if due < NEVER:
                heappush(self._events, (due, member.index))


def complete_piece(piece: Request, whole: Parent) -> bool:
    """Hand a finished piece's outcome to its request. True if it was the last."""
    request = whole.request
    if piece.error:
        request.error = piece.error
    if piece.fault and not request.fault:
        request.fault = piece.fault
    whole.unfinished -= 1
    if not whole.unfinished:
        request.seek_ns = piece.seek_ns
        request.rotation_ns = piece.rotation_ns
        request.transfer_ns = piece.transfer_ns
    return not whole.unfinished
