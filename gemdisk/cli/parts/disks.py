"""``gemdisk disks``: the presets and their parameters, listed from their files and the code."""

import json
from typing import Any

import click

from disk_models.diskfile import preset_names, spec_class, split_spec
from disk_models.schema import describe_keys
from disk_models.volume.attached import volumes_of
from disk_models.volume.drive import Volume
from disk_models.volume.limit import Limits
from gemdisk.cli import output
from gemdisk.cli.options import json_option
from gemdisk.core.units import SECTOR_BYTES, format_duration, format_size
from gemdisk.options.disks import disk_file_text, load_disk
from gemdisk.options.plugins import DISK_GROUP, installed_names
from gemdisk.options.volumes import has_estimated_latency, price_of

_WIDEST_VALUE = 40


@click.command()
@click.argument("name", required=False)
@click.option("--toml", is_flag=True, help="Print NAME as a disk file, to start your own from.")
@json_option
def command(name: str | None, toml: bool, as_json: bool) -> None:
    """List the disk presets, or every key of NAME, which is anything that --disk takes."""
    if toml and (as_json or name is None):
        raise click.UsageError("--toml needs a NAME, and does not go with --json")
    if name is None:
        _list_all(as_json)
    elif toml:
        click.echo(disk_file_text(name), nl=False)
    elif as_json:
        output.print_json(_describe(name))
    else:
        _explain(_describe(name))


def _list_all(as_json: bool) -> None:
    disks = [_describe(name) for name in preset_names()]
    # A plugin is not built here: it may need settings.
    plugins = [{"name": name, "kind": "plugin"} for name in installed_names(DISK_GROUP)]
    if as_json:
        output.print_json(disks + plugins)
        return
    rows = [
        (
            disk["name"],
            disk["description"],
            format_size(disk["capacity_bytes"]),
            str(disk["queue_depth"]),
            "" if disk["monthly_usd"] is None else f"${disk['monthly_usd']:,.2f}",
        )
        for disk in disks
    ] + [(plugin["name"], "Installed plugin", "", "", "") for plugin in plugins]
    headers = ("disk", "description", "capacity", "queue", "a month")
    output.print_table(headers, rows, text_columns=2)
    output.say("", stderr=True)
    output.say("'gemdisk disks NAME' lists its keys; set one with NAME:KEY=VALUE.", stderr=True)


def _describe(spec: str) -> dict[str, Any]:
    disk, loader = load_disk(spec)
    for note in loader.notes:
        output.warn(note)
    table = loader.table
    is_disksim = split_spec(spec)[0].lower().endswith(".diskspecs")
    kind = table.get("kind", "disksim" if is_disksim else "plugin").strip().lower()
    keys = describe_keys(spec_class(kind)) if table else []
    machine = next((volume.machine for volume in volumes_of(disk)), None)
    price = price_of(disk)
    return {
        "name": spec,
        "kind": kind,
        "description": table.get("description", ""),
        "capacity_bytes": disk.capacity * SECTOR_BYTES,
        "queue_depth": disk.queue_depth,
        "rotational": disk.rotational,
        "members": disk.members,
        "limits": _limits(disk.limits) if isinstance(disk, Volume) else [],
        "machine_limits": _limits(machine.limits) if machine else [],
        "estimated_latency": has_estimated_latency(disk),
        "monthly_usd": price.monthly_usd if price else None,
        "price_date": price.date if price else "",
        "parameters": [key | {"value": _value(table, key)} for key in keys],
    }


def _value(table: dict[str, Any], key: dict[str, Any]) -> Any:
    *outer, name = key["key"].split(".")
    for part in outer:
        table = table.get(part, {})
    return table.get(name, key["default"])


def _limits(limits: Limits) -> list[dict[str, Any]]:
    """What the provider's rules come to at this size."""
    return [
        {
            "unit": unit,
            "baseline": limit.baseline * scale,
            "burst": limit.burst * scale,
            "burst_ns": limit.credits
            and round(1e9 * limit.credits / (limit.burst - limit.baseline)),
        }
        for limit, unit, scale in (
            (limits.requests, "IOPS", 1.0),
            (limits.sectors, "MB/s", SECTOR_BYTES / 1e6),
        )
        if limit is not None
    ]


def _explain(disk: dict[str, Any]) -> None:
    output.say(f"{disk['name']}: {disk['description']}" if disk["description"] else disk["name"])
    size = format_size(disk["capacity_bytes"])
    output.say(f"{disk['kind']}, {size}, queue depth {disk['queue_depth']}")
    for key, title in (("limits", "Limit on reads"), ("machine_limits", "The machine's limit")):
        for limit in disk[key]:
            line = f"{title}: {limit['baseline']:,.6g} {limit['unit']}"
            if limit["burst_ns"]:
                length = format_duration(limit["burst_ns"])
                line += f", or {limit['burst']:,.6g} for {length} on full credits"
            output.say(line)
    if disk["monthly_usd"] is not None:
        listed = f", the list price as read in {disk['price_date']}" if disk["price_date"] else ""
        output.say(f"Price: ${disk['monthly_usd']:,.2f} a month{listed}")
    if disk["estimated_latency"]:
        output.say("Its latencies are estimates, which no measurement of this volume supports.")
    if disk["parameters"]:
        output.say("")
        rows = [(p["key"], _cell(p["value"]), p["help"] or p["takes"]) for p in disk["parameters"]]
        output.print_table(("key", "value", "meaning"), rows, text_columns=3)


def _cell(value: object) -> str:
    text = "" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _WIDEST_VALUE else text[: _WIDEST_VALUE - 3] + "..."
