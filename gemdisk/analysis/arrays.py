"""Array types, and the way through long arrays that keeps temporaries small."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

BLOCK = 1 << 16


def blocks(length: int) -> Iterator[slice]:
    for start in range(0, length, BLOCK):
        yield slice(start, min(start + BLOCK, length))


def factorize(keys: Array) -> tuple[Array, Array]:
    """A code from 0 for each key, and for each code the last position that has it."""
    if (keys == keys[0]).all():
        return np.zeros(len(keys), np.intp), np.array([len(keys) - 1])
    distinct = np.unique(keys[::61])  # mostly there are few, and a sample saves sorting them all
    codes = np.searchsorted(distinct, keys)
    if (distinct.take(codes, mode="clip") != keys).any():
        distinct, codes = np.unique(keys, return_inverse=True)
    last = np.zeros(len(distinct), np.intp)
    np.maximum.at(last, codes, np.arange(len(keys)))
    return codes, last


def percentiles(values: Array, percents: tuple[float, ...]) -> list[int]:
    """Percentiles by nearest rank, so each occurred. `percents` ascend; `values` get reordered."""
    found, done = [], 0
    for percent in percents if len(values) else ():
        rank = -(-len(values) * round(percent * 1000) // 100_000) - 1
        values[done:].partition(rank - done)
        found.append(int(values[rank]))
        done = rank
    return found or [0] * len(percents)
