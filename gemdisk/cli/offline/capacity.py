"""``gemdisk capacity``: the requests a second that a trace and its agreements need."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import click

from gemdisk.agreements.capacity import PartyShares, find_capacity
from gemdisk.agreements.classes import Levels, parse_agreements
from gemdisk.agreements.deriving import derive_agreements, parse_goals
from gemdisk.cli.offline.agreement_options import agreement_options, format_level, take_trace
from gemdisk.cli.output import print_json, print_table, say
from gemdisk.errors import GemdiskError


@click.command()
@agreement_options
@click.option(
    "--derive",
    "goals",
    metavar="[APP=]SHARE/DEADLINE+...",
    multiple=True,
    help="Work out the agreement that gives these shares of the requests these deadlines, such "
    "as db=90%/10ms+100%/1s. Without APP, for each application. Repeatable.",
)
def command(
    path: str, agreements: tuple[str, ...], goals: tuple[str, ...], as_json: bool, **options: Any
) -> None:
    """Find the requests a second that a disk needs to keep agreements on a trace.

    TRACE is in any format with arrival times; - reads standard input.
    """
    given, wanted = parse_agreements(agreements), parse_goals(goals)
    if both := given.keys() & wanted.keys():
        raise GemdiskError(
            f"--agreement and --derive both cover {min(both) or 'every application'}; drop one"
        )
    with take_trace(path, options) as trace:
        derived = derive_agreements(trace, wanted, given)
        result = find_capacity(trace, given, derived)
    written = {party.label: _written(party.levels) for party in derived.values()}
    if as_json:
        print_json(asdict(result) | ({"derived": written} if wanted else {}))
        return
    print_table(
        ["application", "level", "requests", "so far"],
        (row for party in result.applications if party.requests for row in _rows(party)),
        text_columns=2,
    )
    say("")
    needs = {
        "the agreements, on this trace": result.trace,
        "the agreements, on any traffic": result.agreements,
        "the strictest deadline, for every request": result.single_level,
    }
    print_table(
        ["to keep", "IOPS", "if preemptive"],
        ([what, _up(need.iops), _up(need.preemptive_iops)] for what, need in needs.items()),
    )
    if written:
        say("")
        print_table(["application", "derived agreement"], written.items(), text_columns=2)


def _written(levels: Levels) -> str:
    """An agreement in the form that settings take, with nothing rounded away."""
    return "+".join(
        f"{burst:.12g}/{rate:.12g}/{deadline_ns / 1e6:f}".rstrip("0").rstrip(".") + "ms"
        for burst, rate, deadline_ns in levels
    )


def _rows(party: PartyShares) -> Iterator[list[str]]:
    so_far = 0
    for level in party.levels:
        so_far += level.requests
        name = format_level(level.burst, level.rate, level.deadline_ns)
        yield [party.name, name, f"{level.requests:,}", f"{so_far / party.requests:.1%}"]
    yield [party.name, "outside", f"{party.outside:,}", ""]


def _up(iops: float) -> str:
    return f"{math.ceil(iops * (1 - 1e-12)):,}"
