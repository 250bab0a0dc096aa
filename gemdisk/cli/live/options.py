"""Options of the commands that start a live disk."""

import click

from gemdisk.cli.options import combine, like_options
from gemdisk.cli.output import say, warn
from gemdisk.errors import GemdiskError
from gemdisk.options.defaults import FILE_SYSTEMS, GROUPINGS, TIME_MODES
from gemdisk.options.live import LiveSettings

device_options = combine(
    click.option(
        "--store",
        metavar="memory|none|PATH",
        default="memory",
        show_default=True,
        help="Where the bytes are kept; 'none' keeps only the timing.",
    ),
    click.option(
        "--time",
        type=click.Choice(TIME_MODES),
        default="real",
        show_default=True,
        help="'steal' hides our overhead from the program's clock; 'fast' also skips waiting.",
    ),
    click.option(
        "--group-by",
        type=click.Choice(GROUPINGS),
        default="process",
        show_default=True,
        help="What counts as one application.",
    ),
    click.option("--size", metavar="SIZE", help="Use only this much of the drive, such as 20GiB."),
    click.option(
        "--power-cuts",
        is_flag=True,
        help="Let a power cut destroy what is not durable, even in a PATH store.",
    ),
)
mount_options = combine(
    device_options,
    click.option(
        "--mount",
        "mounts",
        metavar="NAME=DISK",
        multiple=True,
        help="Add a disk on the same clock, at $GEMDISK_MOUNT_NAME. Repeatable.",
    ),
    like_options,
    click.option(
        "--placement",
        metavar="RULES",
        default="packed",
        show_default=True,
        help="Where files go: packed, spread, fragmented[:SIZE], NAME=OFFSET, or a list of these.",
    ),
    click.option("--strict", is_flag=True, help="Send every read and write to the drive."),
    click.option("--allow-other", is_flag=True, help="Let other users in, under the file modes."),
)


def _refuse_keeping(context: click.Context, _: click.Parameter, given: bool) -> None:
    if given:
        raise GemdiskError(
            f"'gemdisk {context.info_name}' repeats COMMAND or damages its data, and every run "
            "must start from the same files; leave out --keep-changes, which is for 'gemdisk run'"
        )


def say_opening_line(live: LiveSettings) -> None:
    """Call it once, before the first run of COMMAND."""
    if live.over:
        from gemdisk.session import over

        say(f"gemdisk: {over.opening_line(over.with_way_chosen(live))}", stderr=True)
        for warning in over.hidden_things(live):
            warn(warning)


over_option = click.option(
    "--over",
    metavar="DIR[=DISK]",
    multiple=True,
    help="Put DIR's files on the disk, and leave DIR unchanged. "
    "Repeat with =DISK to put a subfolder on another.",
)
_no_namespace_option = click.option(
    "--no-namespace",
    is_flag=True,
    help="With --over, mount on DIR itself, as ssh and set-user-id programs need.",
)
_fs_option = click.option(
    "--fs",
    type=click.Choice(FILE_SYSTEMS),
    help="Use this real file system on a block device. Needs root.",
)
# These two sets are for commands that repeat COMMAND or damage its data.
over_options = combine(
    over_option,
    _no_namespace_option,
    click.option(
        "--keep-changes", is_flag=True, hidden=True, expose_value=False, callback=_refuse_keeping
    ),
)
live_options = combine(over_options, mount_options, _fs_option)
single_run_options = combine(
    over_option,
    _no_namespace_option,
    click.option("--keep-changes", is_flag=True, help="With --over, write through to DIR."),
    mount_options,
    _fs_option,
)
