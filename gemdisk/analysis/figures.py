"""The figures by the names that users give them, with how each is written and read."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

from gemdisk.analysis.results import Metrics
from gemdisk.core.units import (
    format_duration,
    format_size,
    parse_duration,
    parse_number,
    parse_size,
)


@dataclass(frozen=True)
class Unit:
    show: Callable[[float], str]
    parse: Callable[[str, str], float]  # from the text and where it was given
    is_fraction: bool = False


def parse_percent(text: str, where: str, most: float = 100) -> float:
    if text.endswith("%"):
        return parse_number(text[:-1], where, 0, most) / 100
    return parse_number(text, where, 0, most / 100)


def _parse_count(text: str, where: str) -> float:
    return parse_number(text, where, 0, 1e18)


def _show_fraction(value: float) -> str:
    """A percentage that never rounds a miss up to 100%."""
    return "100%" if value >= 1 - 1e-9 else f"{min(value, 0.999):.1%}"


DURATION = Unit(format_duration, parse_duration)
SIZE = Unit(format_size, parse_size)
RATE = Unit(
    lambda value: f"{format_size(value)}/s",
    lambda text, where: parse_size(text.removesuffix("/s"), where),
)
COUNT = Unit(lambda value: f"{value:,.0f}", _parse_count)
NUMBER = Unit(lambda value: f"{value:,.0f}" if value >= 100 else f"{value:.3g}", _parse_count)
FRACTION = Unit(_show_fraction, parse_percent, is_fraction=True)
INDEX = Unit("{:.3f}".format, parse_percent)
_ANY_NUMBER = Unit(
    lambda value: f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}",
    _parse_count,
)
_OWN = "metrics"


@dataclass(frozen=True)
class Figure:
    name: str
    field: str
    unit: Unit
    better: Literal["higher", "lower", ""] = "lower"
    scope: Literal["any", "application", "run"] = "any"
    needs: str = "the application in both the first run and a later one"

    @property
    def is_of_command(self) -> bool:
        """Such a figure holds even for a run that made no request."""
        return self.field in ("elapsed_ns", _OWN)

    def of(self, metrics: Metrics) -> float | None:
        if self.field == _OWN:
            return (metrics.metrics or {}).get(self.name)
        value: float | None = getattr(metrics, self.field)
        return value

    def show(self, metrics: Metrics) -> str:
        value = self.of(metrics)
        undefined = self.field.endswith("_ns") and not (metrics.requests or self.is_of_command)
        return "-" if value is None or undefined else self.unit.show(value)


_A_COMMAND = "a COMMAND to run"
_RIVALS = "applications that compete"
FIGURES = {
    figure.name: figure
    for figure in (
        Figure("elapsed", "elapsed_ns", DURATION, scope="run", needs=_A_COMMAND),
        Figure("throughput", "bytes_per_second", RATE, "higher"),
        Figure("iops", "iops", NUMBER, "higher"),
        Figure("requests", "requests", COUNT, ""),
        Figure("bytes", "bytes", SIZE, ""),
        Figure("duration", "duration_ns", DURATION, ""),
        *(
            Figure(name, f"latency_{name.replace('.', '')}_ns", DURATION)
            for name in ("mean", "p50", "p90", "p95", "p99", "p99.9", "max")
        ),
        *(
            Figure(name, f"{name}_mean_ns", DURATION, "")
            for name in ("queue", "seek", "rotation", "transfer", "other")
        ),
        Figure("weight", "weight", Unit("{:g}".format, _parse_count), "", "application"),
        Figure("share", "share", FRACTION, "", "application", _RIVALS),
        Figure("fair-share", "fair_share", FRACTION, "", "application", _RIVALS),
        # A slow run lags by fewer bytes without being fairer, so only the time ranks runs.
        Figure("lag", "lag_max_bytes", SIZE, "", needs=_RIVALS),
        Figure("lag-time", "lag_max_ns", DURATION, needs=_RIVALS),
        Figure("lag-deviation", "lag_deviation_bytes", SIZE, "", needs=_RIVALS),
        Figure("wfi", "wfi_bytes", SIZE, "", needs=_RIVALS),
        Figure("jain", "jain", INDEX, "higher", "run", _RIVALS),
        Figure("gini", "gini", INDEX, "lower", "run", _RIVALS),
        Figure("deadlines", "deadlines_met", FRACTION, "higher", needs="--app APP:deadline=..."),
        Figure("faults", "faults", COUNT, ""),
        Figure("errors", "errors", COUNT, ""),
        Figure("lateness", "late_p99_ns", DURATION, "", "run", "a live trace"),
    )
}


def figure_named(name: str) -> Figure:
    """Any name that is not one of ours is that of a figure from a command's own output."""
    return FIGURES.get(name) or Figure(name, _OWN, _ANY_NUMBER, "", "run", _A_COMMAND)


def own_names(totals: Iterable[Metrics]) -> list[str]:
    return list(dict.fromkeys(name for total in totals for name in total.metrics or ()))


def format_change(value: float, base: float) -> str:
    if abs(value - base) <= 0.0005 * abs(base):
        return "0%"
    if not base:
        return "up"
    ratio = value / base
    if ratio >= 3:
        return f"×{ratio:,.0f}" if ratio >= 10 else f"×{ratio:.1f}"
    return f"{ratio - 1:+.0%}" if ratio > 0.01 and abs(ratio - 1) >= 0.2 else f"{ratio - 1:+.1%}"
