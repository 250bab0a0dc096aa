"""Sections 5.1 and 5.4: a light on/off client with a response-time target, beside a heavy one."""

from gemdisk.experiments.base import MS, Figure, Findings, Row, experiment
from gemdisk.experiments.claims import CLOSE, above
from gemdisk.experiments.running import latency_over_time, mean_latency_ms, serve, workload
from gemdisk.experiments.sfq import FITTED, SOURCE

_ON_OFF, _TARGETS = "sfq/on-off.toml", "sfq/targets.toml"
_AXES = ("seconds", "mean latency, ms")

_EQUAL_WINDOWS = (
    "The paper gives neither D nor the weights for this run. At equal weights the heavy client's "
    "window is half of D, which leaves the drives less busy than under FSFQ(D)."
)


@experiment("fsfq-isolation", f"{SOURCE}, section 5.1, Figures 3 and 4", _ON_OFF, fitted=FITTED)
def _isolation(seed: int) -> Findings:
    """Shares isolate an on/off client from overload, and deadlines do not."""
    lines = {}
    for scheduler in ("fsfq-d", "rw:depth=8", "edf"):
        requests = serve(workload(_ON_OFF), scheduler, seed)["on-off"]
        lines[scheduler] = latency_over_time(requests)
        first, last = mean_latency_ms(requests, 0, 20), mean_latency_ms(requests, 20, 40)
        label = f"{scheduler}: on/off client's mean latency"
        yield Row(f"{label}, first burst", first, None, "ms")
        if scheduler == "edf":
            yield Row(f"{label}, last burst", last, None, "ms")
            rising = "The paper says that it rises without bound; we ask that it doubles."
            yield above("edf: last burst over first", last / first, 2, rising)
        else:
            steady = "The paper says that it stays at about 18 ms."
            why = _EQUAL_WINDOWS if scheduler.startswith("rw") else ""
            yield Row(f"{label}, last burst", last, 18, "ms", CLOSE, steady, why)
    yield Figure("Figures 3 and 4: the on/off client", *_AXES, lines, "y")


@experiment("fsfq-targets", f"{SOURCE}, section 5.4, Figure 8", _TARGETS, fitted=FITTED)
def _targets(seed: int) -> Findings:
    """Response-time targets, met by steering the weights and D."""
    met = "The paper says that both clients meet their targets. The targets are ours."
    lines = {}
    for name, requests in sorted(serve(workload(_TARGETS), "fsfq-d:targets=on", seed).items()):
        lines[name] = latency_over_time(requests)
        ours, target = mean_latency_ms(requests, 0, 60), requests[0].app.deadline_ns / MS
        yield Row(f"{name} client's mean latency", ours, target, "ms", note=met, bound="below")
    unsteered = serve(workload(_TARGETS), "fsfq-d", seed)["on-off"]
    lines["on-off, without targets"] = latency_over_time(unsteered)
    yield Row("on-off client's, without targets", mean_latency_ms(unsteered, 0, 60), None, "ms")
    yield Figure("Figure 8: FSFQ(D) with targets", *_AXES, lines, "y")
