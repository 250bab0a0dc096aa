"""Figures from a program's own output (``--metric``), and conditions on them (``--need``)."""

import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from gemdisk.core.units import format_duration, format_number, parse_duration, parse_number
from gemdisk.errors import GemdiskError, suggest

ELAPSED = "elapsed"
Metrics = dict[str, re.Pattern[str]]

_NAME = re.compile(r"[A-Za-z_][\w./-]{0,31}", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_CONDITION = re.compile(r"([^<>]+)([<>]=?)([^<>]+)")
_OPERATORS: dict[str, Callable[[float, float], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_EXAMPLE = "'tps=tps = ([0-9.]+)'"


def parse_metrics(given: Mapping[str, str] | Iterable[str]) -> Metrics:
    """From the API's mapping, or the option's texts."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        texts = [given] if isinstance(given, str) else given
        pairs = [text.partition("=")[::2] for text in texts]
    metrics: Metrics = {}
    for name, expression in pairs:
        where = f"--metric {name}"
        if not _NAME.fullmatch(name) or not expression:
            raise GemdiskError(f"{where}: write a short NAME, = and a REGEX, such as {_EXAMPLE}")
        if name.lower() in (ELAPSED, *map(str.lower, metrics)):
            raise GemdiskError(f"{where}: that name is taken; choose another")
        try:
            metrics[name] = re.compile(expression, re.MULTILINE)
        except (re.error, RecursionError, OverflowError) as error:
            raise GemdiskError(f"{where}: {error}; mend the regular expression") from None
        if metrics[name].groups > 1:
            raise GemdiskError(f"{where}: put only the number in ( ), and other groups in (?: )")
    return metrics


def read_metrics(metrics: Metrics, output: str) -> dict[str, float]:
    """The last match counts, since programs print their progress first and their totals last."""
    figures = {}
    for name, pattern in metrics.items():
        found = pattern.findall(output)
        if not found:
            raise GemdiskError(
                f"--metric {name}: nothing that the command printed matches "
                f"'{pattern.pattern}'; compare that with its output"
            )
        text = found[-1].strip().removesuffix(".")
        try:
            figures[name] = float(text.replace(",", "") if _THOUSANDS.fullmatch(text) else text)
        except ValueError:
            figures[name] = math.nan
        if not math.isfinite(figures[name]):
            raise GemdiskError(
                f"--metric {name}: it matched {text[:60]!r}, which is not a number; "
                f"put the number alone in ( ), as in {_EXAMPLE}"
            )
    return figures


def show(name: str, value: float) -> str:
    if name == ELAPSED:
        return format_duration(value)
    return format_number(value) if value >= 0.1 else f"{value:.4g}"


@dataclass(frozen=True)
class Need:
    text: str
    name: str
    operator: str
    limit: float

    @property
    def wants_more(self) -> bool:
        return self.operator.startswith(">")

    def is_met(self, value: float) -> bool:
        return _OPERATORS[self.operator](value, self.limit)


def parse_need(text: str, metrics: Metrics) -> Need:
    where, match = f"--need {text}", _CONDITION.fullmatch(text)
    if not match:
        raise GemdiskError(
            f"{where}: write NAME>VALUE or NAME<VALUE in quotes, such as 'tps>500' or 'elapsed<10s'"
        )
    known = {name.lower(): name for name in (ELAPSED, *metrics)}
    given, value = match[1].strip(), match[3].strip()
    name = known.get(given.lower())
    if name is None:
        raise GemdiskError(
            f"{where}: no --metric is named {given!r}; define it, or {suggest(given, known)}"
        )
    if name == ELAPSED:
        return Need(text, name, match[2], parse_duration(value, where))
    return Need(text, name, match[2], parse_number(value, where, -1e18, 1e18))
