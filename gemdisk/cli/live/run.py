import sys
from typing import Any

import click

from gemdisk.cli.live.options import single_run_options
from gemdisk.cli.options import as_arguments, engine_options, force_option, trace_option
from gemdisk.cli.signals import last_step
from gemdisk.cli.summaries import print_summary
from gemdisk.options.live import live_settings
from gemdisk.session.running import run_command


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
    with last_step():
        status, summary = run_command(program, live, stdout_to_stderr=as_json)
    try:
        if as_json or sys.stderr is not None:
            print_summary(summary, as_json, stderr=True)
    except (OSError, SystemExit):  # rich exits on a broken pipe
        if as_json and not status:
            raise
    sys.exit(status)
