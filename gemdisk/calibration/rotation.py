"""Finds the time of one turn.

A sector passes the head once a turn, so two reads of it that both reach the platter end a whole
number of turns apart. Many other reads in between push it out of the drive's cache, and random
pauses make sure that nothing but a platter could keep such a beat. A volume at its limit on IOPS
keeps one too, but between any two reads, wherever they lie.
"""

from collections.abc import Sequence
from random import Random

import numpy as np

from gemdisk.calibration.reader import Reader

_SLOWEST_HZ, _FASTEST_HZ = 1800 / 60, 24000 / 60
_POOLS = ((96, 4), (384, 2), (1536, 2))  # (places, passes); a larger cache needs more places
_LONGEST_PAUSE_NS = 6_000_000
_LEAST_GAPS = 100
_CLEAR_BEAT = 0.4  # 1 is a perfect beat; chance gives about 0.25 with the fewest gaps


def random_place(reader: Reader, random: Random) -> int:
    return random.randrange(reader.capacity // reader.block) * reader.block


def find_turn_ns(reader: Reader, random: Random, hit_ns: float) -> float | None:
    """Returns None if nothing rotates. A read faster than `hit_ns` came from the cache."""
    for count, passes in _POOLS:
        places = [random_place(reader, random) for _ in range(count)]
        gaps, ends = _gaps_between_misses(reader, random, places, passes, hit_ns)
        if len(gaps) >= _LEAST_GAPS:
            turn_ns = _common_period(gaps)
            if turn_ns and np.mean(np.cos(2 * np.pi * np.diff(ends) / turn_ns)) < _CLEAR_BEAT:
                return turn_ns
            return None
    return None


def _gaps_between_misses(
    reader: Reader, random: Random, places: list[int], passes: int, hit_ns: float
) -> tuple[list[int], list[int]]:
    """Between the misses at each place, and when every miss ended."""
    last_end: dict[int, int] = {}
    gaps, ends = [], []
    for _ in range(passes):
        random.shuffle(places)
        for lba in places:
            reader.sleep(random.randrange(_LONGEST_PAUSE_NS))
            start, end = reader.read(lba, reader.block)
            if end - start >= hit_ns:
                if lba in last_end:
                    gaps.append(end - last_end[lba])
                last_end[lba] = end
                ends.append(end)
    return gaps, ends


def _common_period(gaps_ns: Sequence[int]) -> float | None:
    # The shortest gaps suffer least from a spindle that drifts.
    gaps = np.sort(np.array(gaps_ns))[: 3 * _LEAST_GAPS] / 1e9
    rates = np.arange(_SLOWEST_HZ, _FASTEST_HZ, 1 / (16 * gaps[-1]))
    beat = np.zeros_like(rates)
    for gap in gaps:
        beat += np.cos(2 * np.pi * gap * rates) / len(gaps)
    if beat.max() < _CLEAR_BEAT:
        return None
    # Twice the true rate keeps the beat too, so take the slowest that does.
    slowest = rates[np.argmax(beat > 0.8 * beat.max())]
    return float(1e9 / rates[np.argmax(np.where(rates < 1.2 * slowest, beat, 0))])
