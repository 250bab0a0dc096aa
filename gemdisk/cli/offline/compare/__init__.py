"""``gemdisk compare``: traces side by side, or one workload on several schedulers or disks."""

import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from itertools import cycle
from typing import Any

import click
from click.core import ParameterSource

from gemdisk.analysis.comparison import side_by_side
from gemdisk.analysis.figures import FIGURES
from gemdisk.analysis.results import Comparison, Run
from gemdisk.analysis.thresholds import Threshold, check, parse_threshold, require_runs
from gemdisk.analysis.verdict import with_spread
from gemdisk.cli.live.options import live_options
from gemdisk.cli.live.profile import metric_option
from gemdisk.cli.offline.compare.reading import Window, measure_file, measure_files, warned
from gemdisk.cli.offline.compare.running import Traced, plan_runs, run_each
from gemdisk.cli.offline.compare.text import print_comparison, print_failures
from gemdisk.cli.offline.simulate import input_options
from gemdisk.cli.options import engine_options, force_option, json_option, like_options
from gemdisk.cli.output import print_json, say
from gemdisk.core.units import parse_duration
from gemdisk.errors import GemdiskError
from gemdisk.profiling.metrics import parse_metrics
from gemdisk.report.building import ReportBuilder

THRESHOLD_STATUS = 3
_MOST_SEEDS = 100
_AFTER_DASHES = "gemdisk.after_dashes"


class _Compare(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Note where ``--`` was, which click forgets."""
        if "--" in args:
            ctx.meta[_AFTER_DASHES] = len(args) - args.index("--") - 1
        return super().parse_args(ctx, args)

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return ["[OPTIONS] (TRACE... | (--schedulers | --disks) LIST (INPUT | -- COMMAND...))"]


@click.command(cls=_Compare)
@click.argument("arguments", nargs=-1)
@click.option(
    "--schedulers",
    metavar="LIST",
    help="Run under each of these, such as bfq,fifo; linux is its four.",
)
@click.option("--disks", metavar="LIST", help="Run on each of these, such as aws-gp2,ssd-sata.")
@click.option(
    "--seeds",
    type=click.IntRange(1, _MOST_SEEDS),
    metavar="N",
    help="Run each with N seeds, to tell a lead from chance.  [default: 3 for an INPUT, else 1]",
)
@click.option("--html", metavar="FILE", help="Write a report with charts, as one page.")
@click.option(
    "--fail-if",
    "conditions",
    metavar="[APP:]FIGURE>VALUE",
    multiple=True,
    help=f"Exit with status {THRESHOLD_STATUS} if, say, 'p99>+10%' from the first run, "
    "or 'db:iops<200'. Repeatable.",
)
@metric_option
@click.option("--from", "start", metavar="TIME", help="Count only what completes after this time.")
@click.option("--to", "end", metavar="TIME", help="Count only what completes by this time.")
@click.option("--keep", metavar="DIR", help="Keep each run's trace in this folder.")
@force_option
@json_option
@engine_options
@input_options
@live_options
@click.pass_context
def command(
    ctx: click.Context,
    /,
    arguments: tuple[str, ...],
    schedulers: str | None,
    disks: str | None,
    html: str | None,
    conditions: tuple[str, ...],
    start: str | None,
    end: str | None,
    force: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Compare traces, or run one workload on several schedulers or disks and compare those.

    \b
    gemdisk compare before.csv after.csv --fail-if 'p99>+10%'
    gemdisk compare --schedulers linux workload.toml --html report.html
    gemdisk compare --schedulers bfq,fifo -- fio /path/to/job.fio
    gemdisk compare --disks aws-gp2:size=100GiB,ssd-sata workload.toml

    The first run is the baseline. An INPUT is simulated; a COMMAND runs on a mount.
    """
    will_run = schedulers is not None or disks is not None
    is_live = will_run and _AFTER_DASHES in ctx.meta
    _check_form(ctx, arguments, will_run, is_live)
    plan = plan_runs(schedulers, disks) if will_run else []
    specs = [" ".join(changes.values()) for changes in plan] if will_run else None
    count = len(arguments if specs is None else specs)
    metrics = parse_metrics(options["metrics"])
    for name in FIGURES.keys() & map(str.lower, metrics):
        raise GemdiskError(f"--metric {name}: that is a figure of the disk's; try my_{name}")
    thresholds = [parse_threshold(text, metrics) for text in conditions]
    require_runs(thresholds, count)
    window = _window(start, end)
    inputs = [*arguments, options["disk"] or "", *(v for one in plan for v in one.values())]
    report = None if html is None else ReportBuilder(html, count, inputs, force=force)

    if specs is None:
        runs = measure_files(arguments, window, options["weights"], report)
    else:
        with closing(run_each(plan, arguments, options, is_live, force, metrics)) as traces:
            runs = _measure_runs(traces, specs, window, report, options["keep"])
    _conclude(side_by_side(runs, specs), thresholds, report, as_json)


def _measure_runs(
    traces: Iterable[Traced],
    specs: Sequence[str],
    window: Window,
    report: ReportBuilder | None,
    keep: str | None,
) -> list[list[Run]]:
    """`traces` has one for each spec, and then as many again for each further seed."""
    measured: list[list[Run]] = []
    for (path, warnings, sample), spec in zip(traces, cycle(specs)):
        is_first = len(measured) < len(specs)
        name = f"the run under {spec}"
        each = measure_file(path, window, {}, report if is_first else None, name)
        if sample:
            total = replace(each[0].total, elapsed_ns=sample.elapsed_ns, metrics=sample.metrics)
            each[0] = replace(each[0], total=total)
        if is_first:
            warned(each)
            each[0].warnings.extend(warnings)  # they are on stderr already
        measured.append([replace(run, source=path if keep else "") for run in each])
    runs = []
    for index in range(len(specs)):
        first, *repeats = measured[index :: len(specs)]
        others = [run for disks in repeats for run in disks]
        runs.append(
            [with_spread(run, [it for it in others if it.mount == run.mount]) for run in first]
        )
    return runs


def _conclude(
    comparison: Comparison,
    thresholds: list[Threshold],
    report: ReportBuilder | None,
    as_json: bool,
) -> None:
    try:
        failures = check(comparison, thresholds)
        if report:
            report.write(comparison, failures)
    finally:  # the runs may have taken long, so their table is not lost to a mistake
        if not as_json:
            print_comparison(comparison)
    if as_json:
        print_json({**comparison.to_dict(), "failures": list(map(asdict, failures))})
    if report:
        say(f"Wrote {report.path}", stderr=True)
    if failures:
        print_failures(failures)
        sys.exit(THRESHOLD_STATUS)
    if thresholds:
        say("No threshold was crossed.", stderr=True)


def _check_form(ctx: click.Context, arguments: Sequence[str], runs: bool, is_live: bool) -> None:
    """An option of another form is refused, since ignoring it would mislead."""
    given = {name for name, value in ctx.params.items() if value is not None}
    if "scheduler" in given and ("schedulers" in given or "disks" not in given):
        ctx.fail("compare takes a list; write --schedulers bfq,fifo")
    if {"disk", "disks"} <= given:
        ctx.fail("--disks replaces --disk; put every disk in its list")
    if not runs:
        unfit = _names(engine_options, input_options, live_options) - {"weights"} | {
            "keep",
            "seeds",
            "metrics",
        }
        use = "for running with --schedulers or --disks; a trace has already run"
        if not arguments:
            ctx.fail("name the traces to compare, or give --schedulers or --disks and what to run")
    elif is_live:
        unfit, use = _names(input_options), "for an INPUT, not for a COMMAND"
        if not 0 < len(arguments) == ctx.meta[_AFTER_DASHES]:
            ctx.fail("give either an INPUT, or -- and then a COMMAND")
    else:
        unfit = _names(live_options, metric_option) - _names(like_options)
        use = "for a COMMAND, which goes after --"
        if len(arguments) != 1:
            ctx.fail("give one INPUT to simulate, or -- and then a COMMAND to run")
    for parameter in ctx.command.params:
        name = parameter.name or ""
        if name in unfit and ctx.get_parameter_source(name) is ParameterSource.COMMANDLINE:
            ctx.fail(f"{parameter.opts[0]} is {use}")


def _names(*decorators: Callable[[Any], Any]) -> set[str | None]:
    probe = click.Command(None)
    for decorate in decorators:
        decorate(probe)
    return {parameter.name for parameter in probe.params}


def _window(start: str | None, end: str | None) -> tuple[int, int | None]:
    start_ns = 0 if start is None else parse_duration(start, "--from")
    end_ns = None if end is None else parse_duration(end, "--to")
    if end_ns is not None and end_ns <= start_ns:
        raise GemdiskError(f"--to {end}: give a time after {start or 0}")
    return start_ns, end_ns
