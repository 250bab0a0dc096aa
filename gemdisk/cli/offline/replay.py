"""``gemdisk replay``"""

import sys
from typing import Any

import click

from gemdisk.cli.offline.playback_options import playback_options, take_playback
from gemdisk.cli.options import force_option, json_option
from gemdisk.cli.output import print_json, print_table, progress, say, warn
from gemdisk.cli.signals import last_step
from gemdisk.core.units import format_duration, format_size, parse_size
from gemdisk.replay.result import Percentiles, ReplayResult
from gemdisk.replay.session import ReplayOptions, replay

_INTERRUPTED = 130  # `main` puts the status of the actual signal in its place


@click.command()
@click.argument("source", metavar="TRACE")
@click.argument("target")
@click.option(
    "--writes",
    type=click.Choice(("allow", "skip", "read"), case_sensitive=False),
    help="On a device or an existing file: issue writes and destroy its data, leave them out, "
    "or issue them as reads.  [default: refuse]",
)
@click.option("--size", metavar="SIZE", help="Use only this much of the target.")
@click.option("--fill", is_flag=True, help="Write a new file in full first, so it has no holes.")
@playback_options
@click.option("--trace", "trace_path", metavar="FILE", help="Write what was measured, as CSV.")
@force_option
@json_option
def command(source: str, target: str, size: str | None, as_json: bool, **options: Any) -> None:
    """Issue a trace against a real or emulated file or device.

    TRACE is a trace in any known format, or - for standard input. TARGET is a block device or a
    file, which is made if it does not exist.
    """
    playback = take_playback(options)
    limit = None if size is None else parse_size(size, "--size")
    result = replay(source, target, ReplayOptions(playback, size=limit, **options), progress)
    with last_step():
        if as_json:
            print_json(result.to_dict())
        else:
            _print_result(result)
        for warning in result.warnings:
            warn(warning)
    if result.interrupted or result.errors:
        sys.exit(_INTERRUPTED if result.interrupted else 1)


def _print_result(result: ReplayResult) -> None:
    say(
        f"{result.target}: {result.requests:,} requests, {format_size(result.bytes)} in "
        f"{format_duration(result.duration_ns)} ({result.loop} loop, "
        f"at most {result.most_in_flight} in flight)"
    )
    rows = [_row(f"{op} latency", times) for op, times in result.latency_by_op.items()]
    rows.append(_row("issued late by", result.lateness))
    print_table(("", "requests", "mean", "p50", "p95", "p99", "worst"), rows)
    say(f"The last request was issued {format_duration(result.final_lateness_ns)} late.")
    if result.left_out:
        say(f"--writes left out {result.left_out:,} of the trace's requests.")


def _row(label: str, times: Percentiles) -> list[str]:
    cells = (times.mean_ns, times.p50_ns, times.p95_ns, times.p99_ns, times.max_ns)
    return [label, f"{times.count:,}", *map(format_duration, cells)]
