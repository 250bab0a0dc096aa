"""Sections 5.2 and 5.3: client 1 keeps its rate while client 2's rises past saturation."""

from functools import cache

from gemdisk.experiments.base import Figure, Findings, Row, experiment
from gemdisk.experiments.claims import CLOSE, above, equal
from gemdisk.experiments.running import mean_latency_ms, serve, workload
from gemdisk.experiments.sfq import FITTED, SOURCE

_TWO = "sfq/two-clients.toml"
_LIGHT, _BUSY = 30, 240  # client 1's requests a second
_RISING = (200, 400, 500, 600, 800)  # both clients' together
_OVERLOAD, _FLOOD = _RISING[-2:]
_AXES = ("both clients' requests a second", "client 1's mean latency, ms")


@experiment("fsfq-weights", f"{SOURCE}, section 5.2, Figures 5 and 6", _TWO, fitted=FITTED)
def _weights(seed: int) -> Findings:
    """What a weight does for a client's latency as another overloads the server."""

    @cache
    def latency(name: str, rate: int, weight: int, total: int = _FLOOD) -> tuple[float, float]:
        return _latencies(f"{name}:depth=8", rate, weight, total, seed)

    def weights_matter(name: str, rate: int) -> float:
        return latency(name, rate, 2)[0] / latency(name, rate, 8)[0]

    levels = "The paper says that client 1's latency levels off, while client 2's has no bound."
    for name in ("sfq-d", "fsfq-d", "rw"):
        before, after = latency(name, _LIGHT, 2, _OVERLOAD), latency(name, _LIGHT, 2)
        label = f"at {_FLOOD} a second over {_OVERLOAD}"
        yield equal(f"{name}: client 1's latency {label}", after[0] / before[0], levels)
        yield Row(f"{name}: client 2's latency {label}", after[1] / before[1], None, "times")
    label = "a second: client 1's latency at 2:1 over 8:1"
    little = "The paper says that weights matter little to a light client."
    yield equal(f"fsfq-d, {_LIGHT} {label}", weights_matter("fsfq-d", _LIGHT), little)
    more = "The paper says that weights matter more here, so we ask for more than 'equal' allows."
    for name, rate in (("fsfq-d", _BUSY), ("rw", _LIGHT)):
        yield above(f"{name}, {rate} {label}", weights_matter(name, rate), 1 + CLOSE, more)
    gain = latency("sfq-d", _BUSY, 2)[0] / latency("fsfq-d", _BUSY, 2)[0]
    slightly = "The paper says that FSFQ(D) is slightly better."
    yield above(f"{_BUSY} a second: client 1's latency, sfq-d over fsfq-d", gain, 1, slightly)
    for rate in (_LIGHT, _BUSY) if seed == 0 else ():
        lines = {
            f"{name}, {weight}:1": [
                (total, latency(name, rate, weight, total)[0]) for total in _RISING if total > rate
            ]
            for name in ("sfq-d", "fsfq-d", "rw")
            for weight in (2, 8)
        }
        yield Figure(f"Figures 5 and 6: client 1 sends {rate} a second", *_AXES, lines)


@experiment("fsfq-depth", f"{SOURCE}, section 5.3, Figure 7", _TWO, fitted=FITTED)
def _depth(seed: int) -> Findings:
    """What D does to a client's latency under overload."""
    larger = "The paper says that a larger D raises client 1's latency."
    lines = {}
    for name in ("fsfq-d", "rw"):
        for rate in (_LIGHT, _BUSY) if seed == 0 else (_BUSY,):
            latency = {
                depth: _latencies(f"{name}:depth={depth}", rate, 2, _FLOOD, seed)[0]
                for depth in ((4, 8, 16, 32, 64) if seed == 0 else (4, 8, 16, 64))
            }
            lines[f"{name}, {rate} a second"] = list(latency.items())
            if rate == _BUSY:
                label = f"{name}: client 1's latency at D ="
                yield above(f"{label} 64 over 16", latency[64] / latency[16], 1, larger)
                idle = "The paper says that D = 4 is the exception, because it leaves drives idle."
                yield above(f"{label} 4 over 8", latency[4] / latency[8], 1, idle)
    yield Figure("Figure 7: the effect of D under overload", "D", _AXES[1], lines, "xy")


def _latencies(
    scheduler: str, rate: int, weight: int, total: int, seed: int
) -> tuple[float, float]:
    clients = {"client-1": {"rate": rate, "weight": weight}, "client-2": {"rate": total - rate}}
    served = serve(workload(_TWO, clients), scheduler, seed)
    return mean_latency_ms(served["client-1"], 1, 15), mean_latency_ms(served["client-2"], 1, 15)
