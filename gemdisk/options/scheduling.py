"""The scheduler that ``NAME[:key=value,...]`` names, and what it could not do for its user."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from gemdisk.core.applications import Application
from gemdisk.core.engine import Engine
from gemdisk.core.tally import Totals
from gemdisk.core.units import SECTOR_BYTES, parse_duration, parse_number, parse_pairs, parse_size
from gemdisk.errors import GemdiskError, suggest
from schedulers import catalog
from schedulers.base import Device, Parameter, Scheduler

_FLAGS = dict.fromkeys(("1", "on", "true", "yes"), True) | dict.fromkeys(
    ("0", "off", "false", "no"), False
)
_SETS = {"linux": catalog.LINUX}  # names that stand for several in a list
# For each setting of an application: what it is called, and some schedulers that honour it.
_HONOURED_BY = {
    "weight": ("weights and I/O priority levels", "bfq, linux-bfq or cfq"),
    "class": ("service classes", "bfq, linux-bfq, mq-deadline or cfq"),
    "deadline": ("deadlines", "edf, scan-edf, pclock or nested-qos"),
    "max_budget": ("maximum budgets", "bfq"),
    "reservation": ("reservations", "pclock or nested-qos"),
    "agreement": ("agreements", "nested-qos or pclock"),
}


def open_scheduler(spec: str, device: Device) -> Scheduler:
    name, pairs = _split(spec)
    if name.lower() == catalog.AUTO:
        name = catalog.linux_default(device)
        if pairs:
            raise GemdiskError(f"scheduler auto takes no parameters; here, write {name}:{pairs}")
    cls = find_scheduler(name)
    where = f"scheduler {name}"
    known = {parameter.name: parameter for parameter in cls.parameters}
    values = {}
    for key, text in parse_pairs(pairs, where).items():
        if key not in known:
            hint = suggest(key, known) if known else "it takes none"
            raise GemdiskError(f"{where}: unknown parameter {key!r}; {hint}")
        values[key] = _parse_value(known[key], text, f"{where}: {key}")
    try:
        return catalog.create(cls, device, **values)
    except ValueError as error:
        raise GemdiskError(f"{where}: {error}") from None


def find_scheduler(name: str) -> type[Scheduler]:
    """A built-in scheduler, a ``.py`` file's, or an installed one."""
    if name.lower() in catalog.NAMES:
        return catalog.scheduler_class(name.lower())
    if name.lower() == catalog.AUTO:
        raise GemdiskError(
            "auto is what Linux would choose for the drive: none for NVMe drives and cloud "
            "volumes, and mq-deadline for the rest; name one of those"
        )
    from gemdisk.options.plugins import SCHEDULER_GROUP, find_scheduler_plugin, installed_names

    cls = find_scheduler_plugin(name)
    if cls is None:
        known = [*catalog.NAMES, catalog.AUTO, *installed_names(SCHEDULER_GROUP)]
        raise GemdiskError(f"unknown scheduler {name!r}; {suggest(name, known)}")
    return cls


def resolve_scheduler(spec: str, base: Path) -> str:
    """The same scheduler, with a file's path made absolute from the folder `base`."""
    name, pairs = _split(spec)
    if not name.lower().endswith(".py"):
        return spec
    return str((base / os.path.expanduser(name)).absolute()) + (f":{pairs}" if pairs else "")


def ignored_settings(spec: str, scheduler: Scheduler, apps: Iterable[Application]) -> list[str]:
    """A warning for each kind of setting that some application has and the scheduler ignores."""
    given = {name for app in apps for name in app.unusual_settings()}
    return [
        f"scheduler {spec} ignores {called}; use {others} if they should count"
        for name, (called, others) in _HONOURED_BY.items()
        if name in given and not scheduler.honours_setting(name)
    ]


def powerless_weights(engine: Engine, totals: Sequence[Totals]) -> list[str]:
    """A warning if the drive's own queue took every request, and left the scheduler no choice."""
    if (
        len({each.app.weight for each in totals}) < 2
        or engine.most_in_flight < 2
        or any(each.queue_ns for each in totals)
        or not engine.scheduler.honours_setting("weight")
    ):
        return []
    return [
        "the weights had no effect, since the drive took every request as it came; "
        "lower --queue-depth to leave the scheduler a choice"
    ]


def _split(spec: str) -> tuple[str, str]:
    """The name and the settings. A file's path may have colons of its own."""
    file = re.fullmatch(r"(.*?\.py)\s*(?::(.*))?", spec, re.IGNORECASE | re.DOTALL)
    name, pairs = file.groups("") if file else spec.partition(":")[::2]
    return name.strip(), pairs


def split_scheduler_list(text: str) -> list[str]:
    """``bfq:max_budget=4096,t_wait=4ms,fifo`` as two specs: a bare pair continues the last."""
    specs: list[str] = []
    for item in filter(None, map(str.strip, text.split(","))):
        if specs and "=" in item and ":" not in item:
            specs[-1] += ("," if ":" in specs[-1] else ":") + item
        else:
            specs.append(item)
    return [name for spec in specs for name in _SETS.get(spec.lower(), [spec])]


def _parse_value(parameter: Parameter, text: str, where: str) -> int | float | str:
    if parameter.kind in ("flag", "choice"):
        allowed = _FLAGS if parameter.kind == "flag" else parameter.choices
        if text.lower() not in allowed:
            raise GemdiskError(f"{where}: unknown value {text!r}; {suggest(text, allowed)}")
        return _FLAGS[text.lower()] if parameter.kind == "flag" else text.lower()
    amount: str | int = text
    if parameter.kind == "duration":
        amount = parse_duration(text + parameter.unit * text.isdigit(), where)
    elif parameter.kind == "sectors" and text[-1:].isalpha():
        amount = parse_size(text, where) // SECTOR_BYTES
    number = parse_number(amount, where, parameter.minimum, parameter.maximum)
    if parameter.kind == "number":
        return number
    if not number.is_integer():
        raise GemdiskError(f"{where}: {text!r} is not a whole number")
    return int(number)
