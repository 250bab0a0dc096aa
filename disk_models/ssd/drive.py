"""The controller of a flash drive, between the host link and the flash.

A read goes controller, flash, link. A write goes link, controller, buffer, and is complete once
it is in the buffer. A flush waits until the writes before it are programmed, and then for the map
of where they lie to be saved.
"""

from collections import deque
from heapq import heappop, heappush
from typing import TYPE_CHECKING, Final

from disk_models.base import SECTOR_BYTES, DiskModel, Request
from disk_models.ssd.flash import Flash
from disk_models.ssd.space import FlashSpace
from disk_models.streams import MOST_STREAMS, Streams

if TYPE_CHECKING:
    from disk_models.ssd.spec import SsdSpec

_SEND: Final = 0
_BUFFER: Final = 1
_FLUSH: Final = 2
_DONE: Final = 3


class Command:
    def __init__(self, request: Request, stage: int) -> None:
        self.request = request
        self.stage = stage  # what happens at its next event
        self.all_read_at = 0
        self.unbuffered = request.sectors
        self.copies_per_sector = 0.0
        self.flush_mark = 0
        self.sequential = False


class CommandTimes:
    """The time for which a command has the controller to itself."""

    def __init__(self, random_us: float, sequential_us: float) -> None:
        self.random_ns = round(random_us * 1e3)
        self.sequential_ns = round(sequential_us * 1e3)


class Ssd(DiskModel):
    def __init__(self, spec: "SsdSpec", flash: Flash) -> None:
        capacity = round(spec.capacity_gb * 1e9) // SECTOR_BYTES
        super().__init__(capacity, spec.queue_depth)
        block_sectors = spec.page_sectors * spec.planes * spec.pages_per_block
        self._flash = flash
        self._space = FlashSpace(capacity, float(spec.spare), float(spec.fill), block_sectors)
        self._controller_ns = round(spec.controller_us * 1e3)
        self._link_command_ns = round(spec.link_command_us * 1e3)
        self._link_ns_per_sector = SECTOR_BYTES * 1e3 / spec.link_mb_s
        self._buffer_sectors = spec.buffer_sectors
        self._read_ahead_pages = -(-spec.read_ahead_kib // spec.page_kib)
        self._protected = spec.power_loss_protection
        self._discard_ns = round(spec.discard_us * 1e3)
        self._flush_ns = round(spec.flush_us * 1e3)
        self._read_times = CommandTimes(spec.random_read_us, spec.sequential_read_us)
        self._write_times = CommandTimes(spec.random_write_us, spec.sequential_write_us)
        self._controller_free_at = 0
        self._saved_mark = 0  # the map is saved for the writes up to here, by `_saved_at`
        self._saved_at = 0
        self._link_free_at = 0
        self._events: list[tuple[int, int, Command]] = []
        self._event_count = 0
        self._reads = Streams()
        self._writes = Streams()
        self._read_ahead: dict[int, int] = {}  # page: when it is in the controller
        self._wanting_room: deque[Command] = deque()
        self._flushes: deque[Command] = deque()

    def submit(self, request: Request, now: int) -> None:
        op = request.op
        if op == "read":
            sequential = self._reads.follow(request.lba, request.sectors) > 0
            self._read(request, sequential, self._decode(self._read_times, sequential, now))
        elif op == "write":
            command = Command(request, _BUFFER)
            command.sequential = self._writes.follow(request.lba, request.sectors) > 0
            sent_at = self._send(request, now)
            self._schedule(command, self._decode(self._write_times, command.sequential, sent_at))
        elif op == "flush":
            stage = _DONE if self._protected else _FLUSH
            self._schedule(Command(request, stage), now + self._controller_ns)
        else:
            self._space.discard(request.lba, request.sectors)
            self._schedule(Command(request, _DONE), now + self._discard_ns)

    def next_event(self) -> int:
        flash_at = self._flash.next_event()
        return min(flash_at, self._events[0][0]) if self._events else flash_at

    def advance(self, now: int) -> list[Request]:
        completed: list[Request] = []
        if self._flash.next_event() <= now:
            self._flash.advance(now)
        while self._events and self._events[0][0] <= now:
            command = heappop(self._events)[2]
            if command.stage == _DONE:
                completed.append(command.request)
            elif command.stage == _SEND:
                command.stage = _DONE
                self._schedule(command, max(self._send(command.request, now), command.all_read_at))
            elif command.stage == _BUFFER:
                self._receive(command)
            else:
                command.flush_mark = self._flash.accepted
                self._flash.flush_buffer(now)
                self._flushes.append(command)
        if self._wanting_room:
            self._fill_buffer(now, completed)
        while self._flushes and self._flash.has_programmed(self._flushes[0].flush_mark):
            self._save_map(self._flushes.popleft(), now, completed)
        return completed

    def _decode(self, times: CommandTimes, sequential: bool, now: int) -> int:
        """When the controller has dealt with a command that reaches it now."""
        busy_ns = times.sequential_ns if sequential else times.random_ns
        if busy_ns:
            now = self._controller_free_at = max(now, self._controller_free_at) + busy_ns
        return now + self._controller_ns

    def _save_map(self, flush: Command, now: int, completed: list[Request]) -> None:
        """One save serves every flush that is waiting, and a flush after no write needs none."""
        if flush.flush_mark > self._saved_mark:
            self._saved_mark = self._flushes[-1].flush_mark if self._flushes else flush.flush_mark
            self._saved_at = max(now, self._saved_at) + self._flush_ns
        if self._saved_at <= now:
            completed.append(flush.request)
        else:
            flush.stage = _DONE
            self._schedule(flush, self._saved_at)

    def _schedule(self, command: Command, at: int) -> None:
        self._event_count += 1
        heappush(self._events, (at, self._event_count, command))

    def _send(self, request: Request, now: int) -> int:
        """Book the host link, and return when the data has crossed it."""
        request.transfer_ns = int(request.sectors * self._link_ns_per_sector)
        start = max(now, self._link_free_at)
        self._link_free_at = start + self._link_command_ns + request.transfer_ns
        return self._link_free_at

    def _read(self, request: Request, sequential: bool, now: int) -> None:
        command = Command(request, _SEND)
        page_sectors = self._flash.page_sectors
        lba = request.lba
        end = lba + request.sectors
        first_read_at = -1
        while lba < end:
            page = lba // page_sectors
            part = min(end, (page + 1) * page_sectors) - lba
            lba += part
            read_at = self._read_ahead.get(page, -1)
            if read_at < 0:
                read_at = self._flash.read(page, part, now)
            elif lba % page_sectors == 0:
                del self._read_ahead[page]
            if first_read_at < 0:
                first_read_at = max(now, read_at)
            sent_at = read_at + int(part * self._link_ns_per_sector)
            command.all_read_at = max(command.all_read_at, sent_at)
        if sequential:
            self._read_ahead_from(end // page_sectors, now)
        self._schedule(command, first_read_at)  # the link starts on the first page

    def _read_ahead_from(self, first_page: int, now: int) -> None:
        page_sectors = self._flash.page_sectors
        end_page = min(first_page + self._read_ahead_pages, self.capacity // page_sectors)
        for page in range(first_page, end_page):
            if page not in self._read_ahead:
                self._read_ahead[page] = self._flash.read(page, page_sectors, now)
        while len(self._read_ahead) > MOST_STREAMS * self._read_ahead_pages:
            del self._read_ahead[next(iter(self._read_ahead))]

    def _receive(self, command: Command) -> None:
        lba = command.request.lba
        sectors = command.request.sectors
        copies = self._space.write(lba, sectors, command.sequential)
        command.copies_per_sector = copies / sectors
        self._flash.erasing = self._space.erased <= 0
        self._wanting_room.append(command)

    def _fill_buffer(self, now: int, completed: list[Request]) -> None:
        while self._wanting_room and self._flash.buffered < self._buffer_sectors:
            command = self._wanting_room[0]
            sectors = min(command.unbuffered, self._buffer_sectors - self._flash.buffered)
            self._flash.accept(sectors, sectors * command.copies_per_sector, now)
            command.unbuffered -= sectors
            if not command.unbuffered:
                completed.append(self._wanting_room.popleft().request)
