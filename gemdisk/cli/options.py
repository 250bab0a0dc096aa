"""Options that several commands share."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

import click

from gemdisk.core.units import parse_pairs
from gemdisk.errors import GemdiskError
from gemdisk.options.defaults import DEFAULT_DISK, DEFAULT_SCHEDULER, MODELLED_FILE_SYSTEMS

if TYPE_CHECKING:
    from gemdisk.options.settings import AppSettings

Command = TypeVar("Command", bound=Callable[..., Any])


def combine(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
force_option = click.option("--force", is_flag=True, help="Replace output files that exist.")
trace_option = click.option("--trace", metavar="FILE", help="Write the timing trace, as CSV.")
output_options = combine(trace_option, force_option, json_option)
disk_option = click.option(
    "--disk",
    metavar="NAME|FILE",
    help=f"A preset (see 'gemdisk disks'), disk file or .diskspecs.  [default: {DEFAULT_DISK}]",
)
scheduler_option = click.option(
    "--scheduler",
    metavar="NAME[:KEY=VALUE,...]",
    help=f"See 'gemdisk schedulers'.  [default: {DEFAULT_SCHEDULER}]",
)
app_options = combine(
    click.option(
        "--weight",
        "weights",
        metavar="APP=W",
        multiple=True,
        help="The weight of an application, by name or pid. Repeatable.",
    ),
    click.option(
        "--app",
        "apps",
        metavar="APP:KEY=VALUE,...",
        multiple=True,
        help="Its weight, deadline, reservation, agreement, class or max_budget, "
        "or a limit: riops, wiops, rbps or wbps. Repeatable.",
    ),
)
fault_option = click.option(
    "--fault",
    "faults",
    metavar="KIND:KEY=VALUE,...",
    multiple=True,
    help="Inject a fault: delay, stall, error, full, damage, short or cut. Repeatable.",
)
like_options = combine(
    click.option(
        "--like",
        type=click.Choice(MODELLED_FILE_SYSTEMS),
        help="Take the time that this file system would: its journal, layout and page cache.",
    ),
    click.option(
        "--cache",
        metavar="SIZE",
        help="With --like, the size of the page cache, such as 256MiB.",
    ),
)
engine_options = combine(
    disk_option,
    scheduler_option,
    app_options,
    fault_option,
    click.option(
        "--queue-depth",
        type=click.IntRange(min=1),
        metavar="N",
        help="Keep at most N requests in the drive; 1 turns its own reordering off.",
    ),
    click.option("--seed", type=int, metavar="N", help="Seed of every random choice."),
)


def parse_app_options(weights: Iterable[str], apps: Iterable[str]) -> "AppSettings":
    from gemdisk.options.settings import merge_app_settings

    table: AppSettings = {}
    for item in apps:
        name, _, pairs = item.rpartition(":")
        if not name:
            raise GemdiskError(f"--app {item}: write APP:KEY=VALUE, such as db:deadline=20ms")
        table.setdefault(name, {}).update(parse_pairs(pairs, f"--app {name}"))
    for item in weights:
        name, _, weight = item.rpartition("=")
        if not name:
            raise GemdiskError(f"--weight {item}: write APP=WEIGHT, such as dd=2")
        table.setdefault(name, {})["weight"] = weight
    return merge_app_settings(None, table)


def as_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """A command's options in the form in which the API takes them."""
    apps = parse_app_options(options["weights"], options["apps"])
    return options | {"weights": None, "apps": apps}
