"""``crash``, and ``rebuild`` for the states that it keeps."""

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
from gemdisk.crashes import keeping
from gemdisk.crashes.capture import WITH_LESS_MEMORY, recording_settings
from gemdisk.crashes.explaining import Failure
from gemdisk.crashes.trial import Outcome, Plan, run_trial
from gemdisk.options.defaults import MODELLED_FILE_SYSTEMS


@click.command(cls=searching.SearchCommand, context_settings={"allow_interspersed_args": False})
@click.argument("program", metavar="-- COMMAND...", nargs=-1, required=True)
@click.option(
    "--check",
    metavar="CMD",
    required=True,
    help="A shell line, run in each crashed folder, that fails if the files are not as promised.",
)
@searching.setup_option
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
@searching.max_time_option
@click.option(
    "--timeout",
    metavar="TIME",
    help="When a check has hung.  [default: 10 times the slowest that passed, and at least 10s]",
)
@searching.jobs_option
@searching.seed_option
@click.option("--keep", metavar="DIR", help="Save a state for each failure in this new folder.")
@over_options
@json_option
def crash(program: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Run COMMAND once, then run a check on the states that a power cut could have left.

    With --over DIR, the set-up, COMMAND and the check run where you are, and each check sees its
    state at DIR. Without it they run in a new folder, and $OLDPWD is the one that you are in. For
    the check, $GEMDISK_OUTPUT names a file with what COMMAND had printed on stdout before the cut.

    The exit status is 1 if a check fails or hangs, and 2 if nothing could be checked.
    """
    with searching.could_not_run("build a state", WITH_LESS_MEMORY):
        plan = Plan(command=program, **searching.plan_fields("crash", options))
        say_opening_line(recording_settings(plan.over, plan.no_namespace))
        outcome = run_trial(plan, progress("Checking states"))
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
    for lost in failure.lost[1:LINES_SHOWN]:
        say(f"  Also, {lost.what}.")
    if len(failure.lost) > LINES_SHOWN:
        say(f"  {len(failure.lost) - LINES_SHOWN:,} more losses are listed by --json.")
    say(f"  The cut came {failure.cut}.")
    if failure.printed:
        say(f"  The command had last printed: {failure.printed}")
    say("  The check hung." if failure.hung else f"  The check ended with {failure.check_status}.")
    for line in failure.check_output.splitlines()[-LINES_SHOWN:]:
        say(f"    | {line}")
    say(f"  {failure.advice}")
    if failure.kept:
        say(f"  The state is in {failure.kept}. To build it again: {failure.rebuild}")
    say("")
