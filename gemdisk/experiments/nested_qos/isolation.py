"""Sections 4.2, 4.3 and 4.5: how many requests a burst makes late, on a server of fixed speed."""

from gemdisk.experiments.base import Figure, Findings, Row, experiment
from gemdisk.experiments.claims import CLOSE
from gemdisk.experiments.nested_qos import SCHEDULERS, SOURCE
from gemdisk.experiments.nested_qos.traffic import (
    bursty,
    client,
    distribution,
    percent_on_time,
    server,
)
from gemdisk.experiments.running import latency_over_time, serve, workload
from gemdisk.experiments.scripted import Flow, Script

_VIOLATION = "nested_qos/violation.toml"
_AXES = ("latency, ms", "% of requests")

_SECONDS = 128
_DRIVE_IOPS = 118
# With 32 slots, the busiest has the thesis's peak over its mean: 550 to 300, and 260 to 25.
_SLOTS, _PRXY_BIAS, _PROJ_BIAS = 32, 0.565, 0.8
_STAND_IN = (
    "We lack the traces and the drive, and match only their means and peaks. Our drive takes 8.5 "
    "ms for every request, so one that finds two ahead of it is mostly late. A real drive serves "
    "a trace's neighbouring requests much faster. Smoother arrivals come no nearer."
)
_BEYOND_ENVELOPE = (
    "The strictest level of proj admits 20 of its 25 requests a second, so it covers 80% only of "
    "smooth arrivals. Ours come in bursts, and the drive has little to spare for the rest."
)


@experiment("nested-qos-violation", f"{SOURCE}, sections 4.2 and 4.3", _VIOLATION)
def _violation(seed: int) -> Findings:
    """Deadlines met at equal capacity when a client bursts."""
    stand_in = "The thesis replays traces that we lack; ours are Poisson arrivals at their rates."
    isolated = "The thesis says that W2 is unaffected, and keeps at least 90%."
    spread, in_time = {}, {}
    for scheduler, paper in zip(SCHEDULERS, (94.0, 75.4, 75.3), strict=True):
        served = serve(workload(_VIOLATION), scheduler, seed)
        w1, w2 = percent_on_time(served["w1"]), percent_on_time(served["w2"])
        yield Row(f"{scheduler}: W1 within 50 ms", w1, paper, "%", CLOSE, stand_in)
        yield Row(f"{scheduler}: W2 within 50 ms", w2, 90, "%", note=isolated, bound="above")
        spread[scheduler] = distribution(served["w1"])
        in_time[scheduler] = latency_over_time(served["w1"])
    yield Figure("Figure 4.4: W1 breaks its agreement", *_AXES, spread, "x")
    yield Figure("Figure 4.7: W1 over time", "seconds", "mean latency, ms", in_time, "y")


@experiment(
    "nested-qos-prototype",
    f"{SOURCE}, section 4.5",
    fitted=f"The drive's {_DRIVE_IOPS} IOPS, to pClock's 27%. The thesis says about 100.",
)
def _prototype(seed: int) -> Findings:
    """Requests done within 20 ms on one drive, for one workload and for two."""

    def prxy(slowed: int, second_ms: int) -> Flow:
        arrivals = bursty(300 / slowed, _SECONDS, _PRXY_BIAS, _SLOTS, f"{seed} prxy")
        return client("prxy", arrivals, [(2, 100, 20), (3, 110, second_ms), (5, 120, 1000)])

    arrivals = bursty(25, _SECONDS, _PROJ_BIAS, _SLOTS, f"{seed} proj")
    proj = client("proj", arrivals, [(2, 20, 20), (3, 22, 200), (4, 25, 1000)])
    alone, together = {}, {}
    for scheduler in SCHEDULERS[:2]:
        disk = server(_DRIVE_IOPS)
        alone[scheduler] = serve(Script([prxy(3, 100)], disk), scheduler, seed)["prxy"]
        for name, own in serve(Script([prxy(4, 200), proj], disk), scheduler, seed).items():
            together[f"{scheduler}, {name}"] = own
    ours = percent_on_time(alone["nested-qos"])
    yield Row("alone: nested-qos", ours, 76, "%", CLOSE, if_missed=_STAND_IN)
    yield Row("alone: pclock", percent_on_time(alone["pclock"]), 27, "%", fitted=True)
    for name, why in (("prxy", _STAND_IN), ("proj", _BEYOND_ENVELOPE)):
        ours = percent_on_time(together[f"nested-qos, {name}"])
        yield Row(f"together: nested-qos, {name}", ours, 80, "%", CLOSE, if_missed=why)
    ours = percent_on_time(together["pclock, prxy"] + together["pclock, proj"])
    yield Row("together: pclock", ours, 20, "%", if_missed=_STAND_IN, bound="below")
    for title, served in (("Figure 4.11: prxy alone", alone), ("Figure 4.14: together", together)):
        yield Figure(title, *_AXES, {name: distribution(own) for name, own in served.items()}, "x")
