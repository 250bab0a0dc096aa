"""The spread of a latency about its mean."""

from functools import cache
from math import exp, log, sqrt
from random import Random
from statistics import NormalDist, fmean
from typing import Final

_P99: Final = 2.3263  # in standard deviations
_DECK: Final = 1000
_LONGEST_LOG_NORMAL: Final = 14.0  # none has a 99th percentile of 15 times its mean
_STALLS: Final = 15  # a little over 1% of the deck, so that a run's own p99 is among them
LONGEST_TAIL: Final = 50.0


class Tail:
    """Log-normal factors whose mean is 1 and whose 99th percentile is `p99_ratio`.

    Beyond a ratio of 14 the slowest are raised to it, and the others shrink to keep the mean.
    They are dealt like cards, so that even a short run with a long tail has the right mean.
    """

    def __init__(self, p99_ratio: float, random: Random) -> None:
        self._p99_ratio = p99_ratio
        self._random = random
        self._left: list[float] = []

    def draw(self) -> float:
        if not self._left:
            self._left = list(_quantiles(self._p99_ratio))
            self._random.shuffle(self._left)
        return self._left.pop()


@cache
def _quantiles(p99_ratio: float) -> list[float]:
    if p99_ratio > _LONGEST_LOG_NORMAL:
        usual = _quantiles(_LONGEST_LOG_NORMAL)
        stalls = [max(factor, p99_ratio) for factor in usual[-_STALLS:]]
        scale = (_DECK - sum(stalls)) / sum(usual[:-_STALLS])
        return [factor * scale for factor in usual[:-_STALLS]] + stalls
    sigma = _P99 - sqrt(_P99 * _P99 - 2 * log(p99_ratio))
    factors = [exp(sigma * NormalDist().inv_cdf((index + 0.5) / _DECK)) for index in range(_DECK)]
    mean = fmean(factors)
    return [factor / mean for factor in factors]
