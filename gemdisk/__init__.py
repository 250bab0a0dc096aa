"""Run unmodified programs on an emulated disk, under the I/O scheduler of your choice."""

# Nothing more is loaded here, not even typing: until `__main__` runs, Ctrl-C prints a traceback.
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from importlib.machinery import ModuleSpec

    from gemdisk.analysis import compare
    from gemdisk.core.summary import Summary
    from gemdisk.errors import GemdiskError
    from gemdisk.profiling.api import profile
    from gemdisk.session.handle import LiveDisk, attach, mount
    from gemdisk.simulation import simulate

__version__ = "0.1.0"
__all__ = [
    "GemdiskError",
    "LiveDisk",
    "Summary",
    "attach",
    "compare",
    "mount",
    "profile",
    "simulate",
]

# Loaded on first use, so that the command line starts quickly.
_HOMES = {
    "GemdiskError": "gemdisk.errors",
    "LiveDisk": "gemdisk.session.handle",
    "Summary": "gemdisk.core.summary",
    "attach": "gemdisk.session.handle",
    "compare": "gemdisk.analysis",
    "mount": "gemdisk.session.handle",
    "profile": "gemdisk.profiling.api",
    "simulate": "gemdisk.simulation",
}


def __getattr__(name: str) -> object:
    from importlib import import_module

    if name not in _HOMES:
        raise AttributeError(f"module 'gemdisk' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


class _Finder:
    def find_spec(
        self, name: str, path: "Sequence[str] | None", _: object = None
    ) -> "ModuleSpec | None":
        ours = name.partition(".")[0] in ("gemdisk", "schedulers", "disk_models", "fuse_fs")
        if not ours or name in ("gemdisk.__main__", "gemdisk.own_packages"):
            return None
        from gemdisk.own_packages import find_spec

        return find_spec(name, path)


sys.meta_path.insert(0, _Finder())
