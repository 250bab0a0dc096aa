"""Conditions such as ``db:p99>+10%`` on which a comparison fails."""

import operator
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from gemdisk.analysis.comparison import by_disk, key_of
from gemdisk.analysis.figures import FIGURES, Figure, figure_named, format_change, parse_percent
from gemdisk.analysis.results import Comparison, Metrics, Run
from gemdisk.errors import GemdiskError, suggest

_EACH = "*"
_CONDITION = re.compile(r"(?:(.+):)?([^:<>]+)([<>]=?)([^:<>]+)", re.DOTALL)
_OPERATORS: dict[str, Callable[[float, float], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass(frozen=True)
class Threshold:
    text: str
    app: str | None  # a name, a label or "*"; None for the total
    figure: Figure
    operator: str
    amount: float
    change: str  # from the first run: "percent" or "amount"; "" for a fixed limit


@dataclass(frozen=True)
class Failure:
    threshold: str
    run: str
    application: str | None
    value: float | None
    limit: float | None
    message: str


def parse_threshold(text: str, own_names: Iterable[str] = ()) -> Threshold:
    """`own_names` are those of the figures that are taken from a command's output."""
    known = FIGURES | {name.lower(): figure_named(name) for name in own_names}
    where = f"--fail-if {text}"
    match = _CONDITION.fullmatch(text.strip()) if len(text) <= 1000 else None
    if not match:
        raise GemdiskError(
            f"{where}: write [APP:]FIGURE>VALUE or <VALUE in quotes, "
            "such as 'p99>+10%' or 'db:iops<200'"
        )
    app, name, value = match[1], match[2].strip().lower(), match[4].strip()
    if name not in known:
        raise GemdiskError(f"{where}: unknown figure {name!r}; {suggest(name, known)}")
    figure = known[name]
    if app is None and figure.scope == "application":
        raise GemdiskError(f"{where}: name an application, as in 'db:{text}' or '*:{text}'")
    if app is not None and figure.scope == "run":
        raise GemdiskError(f"{where}: {name} is of a whole run; leave out '{app}:'")
    sign = {"+": 1, "-": -1}.get(value[:1], 0)
    if sign and value.endswith("%"):
        change, amount = "percent", parse_percent(value[1:], where, 1e9) * sign
    elif sign:
        change, amount = "amount", figure.unit.parse(value[1:], where) * sign
    elif value.endswith("%") and not figure.unit.is_fraction:
        raise GemdiskError(f"{where}: give a change its sign, as in +{value} or -{value}")
    else:
        change, amount = "", figure.unit.parse(value, where)
    return Threshold(text, app and app.strip(), figure, match[3], amount, change)


def require_runs(thresholds: Sequence[Threshold], runs: int) -> None:
    for threshold in thresholds:
        if threshold.change and runs < 2:
            raise GemdiskError(
                f"--fail-if {threshold.text}: a change is measured from the first run; "
                "give a baseline and at least one more"
            )


def check(comparison: Comparison, thresholds: Sequence[Threshold]) -> list[Failure]:
    """Every way in which a threshold is crossed. One that applies to nothing is an error."""
    disks = by_disk(comparison).values()
    require_runs(thresholds, max(len(rivals.runs) for rivals in disks))
    failures = []
    for threshold in thresholds:
        outcomes = [outcome for rivals in disks for outcome in _outcomes(rivals, threshold)]
        if not outcomes:
            raise GemdiskError(f"--fail-if {threshold.text}: {_why_idle(comparison, threshold)}")
        failures += [outcome for outcome in outcomes if outcome]
    return failures


def _outcomes(comparison: Comparison, threshold: Threshold) -> Iterator[Failure | None]:
    """Each check's failure, or None if it passed."""
    baseline, figure = comparison.runs[0], threshold.figure
    before = {key_of(app): figure.of(app) for app in _chosen(baseline, threshold)}
    expected = any(_chosen(run, threshold) for run in comparison.runs)
    for run in comparison.runs[1:] if threshold.change else comparison.runs:
        chosen = [app for app in _chosen(run, threshold) if app.requests or figure.is_of_command]
        if not chosen and expected:  # a run that did nothing must not pass for a fast one
            who = "it" if threshold.app in (None, _EACH) else threshold.app
            message = f"{run.label}: {who} completed no requests"
            yield Failure(threshold.text, run.label, threshold.app, None, None, message)
        for app in chosen:
            value, base = figure.of(app), before.get(key_of(app))
            if value is None or (threshold.change and base is None):
                continue
            limit, against = threshold.amount, ""
            if threshold.change and base is not None:
                limit = base + limit * (base if threshold.change == "percent" else 1)
                change = format_change(value, base)
                against = f", {change} from {figure.unit.show(base)} in {baseline.label}"
            # Rounded, so that exactly 10% more does not cross +10% by an error in the last bit.
            if not _OPERATORS[threshold.operator](float(f"{value:.12g}"), float(f"{limit:.12g}")):
                yield None
                continue
            label = app.label if threshold.app else None
            subject = f"{figure.name} of {label}" if label else figure.name
            message = f"{run.label}: {subject} is {figure.unit.show(value)}{against}"
            yield Failure(threshold.text, run.label, label, value, limit, message)


def _chosen(run: Run, threshold: Threshold) -> list[Metrics]:
    if threshold.app is None:
        return [run.total]
    return [app for app in run.applications if threshold.app in (_EACH, app.name, app.label)]


def _why_idle(comparison: Comparison, threshold: Threshold) -> str:
    if not any(_chosen(run, threshold) for run in comparison.runs):
        labels = dict.fromkeys(app.label for run in comparison.runs for app in run.applications)
        hint = suggest(threshold.app or "", list(labels)[:50]) if labels else "the runs are empty"
        return f"no application is named {threshold.app!r}; {hint}"
    return f"nothing to check, as {threshold.figure.name} needs {threshold.figure.needs}"
