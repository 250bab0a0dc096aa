"""QFQ's cost beside DRR's: section 3.4 of the BFQ/QFQ thesis.

The thesis counts the processor's instructions. We count Python's, which no other load on the
machine disturbs, and compare the ratios.
"""

import sys
from collections.abc import Callable
from functools import partial
from random import Random
from statistics import fmean, quantiles
from types import FrameType
from typing import Any, TypeVar, cast

from gemdisk.core.applications import Application
from gemdisk.core.request import Request
from gemdisk.experiments.base import CannotRun, Figure, Findings, Row, experiment
from gemdisk.experiments.claims import CLOSE, ROUGH, equal
from gemdisk.options.disks import open_disk
from schedulers import catalog
from schedulers.fair_queueing.packet import PacketScheduler

_Result = TypeVar("_Result")

_FEW, _MANY = 1024, 32768
_SHORTEST, _LONGEST = 64, 1518  # bytes of a packet, which we pass as sectors
_WEIGHTS = (1, 2, 4, 8)  # the thesis does not give its own
_OVERLOAD = 10  # 1 Gbit/s into 100 Mbit/s
_QUEUE_LIMIT = 2  # packets of a flow; more are dropped
_ROUNDS = 4  # packets sent for each flow to settle, and again to sample from
_SAMPLES = 2000
_OPERATIONS = ("enqueue", "dequeue")
_TABLE_1 = {  # instructions of QFQ and of DRR
    ("enqueue", _FEW): (70.1, 51.1),
    ("enqueue", _MANY): (56.9, 51.0),
    ("dequeue", _FEW): (153.9, 68.2),
    ("dequeue", _MANY): (158.5, 69.2),
}
_RARE = "The longest path is so rare that the samples of some seeds miss it at one size."
_LANGUAGE = (
    "The thesis counts a kernel's whole call, with packet handling that both schedulers pay for: "
    "DRR's mere append takes 51 instructions. We count only the scheduler, in Python, and ours "
    "also follows weights that change and need not sum to 1."
)


def _counted(call: Callable[[], _Result]) -> tuple[_Result, int]:
    """What the call returns, and the instructions that it took."""
    count = 0

    def watch(frame: FrameType, event: str, argument: object) -> Any:
        nonlocal count
        frame.f_trace_opcodes = True
        count += event == "opcode"
        return watch

    previous = sys.gettrace()
    sys._getframe().f_trace_opcodes = True  # Python 3.12 reports none unless some frame has asked
    sys.settrace(watch)
    try:
        result = call()
    finally:
        sys.settrace(previous)
    if not count:
        raise CannotRun("its schedulers are compiled; install gemdisk with GEMDISK_COMPILE=0")
    return result, count


def _costs(name: str, flows: int, heavy: bool, seed: int) -> dict[str, list[int]]:
    """Packets come to random flows: as fast as they leave, or ten times as fast."""
    random, sampler = Random(seed), Random(-1 - seed)
    largest = {"max_request" if name == "qfq" else "quantum": _LONGEST}
    link = cast(PacketScheduler, catalog.create(name, open_disk("constant", 0), **largest))
    apps = [Application(id, "") for id in range(flows)]
    queued = [0] * flows
    costs: dict[str, list[int]] = {operation: [] for operation in _OPERATIONS}
    for app in apps:
        app.weight = random.choice(_WEIGHTS)
    for step in range(-_ROUNDS * flows, _ROUNDS * flows):
        sampled = step >= 0 and sampler.random() * _ROUNDS * flows < _SAMPLES
        for app in random.choices(apps, k=_OVERLOAD if heavy else 1):
            if queued[app.id] < _QUEUE_LIMIT:
                queued[app.id] += 1
                length = _SHORTEST if heavy else random.randint(_SHORTEST, _LONGEST)
                packet = Request(app, 0, "read", 0, length)
                if sampled:
                    costs["enqueue"].append(_counted(partial(link.add, packet, 0))[1])
                else:
                    link.add(packet, 0)
        sent, count = _counted(link.dequeue) if sampled else (link.dequeue(), 0)
        queued[sent.app.id] -= 1
        if sampled:
            costs["dequeue"].append(count)
    return costs


@experiment(
    "qfq-cost",
    "The BFQ/QFQ thesis, section 3.4, Table 1 and Figure 7",
    fitted=f"A flow's queue of {_QUEUE_LIMIT} packets, to the nine in ten that find it in use.",
)
def _cost(seed: int) -> Findings:
    """Instructions for each packet: near DRR's, however many flows there are."""
    heavy = {
        (name, flows): _costs(name, flows, True, seed)
        for name in ("qfq", "drr")
        for flows in (_FEW, _MANY)
    }
    for (operation, flows), (qfq, drr) in _TABLE_1.items():
        ours = fmean(heavy["qfq", flows][operation]) / fmean(heavy["drr", flows][operation])
        label = f"{operation}, {flows:,} flows: qfq over drr"
        yield Row(label, ours, qfq / drr, "times", ROUGH, if_missed=_LANGUAGE)
    few, many = heavy["qfq", _FEW], heavy["qfq", _MANY]
    growth = f"qfq, {_MANY:,} flows over {_FEW:,}"
    paper = _TABLE_1["dequeue", _MANY][0] / _TABLE_1["dequeue", _FEW][0]
    ours = fmean(many["dequeue"]) / fmean(few["dequeue"])
    yield Row(f"{growth}: mean dequeue", ours, paper, "times", CLOSE, if_missed=_LANGUAGE)
    ours = max(many["dequeue"]) / max(few["dequeue"])
    yield equal(f"{growth}: worst dequeue", ours, "The thesis says that it is the same.", _RARE)
    light = _costs("qfq", _FEW, False, seed)
    ours = fmean(light["enqueue"]) / fmean(few["enqueue"])
    note = "The thesis has 180 to 240 instructions, against 70."
    yield Row(
        "qfq's enqueue, light load over heavy", ours, 210 / 70.1, "times", ROUGH, note, _LANGUAGE
    )
    runs = {f"{name}, {flows:,} flows": own for (name, flows), own in heavy.items()}
    for operation in _OPERATIONS:
        lines = {
            name: list(enumerate(quantiles(own[operation], n=100), 1))
            for name, own in (runs | {"qfq, light load": light}).items()
        }
        yield Figure(f"Figure 7: {operation}", "% of calls", "Python instructions", lines)
