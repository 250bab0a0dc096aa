"""The timing of one command: overheads, the caches, the bus and the mechanism."""

from disk_models.base import Request
from disk_models.rotating.firmware import Overhead
from disk_models.rotating.mechanism import Mechanism
from disk_models.rotating.read_cache import ReadCache, Segment
from disk_models.rotating.write_cache import WriteCache


class Controller:
    def __init__(self, mechanism: Mechanism) -> None:
        self._mechanism = mechanism
        self._firmware = mechanism.firmware
        self.reads = ReadCache(mechanism)
        self.writes = WriteCache(mechanism, self.reads)
        self._after_write = False
        self._write_end = 0

    def catch_up(self, now: int) -> None:
        """Do the work of the idle time up to `now`: read-ahead, until destaging takes the arm."""
        self.writes.catch_up(now)
        self.reads.catch_up(now)

    def serve(self, request: Request, arrived: int, now: int) -> int:
        """Begin a command at `now`, once caught up, and return when it completes.

        One that needs the arm is decoded from when it `arrived`, while the arm serves others.
        """
        if self.writes.written_at <= now:
            self._mechanism.clear_times()
        op = request.op
        if op == "read":
            done = self._read(request, arrived, now)
            self.reads.sent_at = done
            self.writes.quiet_at = done + self._firmware.destage_delay_ns
            self._after_write = False
            return done
        if op == "write":
            done = self._write(request, arrived, now)
            self._after_write = True
            self._write_end = request.lba + request.sectors
            return done
        request.seek_ns = request.rotation_ns = request.transfer_ns = 0
        overhead = self._pick(self._firmware.read_hit)
        decoded = now + overhead.bus_ns
        if op == "discard":  # a platter has nothing to erase
            return decoded + overhead.finish_ns
        drained = max(decoded, self.writes.drain(now))
        self._share_wait(request, drained - decoded)
        return drained + overhead.finish_ns

    def _pick(self, pair: tuple[Overhead, Overhead]) -> Overhead:
        return pair[1] if self._after_write else pair[0]

    def _read(self, request: Request, arrived: int, now: int) -> int:
        firmware, reads = self._firmware, self.reads
        lba = request.lba
        end = lba + request.sectors
        passes = firmware.hits_pass_arm
        if passes and firmware.hits_on_writes and self.writes.holds(lba, end, now):
            return self._send(request, now)
        if not (firmware.reads_pass_writes or (passes and reads.holds(lba, end))):
            now = self.writes.drain(now)
        segment = reads.find(lba, end)
        if segment is None:
            return self._read_miss(request, lba, end - lba, arrived, now)
        if not passes and segment is not reads.filling:
            reads.stop(now)
        reads.touch(segment)
        if segment.end >= end:
            return self._read_hit(request, segment, now)
        return self._read_rest(request, segment, now)

    def _send(self, request: Request, now: int) -> int:
        overhead = self._pick(self._firmware.read_hit)
        request.seek_ns = request.rotation_ns = 0
        request.transfer_ns = int(request.sectors * self._firmware.read_bus_ns)
        return now + overhead.bus_ns + request.transfer_ns + overhead.finish_ns

    def _read_hit(self, request: Request, segment: Segment, now: int) -> int:
        filling = self.reads.filling
        restarts = filling is None and self._firmware.read_ahead_after_hit
        if restarts:
            start = now + self._pick(self._firmware.read_miss).arm_ns
            self._mechanism.free_at = max(self._mechanism.free_at, start)
        lba = request.lba
        self._after_read(lba, lba + request.sectors, segment, restarts or segment is filling)
        return self._send(request, now)

    def _read_rest(self, request: Request, segment: Segment, now: int) -> int:
        """A read whose start is in the cache, or about to be."""
        mechanism, reads = self._mechanism, self.reads
        lba = request.lba
        end = lba + request.sectors
        overhead = self._pick(self._firmware.read_hit)
        done = self._send(request, now)
        if segment is reads.filling:
            if segment.end < lba:
                mechanism.read(segment.end, lba, 0, 0)
            sent = mechanism.read(max(lba, segment.end), end, 0, 0)
            request.transfer_ns = max(request.transfer_ns, sent - now - overhead.bus_ns)
        else:
            reads.stop(now)
            mechanism.clear_times()
            start = now + self._pick(self._firmware.read_miss).arm_ns
            sent = mechanism.read(segment.end, end, start, 0)
            self._copy_times(request)
        reads.extend(segment, end)
        self._after_read(lba, end, segment, True)
        return max(done, sent + overhead.finish_ns)

    def _read_miss(self, request: Request, lba: int, sectors: int, arrived: int, now: int) -> int:
        firmware, mechanism = self._firmware, self._mechanism
        overhead = self._pick(firmware.read_miss)
        self.reads.stop(now)
        mechanism.clear_times()
        basis = firmware.segment_sectors
        if not firmware.read_lead_of_segment:
            basis = min(basis, sectors)
        lead = max(1, min(sectors, int(basis * firmware.read_lead)))
        start = max(now, arrived + overhead.arm_ns)
        if start < arrived + firmware.least_miss_ns:
            move = mechanism.move_ns(mechanism.locate(lba), False)
            start = max(start, arrived + firmware.least_miss_ns - move)
        sent = mechanism.read(lba, lba + sectors, start, lead)
        self._copy_times(request)
        first = lba - mechanism.passed if firmware.reads_on_arrival else lba
        self._after_read(lba, lba + sectors, self.reads.claim(first, lba + sectors), True)
        bus_bound = arrived + overhead.bus_ns + int(sectors * firmware.read_bus_ns)
        return max(sent, bus_bound) + overhead.finish_ns

    def _after_read(self, lba: int, end: int, segment: Segment, read_ahead: bool) -> None:
        if read_ahead:
            self.reads.read_ahead(segment, lba, end)
        if self._firmware.drops_sent:
            segment.first = end

    def _write(self, request: Request, arrived: int, now: int) -> int:
        firmware, mechanism = self._firmware, self._mechanism
        lba = request.lba
        end = lba + request.sectors
        scattered = self._after_write and lba != self._write_end
        overhead = firmware.scattered_write if scattered else self._pick(firmware.write)
        if not (firmware.write_cache_sectors and firmware.reads_pass_writes):
            self.reads.stop(now)
        self.reads.note_write(lba, end, self.writes.continues(lba, now))
        if firmware.write_cache_sectors:
            data_at = now + overhead.bus_ns
            done = self.writes.accept(lba, end, now, now + overhead.arm_ns, data_at)
            request.seek_ns = request.rotation_ns = 0
            request.transfer_ns = min(done - data_at, int(request.sectors * firmware.write_bus_ns))
            self._share_wait(request, done - data_at - request.transfer_ns)
        else:
            start = max(now, arrived + overhead.arm_ns)
            done = mechanism.write(lba, end, start, arrived + overhead.bus_ns)
            self._copy_times(request)
        return done + overhead.finish_ns

    def _copy_times(self, request: Request) -> None:
        request.seek_ns = self._mechanism.seek_ns
        request.rotation_ns = self._mechanism.rotation_ns
        request.transfer_ns = self._mechanism.transfer_ns

    def _share_wait(self, request: Request, waited: int) -> None:
        """Split a wait for destaging as the destaging's own time was split."""
        mechanism = self._mechanism
        total = mechanism.seek_ns + mechanism.rotation_ns + mechanism.transfer_ns
        if waited > 0 and total:
            share = waited / total
            request.seek_ns = int(mechanism.seek_ns * share)
            request.rotation_ns = int(mechanism.rotation_ns * share)
            request.transfer_ns += int(mechanism.transfer_ns * share)
