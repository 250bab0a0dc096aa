"""One scheduling step of LexAS: Algorithm 2 of Gulati and Varman, SPAA 2005.

The graph is kept as the owner of each disk. An edge from a disk to a flow in the paper is an entry
in `owners`, so "path conditioning" is handing each disk on the path to the flow before it.

Departure: the paper breaks ties arbitrarily, but with unequal weights only the heavier flow gives
the least vector: from [0, 1/2] with weights 1 and 2, [0, 1] is less than [1, 1/2].
"""

from heapq import heapify, heappop, heapreplace


class FlowNode:
    """A flow's side of the resource graph."""

    def __init__(self, priority: float, step: float) -> None:
        self.priority = priority  # what its normalised allocation would be with one more disk
        self.step = step  # what each further disk adds
        self.disks: list[int] = []


def allocate(nodes: dict[int, FlowNode], disk_count: int) -> dict[int, int]:
    """The flow for each of the claimed disks that leaves the allocation lexicographically least."""
    owners: dict[int, int] = {}
    unsaturated = [(node.priority, node.step, flow) for flow, node in nodes.items()]
    heapify(unsaturated)
    while len(owners) < disk_count:
        priority, step, flow = unsaturated[0]
        if _add_disk(flow, nodes, owners):
            heapreplace(unsaturated, (priority + step, step, flow))
        else:
            heappop(unsaturated)
    return owners


def _add_disk(first: int, nodes: dict[int, FlowNode], owners: dict[int, int]) -> bool:
    """Give `first` one more disk, if others can be moved so that none ends with fewer."""
    wanted_from: dict[int, tuple[int, int]] = {}  # for each flow reached: which disk, by whom
    reached = [first]
    for flow in reached:  # breadth first: the list grows as we go
        for disk in nodes[flow].disks:
            if disk not in owners:
                owners[disk] = flow
                while flow != first:
                    disk, flow = wanted_from[flow]
                    owners[disk] = flow
                return True
            owner = owners[disk]
            if owner != first and owner not in wanted_from:
                wanted_from[owner] = (disk, flow)
                reached.append(owner)
    return False
