"""Which blocks of metadata are in memory.

An operation makes all its changes at once, naming each block that it looks at with `need`. Its
caller then waits, through `fetch`, for those that were cold.
"""

from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager

from gemdisk.fs_models.queue import Queue
from gemdisk.fs_models.waiting import Steps, Wait


class MetadataCache:
    def __init__(self, queue: Queue) -> None:
        self._queue = queue
        self._cached: set[int] = set()
        self._pinned: set[int] = set()
        self._reading: dict[int, Wait] = {}
        self._cold: list[tuple[list[int], Wait]] = []  # what the present operation waits for
        self._unseen = False

    @contextmanager
    def in_the_past(self) -> Iterator[None]:
        """What is done here was done before the mount: it costs nothing, and stays cold."""
        self._unseen = True
        try:
            yield
        finally:
            self._unseen = False

    def pin(self, block: int) -> None:
        """Mounting has read it, and it stays."""
        self._pinned.add(block)
        self._cached.add(block)

    def need(self, block: int, along_with: Iterable[int] = ()) -> None:
        if self._unseen:
            return
        if block in self._reading:
            self._cold.append(([], self._reading[block]))
        elif block not in self._cached:
            # The neighbours are asked for first, so the block itself often misses its turn.
            blocks, wait = [*sorted({*along_with} - self._cached - {block}), block], Wait()
            self._cached.update(blocks)
            self._reading |= dict.fromkeys(blocks, wait)
            self._cold.append((blocks, wait))

    def is_awaited_by_another(self, block: int) -> bool:
        """Whether an earlier operation still waits for it to be read."""
        wait = self._reading.get(block)
        return wait is not None and all(wait is not ours for _, ours in self._cold)

    def forget(self, block: int | None = None) -> None:
        """Drop one block from memory, or all. Those that are not yet at home stay."""
        kept = (*self._not_at_home(), self._pinned)
        for each in list(self._cached) if block is None else [block]:
            if not any(each in blocks for blocks in kept):
                self._cached.discard(each)

    def fetch(self, caller: object | None) -> Steps:
        """Read the cold blocks one by one, since each tells where the next is."""
        cold, self._cold = self._cold, []
        self._begin_due_commit()
        for blocks, wait in cold:
            if blocks:
                batch = self._queue.send(caller, "read", [(one, one + 1) for one in blocks])
                yield batch
                for block in blocks:
                    self._reading.pop(block, None)
                if batch.error:
                    self._cached.difference_update(blocks)
                wait.end_part(batch.error)
            yield wait

    def _not_at_home(self) -> Iterable[Container[int]]:
        return ()

    def _begin_due_commit(self) -> None:
        """An operation has made all its changes, so a commit that they called for can begin."""
