"""The drive as the engine sees it: a command queue served by shortest positioning time."""

from disk_models.base import NEVER, DiskModel, Request
from disk_models.rotating.controller import Controller
from disk_models.rotating.layout import TrackExtent
from disk_models.rotating.mechanism import SLACK_NS, Mechanism


class Command:
    def __init__(
        self, request: Request, arrived: int, run: TrackExtent, angle_ns: int, free: bool
    ) -> None:
        self.request = request
        self.arrived = arrived
        self.op = request.op
        self.lba = request.lba
        self.run = run
        self.angle_ns = angle_ns
        self.free = free  # needed no arm when it arrived


class RotatingDrive(DiskModel):
    def __init__(self, mechanism: Mechanism) -> None:
        super().__init__(mechanism.layout.capacity, mechanism.firmware.queue_depth, True)
        self.mechanism = mechanism
        self._firmware = mechanism.firmware
        self.controller = Controller(mechanism)
        self._waiting: list[Command] = []  # oldest first
        self._serving: list[Request] = []
        self._done_at = NEVER
        self._served_overdue = False

    def submit(self, request: Request, now: int) -> None:
        if self._done_at == NEVER:
            self.controller.catch_up(now)
            self._start(request, now, now)
            return
        lba, op = request.lba, request.op
        run = self.mechanism.locate(lba) if op == "read" or op == "write" else self.mechanism.run
        cached = op == "read" and self.controller.reads.holds(lba, lba + request.sectors)
        angle_ns = self.mechanism.angle_ns(run, lba)
        self._waiting.append(Command(request, now, run, angle_ns, cached or op == "discard"))

    def next_event(self) -> int:
        return self._done_at

    def advance(self, now: int) -> list[Request]:
        completed = self._serving
        self._done_at = NEVER
        if self._waiting:
            self.controller.catch_up(now)
            command = self._waiting.pop(self._choose(now))
            self._start(command.request, command.arrived, now)
        return completed

    def serve(self, request: Request, arrived: int, now: int) -> int:
        """When a command that begins now completes."""
        return self.controller.serve(request, arrived, now)

    def _start(self, request: Request, arrived: int, now: int) -> None:
        self._serving = [request]
        self._done_at = self.serve(request, arrived, now)

    def _choose(self, now: int) -> int:
        """The index of the next command.

        An overdue one goes first, but only at every other turn: a queue in which all are overdue
        would otherwise fall to arrival order, slow down, and never recover.
        """
        if len(self._waiting) == 1 or not self._firmware.reorders:
            return 0
        overdue = now - self._waiting[0].arrived > self._firmware.max_wait_ns
        self._served_overdue = overdue and not self._served_overdue
        return 0 if self._served_overdue else self._nearest(now)

    def _nearest(self, now: int) -> int:
        """The oldest of the commands that can start soonest."""
        firmware, mechanism = self._firmware, self.mechanism
        reads, writes = self.controller.reads, self.controller.writes
        free_at = max(now, mechanism.free_at)
        here, reach = mechanism.run.cylinder, NEVER
        angle, turn = mechanism.angle_at(free_at), mechanism.turn_ns
        reading_ahead = reads.filling is not None
        best, least = 0, NEVER
        held = -1  # the first write that must wait for room in the cache; the rest wait as long
        seen = int(len(self._waiting) * firmware.reorder_share)
        for index, command in enumerate(self._waiting):
            op = command.op
            if op == "flush" or index == seen:  # nothing passes a flush, and it passes nothing
                break
            write = op == "write"
            if write and firmware.write_cache_sectors:
                if held < 0:
                    if not (writes.dirty and writes.is_full(command.request.sectors)):
                        return index
                    held = index
            elif command.free or (reading_ahead and not write and reads.is_coming(command.lba)):
                return index
            elif (
                -reach < command.run.cylinder - here < reach
                and (command.angle_ns - angle) % turn - SLACK_NS < least
            ):
                overhead = firmware.write[0] if write else firmware.read_miss[0]
                late = max(0, command.arrived + overhead.arm_ns - free_at)
                time = late + mechanism.positioning_ns(
                    command.run, command.lba, write, free_at + late, least
                )
                if time < least:
                    best, least, reach = index, time, mechanism.reach(time)
        if held < 0:
            return best
        bound = least + int(held < best)
        return held if writes.room_ns(free_at, bound) < bound else best
