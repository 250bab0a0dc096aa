"""The arm and the spindle. The platter's angle is a function of the clock.

Work is computed a run at a time, never a sector at a time. The mechanism may be ahead of the
caller's clock or behind it: `free_at` is when its latest work ends.
"""

from math import ceil
from typing import Final

from disk_models.rotating.firmware import Firmware
from disk_models.rotating.layout import Layout, TrackExtent
from disk_models.rotating.seek import InverseSeekCurve, SeekCurve

# Rounding to whole nanoseconds must not make the head miss a sector that is just arriving.
SLACK_NS: Final = 16


class Mechanism:
    def __init__(
        self,
        layout: Layout,
        curve: SeekCurve,
        firmware: Firmware,
        *,
        rpm: float,
        head_switch_ns: int,
        write_settle_ns: int,
        start_angle: float = 0.0,
        average_rotation: bool = False,
    ) -> None:
        self.layout = layout
        self.curve = curve
        self.firmware = firmware
        self.turn_ns = round(60e9 / rpm)
        self.head_switch_ns = head_switch_ns
        self.write_settle_ns = write_settle_ns
        self.run = layout.locate(0)  # under the head
        self.free_at = 0
        self._phase_ns = int(start_angle * self.turn_ns)
        self._average_rotation = average_rotation
        self._next_lba = 0
        self._reach = InverseSeekCurve(curve, layout.cylinders)
        # Where the time went since `clear_times`. Changing tracks within a request is transfer.
        self.seek_ns = 0
        self.rotation_ns = 0
        self.transfer_ns = 0
        self.passed = 0  # sectors just before the latest read that the head saw while it waited

    def clear_times(self) -> None:
        self.seek_ns = self.rotation_ns = self.transfer_ns = 0

    def sector_ns(self) -> float:
        return self.turn_ns / self.run.per_track

    def locate(self, lba: int) -> TrackExtent:
        run = self.run
        return run if run.first <= lba < run.end else self.layout.locate(lba)

    def move_ns(self, run: TrackExtent, write: bool) -> int:
        """The time to bring a head onto this run's track."""
        here = self.run
        time = self.curve.time_ns(abs(run.cylinder - here.cylinder))
        if run.head != here.head and time < self.head_switch_ns:
            time = self.head_switch_ns
        return max(0, time + self.write_settle_ns) if write and time else time

    def wait_ns(self, run: TrackExtent, lba: int, at: int) -> int:
        """The time from `at` until this sector next begins to pass."""
        return max(0, (self.angle_ns(run, lba) - self.angle_at(at)) % self.turn_ns - SLACK_NS)

    def angle_ns(self, run: TrackExtent, lba: int) -> int:
        """Where this sector begins, as a time into the turn."""
        return int((run.angle + (lba - run.first) / run.per_track) * self.turn_ns)

    def angle_at(self, at: int) -> int:
        """The last angle that the head can still catch. No seek gets to a sector sooner than it
        turns up, so a search need not time the seek to one that is too far round."""
        return at - self._phase_ns - SLACK_NS

    def positioning_ns(self, run: TrackExtent, lba: int, write: bool, at: int, bound: int) -> int:
        """Seek and rotation if the arm left at `at`; just the seek if that reaches `bound`."""
        move = self.move_ns(run, write)
        return move if move >= bound else move + self.wait_ns(run, lba, at + move)

    def reach(self, ns: int) -> int:
        """No head gets this many cylinders away, or more, within `ns`."""
        return self._reach.cylinders(ns - self.write_settle_ns if self.write_settle_ns < 0 else ns)

    def read(self, lba: int, end: int, start: int, lead: int) -> int:
        """Read from `start` on, and return when the last sector has crossed the bus.

        Sending begins once `lead` sectors are buffered; 0 means that it has begun.
        """
        firmware = self.firmware
        bus_ns = firmware.read_bus_ns
        first = lba
        at = began = max(start, self.free_at)
        sent = 0
        while lba < end:
            run = self.locate(lba)
            move = self.move_ns(run, False)
            self.run = run
            wait = self._wait_to_access(run, lba, at + move)
            sector_ns = self.sector_ns()
            if lba == first:
                self._count_positioning(move, wait)
                self.passed = min(lba - run.first, int(wait / sector_ns))
                began += move + wait
            at += move + wait
            count = min(end, run.end) - lba
            in_order = self._left_after(wait, count) if firmware.zero_latency_read else count
            if 0 < lead <= count:
                buffered = at + int(min(lead, in_order) * sector_ns) + firmware.reconnect_ns
                sent = max(sent, buffered + int((end - first) * bus_ns))
            lead -= count
            sent = max(sent, at + int(sector_ns + (end - lba) * bus_ns))
            at += int(in_order * sector_ns)
            sent = max(sent, at + int((end - lba - in_order + 1) * bus_ns))
            self._next_lba = lba = lba + count
        self.transfer_ns += sent - began
        self.free_at = at
        return sent

    def write(self, lba: int, end: int, start: int, data_at: int) -> int:
        """Write sectors that begin to cross the bus at `data_at`, and return when that ends."""
        firmware = self.firmware
        bus_ns = firmware.write_bus_ns
        first = lba
        at = began = max(start, self.free_at)
        led_at = data_at + int(min(firmware.write_lead, end - lba) * bus_ns)
        while lba < end:
            run = self.locate(lba)
            move = self.move_ns(run, True)
            if lba == first and (lba != self._next_lba or start > self.free_at):
                move = max(move, firmware.least_write_seek_ns)
            self.run = run
            sector_ns = self.sector_ns()
            count = min(end, run.end) - lba
            # A head that overtakes the bus loses a turn, just as if it had waited at the start.
            all_in = data_at + int((lba + count - first) * bus_ns)
            ready = max(max(at + move, led_at), all_in - int((count - 1) * sector_ns))
            wait = self._wait_to_access(run, lba, ready)
            if lba == first:
                self._count_positioning(move, ready + wait - at - move)
                began = ready + wait
            in_order = count
            if firmware.zero_latency_write:  # which can begin only once all the data is in
                in_order = self._left_after(min(wait, ready + wait - all_in), count)
            at = ready + wait + int(in_order * sector_ns)
            self._next_lba = lba = lba + count
        self.transfer_ns += at - began
        self.free_at = at
        return at

    def read_until(self, lba: int, end: int, now: int) -> int:
        """Read on from `free_at` until `end` or `now`, and return the first sector not read.

        A seek that has begun is finished. A later call takes up exactly where this one stopped.
        """
        at = self.free_at
        while lba < end and at < now:
            run = self.locate(lba)
            at += self.move_ns(run, False)
            self.run = run
            begins = at + self.wait_ns(run, lba, at)
            sector_ns = self.sector_ns()
            stop = min(end, run.end)
            count = min(stop - lba, int((now - begins) / sector_ns))
            if count > 0:
                self._next_lba = lba = lba + count
                at = begins + int(count * sector_ns)
            if lba < stop:
                break
        self.free_at = at
        return lba

    def _wait_to_access(self, run: TrackExtent, lba: int, at: int) -> int:
        wait = self.wait_ns(run, lba, at)
        if self._average_rotation and lba != self._next_lba:
            self._phase_ns = (self._phase_ns + self.turn_ns // 2 - wait) % self.turn_ns
            return self.turn_ns // 2
        return wait

    def _left_after(self, wait: int, count: int) -> int:
        """Zero-latency access: a head that lands among the sectors does the rest as it waits."""
        return max(1, min(count, ceil((self.turn_ns - wait) / self.sector_ns())))

    def _count_positioning(self, move: int, wait: int) -> None:
        self.seek_ns += move
        self.rotation_ns += wait
