"""``fail``: runs a command with one fault after another."""

import os
import shlex
import sys
from dataclasses import asdict
from typing import Any

import click

from gemdisk.cli.live import searching
from gemdisk.cli.live.options import over_options, say_opening_line
from gemdisk.cli.live.searching import LINES_SHOWN
from gemdisk.cli.options import json_option
from gemdisk.cli.output import print_json, progress, say, warn
from gemdisk.core.wording import counted
from gemdisk.crashes.failing.explaining import Failure
from gemdisk.crashes.failing.points import parse_kinds
from gemdisk.crashes.failing.search import Outcome, run_search
from gemdisk.crashes.failing.staging import Plan
from gemdisk.options.live import LiveSettings

_ESCAPES = {ord("\n"): "\\n", ord("\t"): "\\t", ord("\\"): "\\\\", ord("%"): "%%"}


@click.command(cls=searching.SearchCommand, context_settings={"allow_interspersed_args": False})
@click.argument("program", metavar="-- COMMAND...", nargs=-1, required=True)
@searching.setup_option
@click.option(
    "--check",
    metavar="CMD",
    help="A shell line, run after each fault, that judges in place of the usual comparison.",
)
@click.option(
    "--kinds",
    metavar="KIND,...",
    multiple=True,
    help="Also try damage (or flip, zeros or stale alone), short, or stall=TIME.",
)
@click.option(
    "--points",
    type=click.IntRange(1, 10**9),
    default=1000,
    show_default=True,
    metavar="N",
    help="Try at most this many points.",
)
@click.option(
    "--point", metavar="FAULT", multiple=True, help="Try only this one, as a report printed it."
)
@searching.max_time_option
@click.option(
    "--timeout",
    metavar="TIME",
    help="When COMMAND or the check has hung.  [default: 10 times its clean run, and at least 10s]",
)
@click.option(
    "--time",
    type=click.Choice(["fast", "real"]),
    default="fast",
    show_default=True,
    help="Skip COMMAND's waits on a virtual clock, or keep real time.",
)
@searching.jobs_option
@searching.seed_option
@click.option("--keep", metavar="DIR", help="Save what each failure left in this new folder.")
@over_options
@json_option
def fail(program: tuple[str, ...], kinds: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Run COMMAND cleanly, then again with one fault at each of its calls to the disk.

    The disk fills, or a read, sync, create, rename or removal fails. A run is reported if it exits
    0 with other files or output than a clean run's, fails and destroys old data, hangs or crashes.

    With --over DIR, all runs where you are, and DIR stays unchanged. Without it all runs in a new
    folder, and $OLDPWD is the one that you are in. For the check, $GEMDISK_OUTPUT names a file with
    COMMAND's stdout, and $GEMDISK_STATUS is its exit status.

    The exit status is 1 if a failure is found, and 2 if nothing could be checked.
    """
    with searching.could_not_run("run the command", "give it less to do, or lower --jobs"):
        fields = searching.plan_fields("fail", options)
        plan = Plan(command=program, kinds=parse_kinds(kinds), **fields)
        say_opening_line(LiveSettings(over=plan.over, no_namespace=plan.no_namespace))
        outcome = run_search(plan, progress("Trying faults"))
    for failure in (*outcome.failures, *outcome.needs_check):
        failure.repeat = _repeat(plan, options, failure.fault)
    for warning in dict.fromkeys(outcome.warnings):
        warn(warning)
    if as_json:
        print_json(asdict(outcome))
    else:
        _print_outcome(outcome)
    sys.exit(1 if outcome.failures else 0)


def _repeat(plan: Plan, options: dict[str, Any], fault: str | None) -> str:
    given = {
        "point": fault,
        "seed": plan.seed or None,
        "over": next(iter(options["over"]), None),
        "time": None if plan.time == "fast" else plan.time,
        **{name: options[name] for name in ("timeout", "setup", "check")},
    }
    words = [it for name, value in given.items() if value for it in (f"--{name}", str(value))]
    words += ["--no-namespace"] * plan.no_namespace
    return " ".join(map(_quoted, ["gemdisk", "fail", *words, "--", *plan.command]))


def _quoted(word: str) -> str:
    """A word with a newline or a tab must reach a shell as it is, and a terminal on one line."""
    if word.isprintable():
        return shlex.quote(word)
    spelt = "".join(
        _ESCAPES.get(byte) or (chr(byte) if 32 <= byte < 127 else f"\\{byte:03o}")
        for byte in os.fsencode(word)
    )
    return f'"$(printf -- {shlex.quote(spelt)})"'


def _print_outcome(outcome: Outcome) -> None:
    for number, failure in enumerate(outcome.failures, start=1):
        _print_failure(number, failure)
    for doubt in outcome.needs_check:
        say(f"Only a --check could judge {counted(doubt.points, 'point')}: {doubt.cause}.")
    for note in outcome.notes[:LINES_SHOWN]:
        say(f"Note: {note}.")
    if len(outcome.notes) > LINES_SHOWN:
        say("More notes are listed by --json.")
    results = {
        "passed": outcome.passed,
        f"failed, from {counted(len(outcome.failures), 'cause')}": outcome.failed,
        "undecided": outcome.undecided,
        "never reached": outcome.not_reached,
    }
    verdict = ", ".join(f"{count:,} {words}" for words, count in results.items() if count)
    say(
        f"Tried {outcome.points - outcome.not_tried:,} of {counted(outcome.points, 'point')} with "
        f"{counted(outcome.runs, 'run')} in {outcome.seconds:.1f} s: {verdict or 'none passed'}."
    )
    if outcome.kinds:
        each = (f"{kind} {it.points - it.not_tried:,}" for kind, it in outcome.kinds.items())
        say(f"Points by kind: {', '.join(each)}.")
    if outcome.stopped_by:
        say(f"This is a sample, not a proof. It was ended by {outcome.stopped_by}.")


def _print_failure(number: int, failure: Failure) -> None:
    say(f"Failure {number}, at {counted(failure.points, 'point')}: {failure.cause}.")
    for lost in failure.lost[1:LINES_SHOWN]:
        say(f"  Also, {lost}.")
    if len(failure.lost) > LINES_SHOWN:
        say(f"  {len(failure.lost) - LINES_SHOWN:,} more losses are listed by --json.")
    said = {"Its stderr ended": failure.stderr, "The check said": failure.check_output}
    for heading, text in said.items():
        if text:
            say(f"  {heading}:")
        for line in text.splitlines()[-LINES_SHOWN:]:
            say(f"    | {line}")
    if failure.advice:
        say(f"  {failure.advice}")
    if failure.kept:
        say(f"  What it left is in {failure.kept}.")
    say(f"  To repeat it: {failure.repeat}")
    say("")
