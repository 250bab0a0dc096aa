"""``mount`` and ``attach``, which leave a disk running, and ``umount`` and ``detach``."""

from typing import Any

import click

from gemdisk.cli.live.options import device_options, mount_options, over_option
from gemdisk.cli.options import as_arguments, engine_options, json_option, output_options
from gemdisk.cli.output import print_json, say, warn
from gemdisk.cli.signals import last_step
from gemdisk.cli.summaries import print_summary
from gemdisk.link.post_mortem import PostMortem
from gemdisk.link.sessions import find_session
from gemdisk.options.live import live_settings
from gemdisk.session.launch import Launched
from gemdisk.session.over import hidden_things
from gemdisk.session.release import release

take_away_option = click.option(
    "--force", is_flag=True, help="Take the disk away even from programs that are using it."
)


@click.command()
@click.argument("folder", metavar="DIR")
@engine_options
@over_option
@mount_options
@output_options
def mount(folder: str, **options: Any) -> None:
    """Mount an emulated disk on DIR, and return once it is ready. 'gemdisk umount' ends it.

    With --over FOLDER it starts with FOLDER's files. Changes go to a layer, which ends with it.
    """
    _start(options, folder)


@click.command()
@click.argument("folder", metavar="DIR")
@take_away_option
@json_option
def umount(folder: str, force: bool, as_json: bool) -> None:
    """Unmount DIR, finish its trace and store, and print a summary."""
    _end(folder, force, as_json)


@click.command()
@engine_options
@device_options
@output_options
def attach(**options: Any) -> None:
    """Offer an emulated disk as a block device, and print its path. Needs root.

    A PATH store is a sparse raw image. 'gemdisk detach' ends it.
    """
    _start(options, None)


@click.command()
@click.argument("device")
@take_away_option
@json_option
def detach(device: str, force: bool, as_json: bool) -> None:
    """Release DEVICE, finish its trace and image, and print a summary."""
    _end(device, force, as_json)


def _start(options: dict[str, Any], folder: str | None) -> None:
    """A mount on `folder`, or else a block device, whose path is printed."""
    live = live_settings(as_arguments(options), block=folder is None)
    hidden = hidden_things(live)
    with last_step():  # so a signal leaves either no disk, or a disk and a status of 0
        launched = Launched(live, folder)
        launched.detach()
        for warning in launched.warnings + hidden:
            warn(warning)
        if live.over:
            say(f"gemdisk: {live.over} stays as it is; changes end with the mount", stderr=True)
        further = {session.disk_name: session.files for session in launched.sessions[1:]}
        if options["as_json"]:
            facts = {"target": launched.path, "pid": launched.session.ask("status")["pid"]}
            print_json(facts | ({"mounts": further} if further else {}))
        elif folder is None:
            say(launched.path)
        else:
            for name, place in further.items():
                say(f"{name} is on {place}")


def _end(target: str, force: bool, as_json: bool) -> None:
    session = find_session(target)
    post_mortem = PostMortem.load(session.log)
    with last_step():
        summary = release(session, force=force)
    if summary is not None:
        print_summary(summary, as_json)
        return
    warn(f"the daemon of {target} had died: it {post_mortem.cause()}. What it left is released")
    if as_json:
        print_json(None)
