"""``crash``, and ``rebuild`` for the states that it keeps."""

import os
import sys
from dataclasses import asdict
from typing import Any

import click

from gemdisk.cli.live.options import over_options, say_opening_line
from gemdisk.cli.options import json_option
from gemdisk.cli.output import print_json, progress, say, warn
from gemdisk.core.units import parse_duration
from gemdisk.core.wording import counted
from gemdisk.crashes import keeping
from gemdisk.crashes.capture import WITH_LESS_MEMORY, recording_settings
from gemdisk.crashes.explaining import Failure
from gemdisk.crashes.trial import Outcome, Plan, run_trial
from gemdisk.errors import GemdiskError
from gemdisk.options.defaults import MODELLED_FILE_SYSTEMS
from gemdisk.options.over import parse_over

_COULD_NOT_RUN = 2  # 1 means that a check failed
_MOST_JOBS_UNASKED = 8
_LINES_SHOWN = 6


class _Search(click.Command):
    def parse_args(self, context: click.Context, arguments: list[str]) -> list[str]:
        """A refused option must not look like a failed check."""
        try:
            return super().parse_args(context, arguments)
        except GemdiskError as error:
            error.exit_status = _COULD_NOT_RUN
            raise


@click.command(cls=_Search, context_settings={"allow_interspersed_args": False})
@click.argument("program", metavar="-- COMMAND...", nargs=-1, required=True)
@click.option(
    "--check",
    metavar="CMD",
    required=True,
    help="A shell line, run in each crashed folder, that fails if the files are not as promised.",
)
@click.option("--setup", metavar="CMD", help="A shell line run first. What it makes is durable.")
@click.option(
    "--like",
    type=click.Choice(MODELLED_FILE_SYSTEMS),
    help="Leave only what this file system can, not all that POSIX allows.",
)
@click.option(
    "--states",
    type=click.IntRange(1, 10**9),
    default=1000,
    show_default=True,
    metavar="N",
    help="Try at most this many states.",
)
@click.option(
    "--max-time",
    metavar="TIME",
    default="5m",
    show_default=True,
    help="Start no check once the search has taken this long.",
)
@click.option(
    "--timeout",
    metavar="TIME",
    help="When a check has hung.  [default: 10 times the slowest that passed, and at least 10s]",
)
@click.option(
    "--jobs",
    type=click.IntRange(1, 256),
    metavar="N",
    help=f"Checks to run at once.  [default: one for each core, up to {_MOST_JOBS_UNASKED}]",
)
@click.option("--seed", type=int, default=0, metavar="N", help="Seed of the search.")
@click.option("--keep", metavar="DIR", help="Save a state for each failure in this new folder.")
@over_options
@json_option
def crash(
    program: tuple[str, ...],
    max_time: str,
    timeout: str | None,
    jobs: int | None,
    over: tuple[str, ...],
    as_json: bool,
    **options: Any,
) -> None:
    """Run COMMAND once, then run a check on the states that a power cut could have left.

    With --over DIR, the set-up, COMMAND and the check run where you are, and each check sees its
    state at DIR. Without it they run in a new folder, and $OLDPWD is the one that you are in. For
    the check, $GEMDISK_OUTPUT names a file with what COMMAND had printed on stdout before the cut.

    The exit status is 1 if a check fails or hangs, and 2 if nothing could be checked.
    """
    try:
        if not options["check"].strip():
            raise GemdiskError("--check is empty, and would pass anything; give a shell line")
        plan = Plan(
            command=program,
            max_seconds=_seconds(max_time, "--max-time"),
            timeout=None if timeout is None else _seconds(timeout, "--timeout"),
            jobs=jobs or min(len(os.sched_getaffinity(0)), _MOST_JOBS_UNASKED),
            over=_one_folder(over),
            **options,
        )
        say_opening_line(recording_settings(plan.over, plan.no_namespace))
        outcome = run_trial(plan, progress("Checking states"))
    except GemdiskError as error:
        for warning in getattr(error, "__notes__", ()):
            warn(warning)
        error.exit_status = _COULD_NOT_RUN
        raise
    except (OSError, MemoryError) as error:
        problem = GemdiskError(
            f"cannot build a state: {error}; check the room and the rights in $TMPDIR and --keep"
            if isinstance(error, OSError)
            else f"memory ran out while states were built; {WITH_LESS_MEMORY}"
        )
        problem.exit_status = _COULD_NOT_RUN
        raise problem from None
    for warning in dict.fromkeys(outcome.warnings):
        warn(warning)
    if as_json:
        print_json(asdict(outcome, dict_factory=lambda it: {k: v for k, v in it if k != "marks"}))
    else:
        _print_outcome(outcome)
    sys.exit(1 if outcome.failures else 0)


@click.command()
@click.argument("state", metavar="FILE")
@click.argument("folder", metavar="DIR")
@click.option(
    "--over", metavar="COPY", help="A copy of the folder that the state rests on, to use instead."
)
def rebuild(state: str, folder: str, over: str | None) -> None:
    """Build, in the new folder DIR, a state that 'gemdisk crash --keep' saved in FILE."""
    output = keeping.rebuild(state, folder, over)
    say(f"The state is in {folder}. Run the check there with GEMDISK_OUTPUT={output}")


def _one_folder(over: tuple[str, ...]) -> str | None:
    folder, further, _ = parse_over(over, ())
    if further:
        raise GemdiskError(
            "'gemdisk crash' cuts one disk, and times nothing; "
            "give one --over DIR that holds all the data, with no =DISK"
        )
    return folder


def _seconds(text: str, option: str) -> float:
    """A bare number is seconds."""
    bare = text.strip().replace(".", "", 1).isdigit()
    seconds = parse_duration(f"{text}s" if bare else text, option) / 1e9
    if not 0 < seconds <= 14 * 86400:
        raise GemdiskError(f"{option}: give a time above zero and within 14 days, such as 30s")
    return seconds


def _print_outcome(outcome: Outcome) -> None:
    for number, failure in enumerate(outcome.failures, start=1):
        _print_failure(number, failure)
    verdict = "none failed"
    if outcome.failures:
        verdict = (
            f"{outcome.failing_states:,} failed, from {counted(len(outcome.failures), 'cause')}"
        )
    say(
        f"Checked {counted(outcome.states, 'state')} under the {outcome.rules} rules "
        f"in {outcome.seconds:.1f} s: {verdict}."
    )
    if outcome.exhaustive:
        say("Those are all the states that the rules allow for this one run.")
    else:
        say(
            f"This is a sample, not a proof. It reached {outcome.cuts_reached:,} of "
            f"{counted(outcome.cuts, 'place')} for a cut, and was ended by {outcome.stopped_by}."
        )
    if outcome.failures and not outcome.failures[0].kept:
        say("Add --keep DIR to save the failing states.")


def _print_failure(number: int, failure: Failure) -> None:
    say(f"Failure {number}, in {counted(failure.states, 'state')}: {failure.cause}.")
    for lost in failure.lost[1:_LINES_SHOWN]:
        say(f"  Also, {lost.what}.")
    if len(failure.lost) > _LINES_SHOWN:
        say(f"  {len(failure.lost) - _LINES_SHOWN:,} more losses are listed by --json.")
    say(f"  The cut came {failure.cut}.")
    if failure.printed:
        say(f"  The command had last printed: {failure.printed}")
    say("  The check hung." if failure.hung else f"  The check ended with {failure.check_status}.")
    for line in failure.check_output.splitlines()[-_LINES_SHOWN:]:
        say(f"    | {line}")
    say(f"  {failure.advice}")
    if failure.kept:
        say(f"  The state is in {failure.kept}. To build it again: {failure.rebuild}")
    say("")
