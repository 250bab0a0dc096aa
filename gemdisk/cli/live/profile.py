"""``gemdisk profile``: how long a command takes on a disk, why, and what would help."""

import sys
from typing import Any

import click

from gemdisk.cli.live.options import over_options, say_opening_line
from gemdisk.cli.live.profile_text import print_profile
from gemdisk.cli.options import (
    app_options,
    as_arguments,
    disk_option,
    fault_option,
    force_option,
    json_option,
)
from gemdisk.cli.output import print_json, say, warn
from gemdisk.errors import GemdiskError
from gemdisk.options.defaults import MODELLED_FILE_SYSTEMS, TIME_MODES
from gemdisk.profiling.study import MOST_SEEDS, Study

UNMET_STATUS = 3

metric_option = click.option(
    "--metric",
    "metrics",
    metavar="NAME=REGEX",
    multiple=True,
    help="Take a figure from COMMAND's output, as in 'tps=tps = ([0-9.]+)'. Repeatable.",
)


@click.command("profile", context_settings={"allow_interspersed_args": False})
@click.argument("program", metavar="-- COMMAND...", nargs=-1, required=True)
@disk_option
@click.option("--disks", metavar="LIST", help="Run on each of these, such as aws-gp3,ssd-sata.")
@click.option("--what-if", is_flag=True, help="Run again with each likely remedy, and rank them.")
@metric_option
@click.option(
    "--need",
    "needs",
    metavar="COND",
    multiple=True,
    help="Name the cheapest disk that meets, say, 'tps>500' or 'elapsed<10s', "
    f"or exit with status {UNMET_STATUS}. Repeatable.",
)
@click.option(
    "--seeds",
    type=click.IntRange(1, MOST_SEEDS),
    metavar="N",
    default=1,
    help="Run each with N seeds, to tell a lead from chance.",
)
@click.option("--html", metavar="FILE", help="Write the profile with charts, as one page.")
@force_option
@json_option
@over_options
@click.option("--cache", metavar="SIZE", help="The size of the page cache, such as 256MiB.")
@click.option(
    "--scheduler",
    metavar="NAME[:KEY=VALUE,...]",
    help="See 'gemdisk schedulers'.  [default: auto, which is Linux's choice for the drive]",
)
@click.option(
    "--like",
    type=click.Choice(MODELLED_FILE_SYSTEMS),
    help="The file system whose timing is modelled.  [default: ext4]",
)
@click.option(
    "--time",
    type=click.Choice(TIME_MODES),
    help="'fast' skips the waiting, and 'steal' sits through it.  [default: fast]",
)
@click.option(
    "--mount",
    "mounts",
    metavar="NAME=DISK",
    multiple=True,
    help="Add an empty disk, at $GEMDISK_MOUNT_NAME. Repeatable.",
)
@click.option("--size", metavar="SIZE", help="Use only this much of the drive, such as 20GiB.")
@click.option("--allow-other", is_flag=True, help="Let other users in, under the file modes.")
@app_options
@fault_option
@click.option(
    "--queue-depth",
    type=click.IntRange(min=1),
    metavar="N",
    help="Keep at most N requests in the drive.",
)
@click.option("--seed", type=int, metavar="N", help="Seed of every random choice.")
def command(
    program: tuple[str, ...], html: str | None, force: bool, as_json: bool, **options: Any
) -> None:
    """Say how long COMMAND takes on a disk, where it waits, why, and what would help.

    \b
    gemdisk profile -- make
    gemdisk profile --disk aws-gp3 --what-if -- ./load.sh
    gemdisk profile --disks aws-gp2,aws-gp3 --need 'elapsed<60s' -- ./load.sh

    COMMAND runs in your working folder, whose files are put on the disk with a cold cache. The
    folder itself stays unchanged. COMMAND's own output goes to stderr.
    """
    study = Study(program, as_arguments(options))
    page = None
    if html is not None:
        from gemdisk.profiling.page import ProfilePage

        page = ProfilePage(html, [live.settings.disk for live in study.lives], force=force)
    say_opening_line(study.lives[0])
    profile = study.run(lambda line: say(line, stderr=True))
    if as_json:
        print_json(profile.to_dict())
    else:
        print_profile(profile, has_tried=options["what_if"])
    for warning in profile.warnings():
        warn(warning)
    if page:
        page.write(profile)
        say(f"Wrote {html}", stderr=True)
    if profile.needs and any(run.withheld for run in profile.runs):
        raise GemdiskError("--need was not judged, since the verdict is withheld")
    if profile.needs and profile.choice is None:
        sys.exit(UNMET_STATUS)
