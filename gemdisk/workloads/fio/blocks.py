"""Where in a file an fio job's next block lies, and how long it is, by the rules of `io_u.c`."""

from bisect import bisect_right
from itertools import accumulate
from typing import Final

from gemdisk.workloads.distributions import RandomStream

NOWHERE: Final = -1
_SHUFFLE_ROUNDS: Final = 4
_PAGE_BLOCKS: Final = 1024
_MOST_REDRAWS: Final = 1000


class BlockSizes:
    """Any multiple of the least size, up to the most. All sizes are in bytes."""

    def __init__(self, least: int, most: int) -> None:
        self.least = least
        self.most = most

    def draw(self, draws: RandomStream, room: int) -> int:
        """A size that fits in `room`, which holds the least."""
        span = self.most if self.most <= room else room - room % self.least
        return min(self.least + draws.below(span) // self.least * self.least, self.most)


class SplitSizes(BlockSizes):
    """`bssplit`. The likeliest size takes what is left of 100%, and each is cut to a multiple of
    the least. One that does not fit gives way to the next likelier.
    """

    def __init__(self, sizes: list[int], percentages: list[int]) -> None:
        super().__init__(min(sizes), max(sizes))
        order = [index for index in range(len(sizes)) if percentages[index]]
        order.sort(key=percentages.__getitem__)
        self._sizes = [sizes[index] for index in order]
        self._bounds = list(accumulate([percentages[index] for index in order]))

    def draw(self, draws: RandomStream, room: int) -> int:
        last = len(self._sizes) - 1
        for _ in range(_MOST_REDRAWS):
            index = min(bisect_right(self._bounds, draws.below(100)), last)
            while index < last and self._sizes[index] > room:
                index += 1
            size = self._sizes[index] - self._sizes[index] % self.least
            if size <= room:
                return size
        return self.least


class Shuffle:
    """Every number below `count` once, in random order. It keeps no list."""

    def __init__(self, count: int, draws: RandomStream) -> None:
        self._count = count
        self._half_bits = max(2, ((count - 1).bit_length() + 1) // 2)
        self._keys = [draws.below(1 << 29) for _ in range(_SHUFFLE_ROUNDS)]
        self._taken = 0

    def take(self) -> int:
        if self._taken >= self._count:
            return NOWHERE
        value = self._permute(self._taken)
        while value >= self._count:
            value = self._permute(value)
        self._taken += 1
        return value

    def _permute(self, value: int) -> int:
        """A Feistel network, which is one-to-one whatever its round function."""
        mask = (1 << self._half_bits) - 1
        left, right = value >> self._half_bits, value & mask
        for key in self._keys:
            mixed = ((right + key) & 0x1FFFFFFF) * 0x1E3779B1
            mixed = ((mixed ^ (mixed >> 23)) & 0x1FFFFFFF) * 0x15A4E35B
            left, right = right, left ^ ((mixed >> 27) & mask)
        return (left << self._half_bits) | right


class BlockMap:
    """Which of `count` blocks are used, as a bitmap whose untouched pages take no memory."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._free = count
        self._pages: dict[int, int] = {}

    def next_free(self, block: int) -> int:
        """The first from `block` on, going round at the end."""
        while self._free:
            page, bit = divmod(block, _PAGE_BLOCKS)
            used = self._pages.get(page, 0) >> bit
            run = (used ^ (used + 1)).bit_length() - 1
            block += run
            if block >= self._count:
                block = 0
            elif bit + run < _PAGE_BLOCKS:
                return block
        return NOWHERE

    def claim(self, block: int, wanted: int) -> int:
        """Mark up to `wanted` blocks, stopping at a used one. Returns how many."""
        first, end = block, min(block + wanted, self._count)
        while block < end:
            page, bit = divmod(block, _PAGE_BLOCKS)
            used = self._pages.get(page, 0)
            ahead = used >> bit
            run = min(end - block, _PAGE_BLOCKS - bit)
            if ahead:
                run = min(run, (ahead & -ahead).bit_length() - 1)
            if not run:
                break
            self._pages[page] = used | (((1 << run) - 1) << bit)
            block += run
        self._free -= block - first
        return block - first


class Pattern:
    """How a job moves through its files. A list has an entry for reads, writes and trims."""

    def __init__(
        self, sizes: list[BlockSizes], aligns: list[int], repeats: bool, skip: int, endless: bool
    ) -> None:
        self.sizes = sizes
        self.aligns = aligns
        self.repeats = repeats  # a random block may come again before all have come
        self.skip = skip
        self.endless = endless  # a file that is used up starts again at once
        self.least = min([size.least for size in sizes])
        self.most = max([size.most for size in sizes])


class Region:
    """The part of one file that a job works in. Each direction has its own position."""

    def __init__(
        self, pattern: Pattern, file_start: int, file_size: int, offset: int, size: int
    ) -> None:
        self.start = 0  # of the last block found, in bytes
        self.length = 0
        self.awaits_write = False  # that block was trimmed, and is to be written next
        self._pattern = pattern
        self._file_start = file_start
        self._file_size = file_size
        self._offset = offset
        self._size = size
        self._positions = [0, 0, 0]
        self._shuffle: Shuffle | None = None
        self._map: BlockMap | None = None

    def rewind(self) -> None:
        self.awaits_write = False
        self._positions = [0, 0, 0]
        self._shuffle = None
        self._map = None

    def find_block(self, direction: int, jumps: bool, may_jump: bool, draws: RandomStream) -> bool:
        """Set `start` and `length`, or return false if the job is done with this file."""
        position = NOWHERE if jumps else self._following(direction)
        if position == NOWHERE and may_jump:
            position = self._random(direction, draws)
            if position == NOWHERE and self._pattern.endless:
                self.rewind()
                position = self._random(direction, draws)
        if position == NOWHERE or position >= self._size:
            return False
        size = self._pattern.sizes[direction]
        length = size.least
        if size.most > length:
            if position + length > self._size:
                return False
            length = size.draw(draws, self._size - position)
        if self._offset + position + length > self._file_size:
            return False
        if jumps and self._map is not None:
            blocks = self._map.claim(position // size.least, -(-length // size.least))
            length = min(length, blocks * size.least)
        self._positions[direction] = position + length
        self.start = self._file_start + self._offset + position
        self.length = length
        return True

    def _following(self, direction: int) -> int:
        position, skip = self._positions[direction], self._pattern.skip
        if position >= self._size and self._pattern.endless:
            position = 0
        if self._offset + position >= self._file_size:
            return NOWHERE
        if skip < 0 and self._offset and not position:
            position = self._size - self._offset
        if not position or not skip:
            return position
        if 0 <= position + skip < self._file_size:
            return position + skip
        return self._offset if skip > 0 else max(NOWHERE, self._size + skip)

    def _random(self, direction: int, draws: RandomStream) -> int:
        pattern = self._pattern
        align = pattern.aligns[direction]
        count = (self._size - max(0, pattern.sizes[direction].least - align)) // align
        if count <= 0:
            return NOWHERE
        if pattern.repeats:
            block = draws.below(count)
        elif pattern.least == pattern.most:  # no block can be cut short, so no map is needed
            if self._shuffle is None:
                self._shuffle = Shuffle(count, draws)
            block = self._shuffle.take()
        else:
            # As in fio, the map counts the job's least blocks, but each direction marks its own.
            if self._map is None:
                self._map = BlockMap(self._size // pattern.least)
            block = self._map.next_free(draws.below(count))
        return NOWHERE if block == NOWHERE else block * align
