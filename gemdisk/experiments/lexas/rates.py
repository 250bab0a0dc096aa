"""Section 5.2: eight disks of varying service time under overload, at a fifth of the time scale."""

from collections.abc import Callable, Sequence
from random import Random

from gemdisk.experiments.base import SECOND, WORKLOADS, Figure, Findings, Row, experiment
from gemdisk.experiments.claims import CLOSE, equal, farthest_from_one
from gemdisk.experiments.lexas import FWS, SOURCE
from gemdisk.experiments.lexas.patterns import DiskChooser
from gemdisk.experiments.running import Served, iops, iops_over_time, serve, workload
from gemdisk.experiments.scripted import Flow, Script

_RESTRICTED, _DISKS = "lexas/restricted.toml", "lexas/disks.toml"
_SECONDS = 20
_LARGEST = 932  # sectors, for the paper's 12.11 ms
_STAY = 0.9  # the paper says only "close to 1"
_AXES = ("seconds", "requests a second")

_Pattern = Callable[
    [DiskChooser, float], int | None
]  # the place of a request at this second, if any


@experiment("lexas-restricted", f"{SOURCE}, section 5.2, Figures 11 to 13", _RESTRICTED)
def _restricted(seed: int) -> Findings:
    """A flow that uses only half of an array's disks."""
    fair = 100 / 3
    for scheduler, figure in (
        (FWS, 13),
        ("lexas:algorithm=round-robin,depth=1", 12),
        ("lexas:algorithm=random,depth=1", 11),
    ):
        served = serve(workload(_RESTRICTED), scheduler, seed)
        yield Figure(f"Figure {figure}: {scheduler}", *_AXES, iops_over_time(served, 14))
        # By then its earlier requests to the other disks have drained.
        rates = {name: iops(requests, 10, 14) for name, requests in served.items()}
        share = 100 * rates["restricted"] / sum(rates.values())
        label = f"{scheduler}: restricted flow's share, of 33.3 due"
        if scheduler == FWS:
            yield Row(label, share, fair, "%", CLOSE, "The paper says that the shares stay fair.")
        else:
            falls = "The paper says that it falls, so we ask for less than 'fair' allows."
            yield Row(label, share, fair * (1 - CLOSE), "%", note=falls, bound="below")


def _serve(flows: Sequence[tuple[float, int, _Pattern]], seed: int) -> Served:
    """Each flow has a weight, a rate of Poisson arrivals and a pattern."""
    script = []
    for number, (weight, rate, pattern) in enumerate(flows, 1):
        random = Random(f"{seed} {number}")
        chooser, reads, second = DiskChooser(8, random), [], 0.0
        while (second := second + random.expovariate(rate)) < _SECONDS:
            if (place := pattern(chooser, second)) is not None:
                reads.append((int(second * SECOND), place, random.randint(1, _LARGEST)))
        script.append(Flow(f"flow {number}", reads, {"weight": weight}))
    return serve(Script(script, str(WORKLOADS / _DISKS)), FWS, seed, _SECONDS * SECOND)


def _worst_share(label: str, served: Served, start: int, end: int, without: str = "") -> Row:
    flows = [own for name, own in served.items() if name != without]
    rates = [(iops(own, start, end), own[0].app.weight) for own in flows]
    per_weight = sum(rate for rate, _ in rates) / sum(weight for _, weight in rates)
    worst = farthest_from_one(rate / weight / per_weight for rate, weight in rates)
    note = "The paper says that the rates are in proportion to the weights."
    return equal(f"{label}: the worst flow over its share", worst, note)


@experiment("lexas-mixed", f"{SOURCE}, section 5.2, Figure 14")
def _mixed(seed: int) -> Findings:
    """Weighted shares among random, skewed and restricted flows."""

    def skewed_twice(chooser: DiskChooser, second: float) -> int:
        return chooser.skewed(_STAY if second < 2 or 12 <= second < 14 else 0)

    served = _serve(
        [
            (0.2, 700, lambda chooser, second: chooser.anywhere()),
            (0.3, 700, skewed_twice),
            (0.5, 700, lambda chooser, second: chooser.anywhere(0.5 if 6 <= second < 14 else 1)),
        ],
        seed,
    )
    yield Figure("Figure 14: weights 2:3:5", *_AXES, iops_over_time(served, _SECONDS))
    yield _worst_share("flow 2 skewed", served, 0, 2)
    yield _worst_share("flow 3 on half the disks", served, 6, 14)


@experiment("lexas-on-off", f"{SOURCE}, section 5.2, Figure 15")
def _on_off(seed: int) -> Findings:
    """Weighted shares among striped flows, while one comes and goes."""

    def striped(chooser: DiskChooser, second: float) -> int:
        return chooser.skewed(_STAY, stride=1)

    # The text gives no weights. Figure 10's put flow 4's share near its arrivals, as it says.
    served = _serve(
        [
            (0.1, 600, striped),
            (0.2, 600, lambda chooser, second: chooser.anywhere(0.5 if 4 <= second < 12 else 1)),
            (0.3, 600, striped),
            (0.4, 500, lambda chooser, second: chooser.anywhere() if second % 10 < 8 else None),
        ],
        seed,
    )
    yield Figure("Figure 15: weights 1:2:3:4", *_AXES, iops_over_time(served, _SECONDS))
    yield _worst_share("flow 4 on", served, 0, 8)
    yield _worst_share("flow 4 off", served, 8, 10, without="flow 4")
