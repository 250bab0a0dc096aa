"""Checksums of what a run reads and is not sent along with it: traces, plugins and our own code."""

import hashlib
import importlib.util
from functools import cache
from pathlib import Path

import disk_models
import gemdisk
import schedulers
from gemdisk.errors import GemdiskError


def digest(source: str) -> str:
    """The checksum of the file at an absolute path, or of the module of a plugin ``GROUP:NAME``."""
    path = source if source.startswith("/") else _plugin_file(source)
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise GemdiskError(
            f"cannot read {path}: {error.strerror}; a trace or plugin must be at this path "
            "on every worker"
        ) from None


@cache
def release() -> str:
    """The version and a checksum of the code, since several releases can share a version."""
    total = hashlib.sha256()
    for package in (disk_models, gemdisk, schedulers):
        folder = Path(package.__path__[0])
        for path in sorted([*folder.rglob("[!.]*.py"), *folder.glob("presets/[!.]*.toml")]):
            total.update(hashlib.sha256(path.read_bytes()).digest())
    return f"{gemdisk.__version__}+{total.hexdigest()[:16]}"


def _plugin_file(source: str) -> str:
    from importlib.metadata import entry_points

    group, _, name = source.partition(":")
    for entry in entry_points(group=group, name=name):
        spec = importlib.util.find_spec(entry.module)
        if spec and spec.origin:
            return spec.origin
    raise GemdiskError(f"the plugin {name} is not installed; install it on every worker")
