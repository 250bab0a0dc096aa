"""Random sizes and times. Each is a whole number of bytes or nanoseconds."""

import math
from bisect import bisect_right
from itertools import accumulate
from random import Random
from typing import Final
from unicodedata import normalize

from disk_models.base import SECTOR_BYTES

_LARGEST: Final = float(1 << 58)


def sectors_in(size: int) -> int:
    """Bytes as the nearest whole number of sectors, and at least one."""
    return max(1, (size + SECTOR_BYTES // 2) // SECTOR_BYTES)


class RandomStream:
    """One named stream of random numbers, the same in every Python release."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._generator: Random | None = None  # 2.5 kB each, and many applications need none

    def uniform(self) -> float:
        """A number from 0 up to, but not including, 1."""
        generator = self._generator
        if generator is None:
            seed = normalize("NFC", self._name).encode(errors="backslashreplace")
            generator = self._generator = Random(seed)
        return generator.random()

    def below(self, limit: int) -> int:
        return min(int(self.uniform() * limit), limit - 1)

    def exponential(self) -> float:
        return -math.log(1.0 - self.uniform())

    def normal(self) -> float:
        return math.sqrt(2.0 * self.exponential()) * math.cos(2.0 * math.pi * self.uniform())


class Distribution:
    """A distribution holds no state, so copies of an application share one."""

    def __init__(self, least: int) -> None:
        self.least = least

    def draw(self, draws: RandomStream) -> int:
        raise NotImplementedError


class Fixed(Distribution):
    def draw(self, draws: RandomStream) -> int:
        return self.least


class Choice(Distribution):
    def __init__(self, values: list[int], weights: list[float]) -> None:
        super().__init__(min(values))
        self._values = values
        self._bounds = list(accumulate(weights))

    def draw(self, draws: RandomStream) -> int:
        return self._values[bisect_right(self._bounds, draws.uniform() * self._bounds[-1])]


class Uniform(Distribution):
    """Values from `least` to `most`, both included, in steps of `step`."""

    def __init__(self, least: int, most: int, step: int = 1) -> None:
        super().__init__(least)
        self._step = step
        self._count = (most - least) // step + 1

    def draw(self, draws: RandomStream) -> int:
        return self.least + draws.below(self._count) * self._step


class Exponential(Distribution):
    def __init__(self, mean: int) -> None:
        super().__init__(0)
        self._mean = float(mean)

    def draw(self, draws: RandomStream) -> int:
        return _whole(self._mean * draws.exponential())


class Normal(Distribution):
    """A draw below zero counts as zero."""

    def __init__(self, mean: int, deviation: int) -> None:
        super().__init__(0)
        self._mean = float(mean)
        self._deviation = float(deviation)

    def draw(self, draws: RandomStream) -> int:
        return _whole(self._mean + self._deviation * draws.normal())


class Lognormal(Distribution):
    """The mean and deviation are those of the values themselves, not of their logarithm."""

    def __init__(self, mean: int, deviation: int) -> None:
        super().__init__(0)
        variance = math.log(1.0 + (deviation / mean) * (deviation / mean))
        self._mu = math.log(float(mean)) - variance / 2.0
        self._sigma = math.sqrt(variance)

    def draw(self, draws: RandomStream) -> int:
        return _whole(math.exp(self._mu + self._sigma * draws.normal()))


def _whole(value: float) -> int:
    if value <= 0.0:
        return 0
    return int(min(value, _LARGEST) + 0.5)
