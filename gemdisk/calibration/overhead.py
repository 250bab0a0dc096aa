"""Finds the time that a command takes besides seek, rotation and transfer.

That needs a read that misses the cache on the track where the head already is. Reading ahead
moves the head on, so first find how far the drive reads ahead, and then aim just past that.
"""

from random import Random
from statistics import median

from gemdisk.calibration.reader import Reader
from gemdisk.calibration.seeks import hit_limit_ns, lower_edge

_MISSES = 200
_FURTHEST_TRACKS = 16
_CLEAR_LEAD = 4
_MOST_VOTES = 11


def find_hit_ns(reader: Reader, random: Random, turn_ns: float) -> float | None:
    """The time to read the next block, or None if that waits for the platter."""
    lba = _aligned(reader, reader.capacity // 3)
    times = []
    for index in range(40):
        reader.sleep(random.randrange(round(turn_ns)))
        times.append(_time_of(reader, lba + index * reader.block))
    spread = median(abs(time - median(times)) for time in times)
    return median(times) if spread < turn_ns / 10 else None


def find_read_ahead(
    reader: Reader, random: Random, turn_ns: float, track: int, hit_ns: float
) -> int:
    """The sectors read ahead, rounded up. `track` is what the slowest zone streams in one turn."""
    furthest = min(_FURTHEST_TRACKS * track, reader.capacity // 4)

    def reaches(distance: int) -> bool:
        lead = 0  # of hits over misses; a late answer or a lucky angle must not decide
        for _ in range(_MOST_VOTES):
            lba = _aligned(reader, random.randrange(reader.capacity - furthest - reader.block))
            reader.read(lba, reader.block)
            reader.sleep(round((distance / track + 1.5 + random.random()) * turn_ns))
            hit = _time_of(reader, _aligned(reader, lba + distance)) < hit_limit_ns(hit_ns)
            lead += 1 if hit else -1
            if abs(lead) == _CLEAR_LEAD:
                break
        return lead > 0

    reached, missed = 0, furthest
    while missed - reached > max(track // 32, reader.block):
        middle = (reached + missed) // 2
        reached, missed = (middle, missed) if reaches(middle) else (reached, middle)
    return missed if reached else 0


def find_miss_ns(
    reader: Reader, turn_ns: float, track: int, read_ahead: int, hit_ns: float | None
) -> float:
    """Overhead and the transfer of one block."""
    past_read_ahead = _aligned(reader, read_ahead) + 2 * reader.block
    fastest = []
    # A drive that reads ahead to the end of the track misses only behind the last request.
    for step in (past_read_ahead, -2 * reader.block):
        times = _time_pairs(reader, turn_ns, track, read_ahead, step)
        edge_ns = lower_edge(times, turn_ns, hit_ns)
        limit_ns = hit_limit_ns(hit_ns)
        by_chance = max(0.0, limit_ns - max(edge_ns, min(times))) / turn_ns
        if sum(time < limit_ns for time in times) / len(times) < by_chance + 0.1:
            return edge_ns
        fastest.append(min(times))
    return min(fastest)  # the cache answers on both sides


def _time_pairs(
    reader: Reader, turn_ns: float, track: int, read_ahead: int, step: int
) -> list[int]:
    """Times of reads that are each `step` sectors from one at a fresh place."""
    stride = 2 * (read_ahead + abs(step)) + round(2.37 * track)
    times = []
    for index in range(_MISSES):
        place = (reader.capacity // 2 - index * stride) % (reader.capacity - 2 * abs(step) - track)
        lba = _aligned(reader, place + abs(step))
        reader.read(lba, reader.block)
        # Evenly spread pauses meet the platter at every angle, which random ones do less well.
        reader.sleep(round((read_ahead / track + index * 0.618034 % 1) * turn_ns))
        times.append(_time_of(reader, lba + step))
    return times


def _aligned(reader: Reader, lba: int) -> int:
    return lba - lba % reader.block


def _time_of(reader: Reader, lba: int) -> int:
    start, end = reader.read(lba, reader.block)
    return end - start
