"""A tree of cgroups, in which each group schedules its members by B-WF²Q+ and is one in its parent.

The case: a container with ten busy processes beside one with a single process. At equal weights
each container gets half of the drive, and a raised weight counts only within its own container.
"""

from typing import Final, cast

from schedulers.base import CLASS_RANKS, IDLE_RANK, Application, Cgroup
from schedulers.budgets.queues import Queue
from schedulers.parts.timeline import Timeline

_NORMAL_RANK: Final = 1
_IDLE_CLASS_PERIOD_NS: Final = 200_000_000


class Entity(Queue):
    """A queue or a group, as its parent sees it."""

    def __init__(self, app: Application, budget: int, parent: "Group | None", rank: int) -> None:
        super().__init__(app, budget)
        self.parent = parent
        self.rank = rank
        self.used = 0  # of its budget
        self.ticket = 0  # its place among those that wait; 0 while it does not
        self.left_at = 0.0  # the virtual time up to which it had been served when it went idle

    def budget_left(self) -> int:
        return self.budget - self.used


class _Timeline(Timeline[Entity]):
    def join(self, entity: Entity, weight: float, catch_up: float) -> None:
        """With a `catch_up`, an entity starts where it left off, as if always backlogged."""
        if catch_up and entity.left_at < self.virtual_time:
            overdue = self.virtual_time - entity.left_at - entity.budget / weight
            entity.departure = 0
            entity.start = entity.left_at + max(overdue, 0.0) / catch_up
            self._insert(entity, entity.budget, weight)
        else:
            self.activate(entity, entity.budget, weight)
        entity.ticket = self._queue.last_ticket()

    def rejoin(self, entity: Entity, weight: float) -> None:
        self.requeue(entity, entity.used, entity.budget, weight)
        entity.ticket = self._queue.last_ticket()

    def leave(self, entity: Entity) -> None:
        """The entity may be waiting, with another being served."""
        entity.left_at = entity.start + entity.used / entity.weight
        if entity.ticket:
            self._queue.remove(entity, entity.start, entity.finish, entity.ticket)
            self.note_idle(entity, entity.used)
        else:
            self.retire(entity, entity.used)
        entity.ticket = 0


class Group(Entity):
    def __init__(self, app: Application, cgroup: Cgroup | None, parent: "Group | None") -> None:
        """Without a `cgroup` it is the root, or holds `app` alone at the weight given to that."""
        super().__init__(app, 0, parent, _NORMAL_RANK)
        self.cgroup = cgroup
        self.timelines = [_Timeline() for _ in CLASS_RANKS]
        self.waiting = [0 for _ in CLASS_RANKS]
        self.in_turn = False  # the queue whose turn it is lies within it
        self.pending = 0  # its own queues that are busy or have requests in the drive
        self.background: dict[tuple[int, float], Entity] = {}  # by class and level
        self.first_of_batch: Entity | None = None  # see `cooperation`
        self._idle_class_at = 0

    def own_weight(self) -> float:
        cgroup = self.cgroup
        return self.app.weight if cgroup is None else cgroup.weight

    def is_busy(self) -> bool:
        return self.in_turn or any(self.waiting)

    def choose(self, now: int) -> Entity:
        """The highest class goes first, but the idle class has a chance five times a second."""
        rank = 0
        if now - self._idle_class_at > _IDLE_CLASS_PERIOD_NS:
            self._idle_class_at = now
            rank = IDLE_RANK if self.waiting[IDLE_RANK] else 0
        while not self.waiting[rank]:
            rank += 1
        self.waiting[rank] -= 1
        self.in_turn = True
        entity = self.timelines[rank].pop()
        entity.ticket = 0
        return entity


class GroupTree:
    def __init__(self) -> None:
        self._root: Group | None = None
        self._groups: dict[Cgroup, Group] = {}
        self._private: dict[int, Group] = {}

    def group_of(self, app: Application) -> Group:
        """Linux takes a weight only from a cgroup. So once one is given, all get a group each."""
        root = self._root = self._root or Group(app, None, None)
        if app.cgroup is not None:
            return self._group_for_cgroup(app.cgroup, app, root)
        if app.weight == app.level_weight and not self._private:
            return root
        group = self._private.get(app.id)
        if group is None:
            group = self._private[app.id] = Group(app, None, root)
        return group

    def forget(self, app: Application) -> None:
        self._private.pop(app.id, None)

    def add(self, entity: Entity, weight: float, catch_up: float) -> None:
        group = entity.parent
        if group is not None:
            was_busy = group.is_busy()
            group.timelines[entity.rank].join(entity, weight, catch_up)
            group.waiting[entity.rank] += 1
            if not was_busy:
                group.budget, group.used = entity.budget, 0
                self.add(group, group.own_weight(), min(catch_up, 1.0))

    def choose(self, now: int) -> Entity:
        entity = cast(Entity, self._root)
        while isinstance(entity, Group):
            entity = entity.choose(now)
        return entity

    def charge(self, entity: Entity, service: int) -> None:
        group = entity.parent
        while group is not None:
            entity.used += service
            group.timelines[entity.rank].account(service)
            entity, group = group, group.parent

    def end_turn(self, entity: Entity, weight: float, stays: bool) -> None:
        group = entity.parent
        if group is None:
            return
        group.in_turn = False
        if stays:
            group.timelines[entity.rank].rejoin(entity, weight)
            group.waiting[entity.rank] += 1
            group.budget, entity.used = entity.budget, 0
        else:
            group.timelines[entity.rank].leave(entity)
        self.end_turn(group, group.own_weight(), group.is_busy())

    def withdraw(self, entity: Entity) -> None:
        """Take out an entity that was waiting, and has been served out of turn."""
        group = entity.parent
        if group is not None:
            group.timelines[entity.rank].leave(entity)
            group.waiting[entity.rank] -= 1
            if not group.is_busy():
                self.withdraw(group)

    def _group_for_cgroup(self, cgroup: Cgroup, app: Application, root: Group) -> Group:
        group = self._groups.get(cgroup)
        if group is None:
            above = cgroup.parent
            parent = root if above is None else self._group_for_cgroup(above, app, root)
            group = self._groups[cgroup] = Group(app, cgroup, parent)
        return group
