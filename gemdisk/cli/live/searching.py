"""What the commands `crash` and `fail` share: their options, and their exit statuses."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from gemdisk.cli.output import warn
from gemdisk.core.units import parse_duration
from gemdisk.errors import GemdiskError
from gemdisk.options.over import parse_over

LINES_SHOWN = 6
_COULD_NOT_RUN = 2  # 1 means that the search found a failure
_MOST_JOBS_UNASKED = 8


class SearchCommand(click.Command):
    def parse_args(self, context: click.Context, arguments: list[str]) -> list[str]:
        """A refused option must not look like a failure that was found."""
        with could_not_run("read the options", ""):
            return super().parse_args(context, arguments)


@contextmanager
def could_not_run(doing: str, with_less_memory: str) -> Iterator[None]:
    """Gives any error the status which says that nothing could be checked."""
    try:
        try:
            yield
        except OSError as error:
            raise GemdiskError(
                f"cannot {doing}: {error}; check the room and the rights in $TMPDIR and --keep"
            ) from None
        except MemoryError:
            raise GemdiskError(
                f"memory ran out, so we cannot {doing}; {with_less_memory}"
            ) from None
    except GemdiskError as error:
        for warning in getattr(error, "__notes__", ()):
            warn(warning)
        error.exit_status = _COULD_NOT_RUN
        raise


setup_option = click.option(
    "--setup", metavar="CMD", help="A shell line run first. What it makes is durable."
)
max_time_option = click.option(
    "--max-time",
    metavar="TIME",
    default="5m",
    show_default=True,
    help="Start nothing new once the search has taken this long.",
)
jobs_option = click.option(
    "--jobs",
    type=click.IntRange(1, 256),
    metavar="N",
    help=f"How many to try at once.  [default: one for each core, up to {_MOST_JOBS_UNASKED}]",
)
seed_option = click.option("--seed", type=int, default=0, metavar="N", help="Seed of the search.")


def plan_fields(name: str, options: dict[str, Any]) -> dict[str, Any]:
    """The options of the command `name`, as the fields of its plan."""
    fields = dict(options)
    if fields["check"] is not None and not fields["check"].strip():
        raise GemdiskError("--check is empty, and would pass anything; give a shell line")
    fields["max_seconds"] = _seconds(fields.pop("max_time"), "--max-time")
    if fields["timeout"] is not None:
        fields["timeout"] = _seconds(fields["timeout"], "--timeout")
    fields["jobs"] = fields["jobs"] or min(len(os.sched_getaffinity(0)), _MOST_JOBS_UNASKED)
    fields["over"], further, _ = parse_over(fields["over"], ())
    if further:
        raise GemdiskError(
            f"'gemdisk {name}' uses one disk, and times nothing; "
            "give one --over DIR that holds all the data, with no =DISK"
        )
    return fields


def _seconds(text: str, option: str) -> float:
    """A bare number is seconds."""
    bare = text.strip().replace(".", "", 1).isdigit()
    seconds = parse_duration(f"{text}s" if bare else text, option) / 1e9
    if not 0 < seconds <= 14 * 86400:
        raise GemdiskError(f"{option}: give a time above zero and within 14 days, such as 30s")
    return seconds
