"""Which runs lead on a figure. The opening lines and the tables' marks both follow this."""

from collections.abc import Sequence
from typing import NamedTuple

from gemdisk.analysis.figures import INDEX, Figure
from gemdisk.analysis.results import Metrics

TIE = 0.01  # figures closer than this part of the best are not told apart


class Ranking(NamedTuple):
    """Places in the group that was ranked, best first. One without the figure is in no list."""

    level: list[int]  # the best, and those that tie with it
    close: list[int]  # worse, but by no more than the spread between seeds
    behind: list[int]

    @property
    def winners(self) -> list[int]:
        """Nobody wins unless somebody is clearly behind."""
        return [*self.level, *self.close] if self.behind else []


def rank(figure: Figure, group: Sequence[Metrics]) -> Ranking:
    values = {
        place: value
        for place, metrics in enumerate(group)
        if (value := value_of(figure, metrics)) is not None
    }
    order = sorted(values, key=values.__getitem__, reverse=figure.better == "higher")
    ranking = Ranking([], [], [])
    for place in order:
        best = order[0]
        gap = abs(values[place] - values[best])
        if gap <= TIE * (1 if figure.unit is INDEX else abs(values[best])):
            ranking.level.append(place)
        elif gap <= sum((group[one].spread or {}).get(figure.name, 0) for one in (best, place)):
            ranking.close.append(place)
        else:
            ranking.behind.append(place)
    return ranking


def value_of(figure: Figure, metrics: Metrics) -> float | None:
    return figure.of(metrics) if metrics.requests or figure.is_of_command else None
