"""Chooses the states to try: the likely ones first, and all of them if they are few.

Several strategies take turns, so that a long run starves none of them. Each yields a cut and some
losses, and the rules add whatever must be lost with those.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice, pairwise
from random import Random
from typing import Final, TypeVar

from fuse_fs.nodes import BLOCK, SECTOR
from gemdisk.crashes.states import State, Timeline
from gemdisk.durability.changes import DATA, GROWTH, NAME, SYNCS, Change, Span
from gemdisk.durability.rules import Losses, spread

Choice = tuple[int, Losses]
T = TypeVar("T")

_MOST_REPEATS: Final = 3000  # in a row, after which new states are too rare to wait for
_MOST_PIECES: Final = 200  # pending at one cut, past which we do not try to list its states
_CUTS_AT_ONCE: Final = 48
_TURNS_OF_THE_LIKELIEST: Final = 4


class Search:
    def __init__(self, timeline: Timeline, seed: int) -> None:
        self.complete = False  # whether every state that the rules allow has been given out
        self.repeats = 0
        self.cuts_reached: set[int] = set()
        self._timeline = timeline
        self._random = Random(f"crash {seed}")
        self._seen: set[int] = set()

    def states(self, out_of_time: Callable[[], bool]) -> Iterator[State]:
        """Each state comes once. The first is the end of the run, with nothing lost."""
        changes = self._timeline.changes
        end = len(changes)
        # Most is at risk, and most has been promised, just before a sync and at the end.
        syncs = [place for place, change in enumerate(changes) if change.kind in SYNCS]
        peaks = [end, *self._shuffled(syncs)]
        others = self._shuffled(set(range(end)).difference(syncs))
        printed = self._timeline.printed
        promises = self._shuffled(cut for cut in range(1, end) if printed(cut) > printed(cut - 1))
        cuts = chain([end], promises, peaks)
        everything = ((cut, _whole(self._timeline.pending(cut).items())) for cut in cuts)
        strategies = [
            *[everything] * _TURNS_OF_THE_LIKELIEST,
            ((cut, {}) for cut in self._shuffled(range(end))),
            _in_turn(map(self._groups, peaks)),
            _in_turn(map(self._singles, peaks)),
            _in_turn(map(self._tears, peaks)),
            _in_turn(chain(self._groups(cut), self._singles(cut)) for cut in others),
            self._at_random(peaks),
            self._every_state(),
        ]
        in_a_row = 0
        first: list[Choice] = [(end, {}), (0, {})]
        for cut, chosen in chain(first, _in_turn(strategies)):
            if self.complete or in_a_row > _MOST_REPEATS or (self._seen and out_of_time()):
                return
            state = self._timeline.state(cut, chosen)
            self.cuts_reached.add(cut)
            if state.digest in self._seen:
                self.repeats += 1
                in_a_row += 1
            else:
                self._seen.add(state.digest)
                in_a_row = 0
                yield state

    def _shuffled(self, items: Iterable[T]) -> list[T]:
        listed = list(items)
        self._random.shuffle(listed)
        return listed

    def _groups(self, cut: int) -> Iterator[Choice]:
        """Loses one sort of change, in all files and then in each, or all but one file's."""
        pending = self._timeline.pending(cut).items()
        for kinds in ((DATA, GROWTH), (DATA,), (NAME,)):
            yield cut, _whole(item for item in pending if item[1].kind in kinds)
        by_file = defaultdict(list)
        for item in pending:
            by_file[item[1].node].append(item)
        for node in self._shuffled(by_file):
            for kinds in ((DATA, GROWTH), (DATA,)):
                yield cut, _whole(item for item in by_file[node] if item[1].kind in kinds)
            yield cut, _whole(item for item in pending if item[1].node != node)

    def _singles(self, cut: int) -> Iterator[Choice]:
        pending = self._timeline.pending(cut)
        for place in self._shuffled(pending):
            yield cut, _whole([(place, pending[place])])

    def _tears(self, cut: int) -> Iterator[Choice]:
        pending = self._timeline.pending(cut)

        def of(place: int) -> Iterator[Choice]:
            return ((cut, {place: [span]}) for span in _likely_tears(pending[place]))

        yield from _in_turn(map(of, self._shuffled(pending)))

    def _at_random(self, peaks: list[int]) -> Iterator[Choice]:
        random = self._random
        while True:
            anywhere = random.randint(0, len(self._timeline.changes))
            cut = random.choice([anywhere, random.choice(peaks)])
            pending = self._timeline.pending(cut)
            count = min(len(pending), random.choice([1, 2, 3, len(pending) // 2]))
            places = random.sample(list(pending), count)
            yield cut, {place: self._random_spans(pending[place]) for place in places}

    def _random_spans(self, change: Change) -> list[Span]:
        random = self._random
        if change.kind not in (DATA, GROWTH) or random.random() < 0.4:
            return [(change.start, change.end)]
        starts = [random.randrange(change.start, change.end) for _ in range(random.randint(1, 3))]
        lengths = (1, BLOCK, change.end - change.start)
        return [(at, min(change.end, at + random.choice(lengths))) for at in starts]

    def _every_state(self) -> Iterator[Choice]:
        """Gives up at the first cut that has too many to list."""
        for cut in range(len(self._timeline.changes) + 1):
            pending = self._timeline.pending(cut)
            each = ((place, span) for place, it in pending.items() for span in pieces(it))
            listed = list(islice(each, _MOST_PIECES + 1))
            if len(listed) > _MOST_PIECES:
                return
            yield from ((cut, losses) for losses in all_losses(self._timeline, cut, listed))
        self.complete = True


def all_losses(
    timeline: Timeline, cut: int, parts: list[tuple[int, Span]], losses: Losses | None = None
) -> Iterator[Losses]:
    """Every legal way to lose some of these parts of changes, once."""
    losses = losses or {}
    yield losses
    for index, (place, (start, end)) in enumerate(parts):
        spans = losses.get(place, [])
        if not any(low <= start and end <= high for low, high in spans):
            chosen = losses | {place: [*spans, (start, end)]}
            more = spread(timeline.model, timeline.pending(cut), chosen)
            yield from all_losses(timeline, cut, parts[index + 1 :], more)


def pieces(change: Change) -> Iterator[Span]:
    """The smallest parts of a change that can be lost."""
    inner = _boundaries(change, SECTOR) if change.kind in (DATA, GROWTH) else ()
    return pairwise(chain([change.start], inner, [change.end]))


def _boundaries(change: Change, unit: int) -> range:
    return range((change.start // unit + 1) * unit, change.end, unit)


def _likely_tears(change: Change) -> Iterator[Span]:
    """Its tail, its head, or one piece from within, cut at a page or at a sector."""
    for unit in (BLOCK, SECTOR) if change.kind in (DATA, GROWTH) else ():
        if inner := _boundaries(change, unit):
            for edge in dict.fromkeys([inner[len(inner) // 2], inner[0], inner[-1]]):
                yield edge, change.end
                if change.kind == DATA:
                    yield change.start, edge
                    yield edge, min(edge + unit, change.end)


def _whole(changes: Iterable[tuple[int, Change]]) -> Losses:
    return {place: [(change.start, change.end)] for place, change in changes}


def _in_turn(sources: Iterable[Iterator[T]]) -> Iterator[T]:
    """One from each. Only so many are open at once, as each holds what is pending at its cut."""
    waiting = iter(sources)
    open_now = deque(islice(waiting, _CUTS_AT_ONCE))
    while open_now:
        source = open_now.popleft()
        try:
            yield next(source)
            open_now.append(source)
        except StopIteration:
            open_now.extend(islice(waiting, 1))
