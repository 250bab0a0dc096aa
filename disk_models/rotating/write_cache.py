"""The write-back cache: dirty extents, written out nearest first when the arm is free.

Like read-ahead, destaging makes no events: `catch_up` replays what the idle arm did. An extent
that is being written cannot be interrupted, and holds its space until the head has passed it.
"""

from disk_models.base import NEVER
from disk_models.rotating.layout import TrackExtent
from disk_models.rotating.mechanism import SLACK_NS, Mechanism
from disk_models.rotating.read_cache import ReadCache


class Extent:
    def __init__(
        self, first: int, end: int, run: TrackExtent, angle_ns: int, start_at: int, filled_at: int
    ) -> None:
        self.first = first
        self.end = end
        self.run = run
        self.angle_ns = angle_ns
        self.start_at = start_at  # when the arm may leave for it
        self.filled_at = filled_at  # when its last sector has crossed the bus


class WriteCache:
    def __init__(self, mechanism: Mechanism, reads: ReadCache) -> None:
        self._mechanism = mechanism
        self._reads = reads
        self._firmware = firmware = mechanism.firmware
        self._largest = min(firmware.segment_sectors, firmware.write_cache_sectors)
        self.dirty: list[Extent] = []  # oldest first
        self._dirty_sectors = 0
        self.quiet_at = 0  # idle destaging waits until then
        self.written_at = 0  # when the latest destage ends
        self._writing_first = 0
        self._writing_end = 0

    def _next_start(self) -> int:
        """When the idle arm begins the next destage, or NEVER."""
        if not self.dirty:
            return NEVER
        return max(max(self._mechanism.free_at, self.quiet_at), self.dirty[0].start_at)

    def catch_up(self, now: int) -> None:
        while self._next_start() < now:
            self._mechanism.clear_times()
            self._destage(self._next_start())

    def drain(self, now: int) -> int:
        """Write everything out, and return when that is done."""
        while self.dirty:
            self._destage(now)
        return max(now, self.written_at)

    def holds(self, lba: int, end: int, now: int) -> bool:
        if now < self.written_at and self._writing_first <= lba and end <= self._writing_end:
            return True
        extent = self._touching(lba)
        return extent is not None and end <= extent.end

    def continues(self, lba: int, now: int) -> bool:
        """Whether a write here joins data that is still dirty."""
        if not self._firmware.merges_writes:
            return False
        return (now < self.written_at and lba == self._writing_end) or (
            self._touching(lba) is not None
        )

    def is_full(self, sectors: int) -> bool:
        return (
            len(self.dirty) >= self._firmware.write_extents - 1
            or self._dirty_sectors + sectors > self._firmware.write_cache_sectors
        )

    def room_ns(self, at: int, bound: int) -> int:
        """The arm's time to the nearest dirty extent, or `bound` if that is less."""
        extent = self._nearest(at, bound)
        return min(bound, self._mechanism.positioning_ns(extent.run, extent.first, True, at, bound))

    def _nearest(self, at: int, bound: int) -> Extent:
        """The dirty extent that the arm can reach soonest; the oldest if none beats `bound`."""
        best = self.dirty[0]
        if len(self.dirty) == 1:
            return best
        mechanism = self._mechanism
        here, reach = mechanism.run.cylinder, mechanism.reach(bound)
        angle, turn = mechanism.angle_at(at), mechanism.turn_ns
        for extent in self.dirty:
            if (
                -reach < extent.run.cylinder - here < reach
                and (extent.angle_ns - angle) % turn - SLACK_NS < bound
            ):
                time = mechanism.positioning_ns(extent.run, extent.first, True, at, bound)
                if time < bound:
                    best, bound, reach = extent, time, mechanism.reach(time)
        return best

    def accept(self, lba: int, end: int, now: int, start_at: int, data_at: int) -> int:
        """Take a write off the bus from `data_at`, as room allows. Returns when all is in."""
        while lba < end:
            count = min(end - lba, self._largest)
            data_at = self._make_room(lba, count, now, data_at)
            data_at += int(count * self._firmware.write_bus_ns)
            self._add(lba, lba + count, start_at, data_at)
            lba += count
        return data_at

    def _make_room(self, lba: int, count: int, now: int, at: int) -> int:
        """When, from `at` on, these sectors may begin to arrive."""
        firmware = self._firmware
        while True:
            busy = at < self.written_at
            spare = firmware.write_cache_sectors - self._dirty_sectors - count
            slots = firmware.write_extents - len(self.dirty)
            if spare >= 0 and (slots > int(busy) or self.continues(lba, at)):
                unwritten = self._writing_end - self._writing_first
                if not busy or spare >= unwritten:
                    return at
                return max(at, self.written_at - int(spare * self._mechanism.sector_ns()))
            if busy:
                at = self.written_at
            else:
                self._destage(now)

    def _add(self, lba: int, end: int, start_at: int, filled_at: int) -> None:
        extent = self._touching(lba) if self._firmware.merges_writes else None
        if extent is None or end - extent.first > self._largest:
            run = self._mechanism.locate(lba)
            angle_ns = self._mechanism.angle_ns(run, lba)
            self.dirty.append(Extent(lba, end, run, angle_ns, start_at, filled_at))
            self._dirty_sectors += end - lba
            return
        if end > extent.end:
            self._dirty_sectors += end - extent.end
            extent.end = end
        extent.filled_at = filled_at

    def _touching(self, lba: int) -> Extent | None:
        """The newest dirty extent that holds this sector or ends just before it."""
        index = len(self.dirty)
        while index:
            index -= 1
            extent = self.dirty[index]
            if extent.first <= lba <= extent.end:
                return extent
        return None

    def _destage(self, at: int) -> None:
        mechanism = self._mechanism
        self._reads.catch_up(at)
        self._reads.stop(at)
        at = max(at, mechanism.free_at)
        extent = self._nearest(at, NEVER)
        self.dirty.remove(extent)
        sectors = extent.end - extent.first
        self._dirty_sectors -= sectors
        self._writing_first, self._writing_end = extent.first, extent.end
        data_at = extent.filled_at - int(sectors * self._firmware.write_bus_ns)
        start = max(at, extent.start_at)
        self.written_at = mechanism.write(extent.first, extent.end, start, data_at)
