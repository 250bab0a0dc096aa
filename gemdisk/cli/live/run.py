import sys
from typing import Any

import click

from gemdisk.cli.live.options import say_opening_line, single_run_options
from gemdisk.cli.options import as_arguments, engine_options, force_option, trace_option
from gemdisk.cli.signals import last_step
from gemdisk.cli.summaries import print_summary
from gemdisk.core.summary import Summary
from gemdisk.options.defaults import DEFAULT_SCHEDULER
from gemdisk.options.live import live_settings
from gemdisk.session.running import run_command

_COSTLY_IDLE_SHARE = 0.1
_LEAST_IDLE_NS = 100_000_000


@click.command("run", context_settings={"allow_interspersed_args": False})
@click.argument("program", metavar="-- COMMAND...", nargs=-1, required=True)
@engine_options
@single_run_options
@trace_option
@force_option
@click.option(
    "--json",
    "as_json",
    is_flag=True,
    help="Print the summary as JSON on stdout, and send COMMAND's output to stderr.",
)
def command(program: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Mount an emulated disk, run COMMAND inside it, unmount, and print a summary on stderr.

    With --over DIR, COMMAND runs in your working folder, and finds DIR's files on the disk.
    Without, it runs in an empty mount, and $OLDPWD is the folder that you are in. Either way the
    disk is at $GEMDISK_MOUNT. The exit status is COMMAND's.
    """
    live = live_settings(as_arguments(options), keep_created=True)
    say_opening_line(live)
    with last_step():
        status, summary = run_command(program, live, stdout_to_stderr=as_json)
    if options["scheduler"] is None:
        summary.warnings.extend(_cost_of_idling(summary))
    try:
        if as_json or sys.stderr is not None:
            print_summary(summary, as_json, stderr=True)
    except (OSError, SystemExit):  # rich exits on a broken pipe
        if as_json and not status:
            raise
    sys.exit(status)


def _cost_of_idling(summary: Summary) -> list[str]:
    idle_ns = summary.scheduler_idle_ns or 0
    elapsed_ns = summary.delivery.virtual_ns if summary.delivery else summary.duration_ns
    if idle_ns <= max(_COSTLY_IDLE_SHARE * elapsed_ns, _LEAST_IDLE_NS):
        return []
    return [
        f"{DEFAULT_SCHEDULER}, the default scheduler, left the drive idle for "
        f"{idle_ns / elapsed_ns:.0%} of the run while a program waited; "
        "--scheduler auto gives the one that Linux would use"
    ]
