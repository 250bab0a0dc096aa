"""What `interface.txt` leaves out still exists: constructors, attributes, choices and file keys.

Run this file as a script to record new ones.
"""

import inspect
from pathlib import Path

import click

import disk_models
import gemdisk
import gemdisk.summary
import schedulers
from disk_models.diskfile import spec_class
from disk_models.schema import describe_keys
from gemdisk.cli.main import cli
from schedulers import catalog

RECORD = Path(__file__).with_name("details.txt")
FIRST = Path(__file__).with_name("version-1")
DRIVES = ("rotating", "ssd", "shingled", "volume", "measured", "constant")
ARRAYS = ("stripe", "mirror", "concat", "raid5", "raid6")


def of_classes():
    yield from (f"gemdisk.summary.{name}" for name in gemdisk.summary.__all__)
    for package in (schedulers, disk_models):
        for name in package.__all__:
            thing, label = getattr(package, name), f"{package.__name__}.{name}"
            if not inspect.isclass(thing):
                continue
            if getattr(thing, "_is_protocol", False):
                yield from (f"{label}.{key}" for key in inspect.get_annotations(thing))
            else:
                arguments = enumerate(inspect.signature(thing).parameters)
                yield from (f"{label}({place}: {key})" for place, key in arguments)


def of_command(label, command):
    arguments = [one for one in command.params if isinstance(one, click.Argument)]
    yield from (f"{label} argument {place}" for place in range(len(arguments)))
    for option in command.params:
        if isinstance(option, click.Option):
            flag = max(option.opts, key=len)
            yield f"{label} {flag}" + ("" if option.is_flag else " VALUE")
            yield from (f"{label} {opposite}" for opposite in option.secondary_opts)
            yield from (f"{label} {flag}={one}" for one in getattr(option.type, "choices", ()))


def details():
    yield from of_classes()
    yield from of_command("gemdisk", cli)
    context = click.Context(cli)
    for name in cli.list_commands(context):
        yield from of_command(f"command {name}", cli.get_command(context, name))
    for name in catalog.NAMES:
        for parameter in catalog.scheduler_class(name).parameters:
            yield from (f"scheduler {name}:{parameter.name}={one}" for one in parameter.choices)
    for kind in DRIVES + ARRAYS:
        yield from (f"disk file {kind}: {key['key']}" for key in describe_keys(spec_class(kind)))


def test_no_released_detail_has_gone():
    assert set(RECORD.read_text().splitlines()) - set(details()) == set()


def test_keys_in_any_case_and_a_disk_files_hyphens_still_open():
    summary = gemdisk.simulate(FIRST / "spellings-workload.toml")
    assert summary.settings["queue_depth"] == "2"
    assert [(app.name, app.requests) for app in summary.applications] == [("Log-Writer", 5)]


if __name__ == "__main__":
    RECORD.write_text("\n".join(sorted({*details(), *RECORD.read_text().splitlines()})) + "\n")
