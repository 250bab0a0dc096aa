"""Users' own schedulers and disk models, from a Python file or an entry point.

Each class is handed out as a guarded subclass: whatever its methods raise, or return in place of
what the engine needs, becomes one message with the user's file and line.
"""

import inspect
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

from disk_models.base import DiskModel
from gemdisk.core.request import Request
from gemdisk.errors import GemdiskError, suggest
from gemdisk.files.text import read_text
from gemdisk.own_packages import HOME, own_names
from schedulers.base import Parameter, Scheduler

SCHEDULER_GROUP = "gemdisk.schedulers"
DISK_GROUP = "gemdisk.disk_models"

Base = TypeVar("Base")
# For each method: the types that it may return, and their description.
_Results = Mapping[str, tuple[tuple[type, ...], str]]

_ANYTHING = ((object,), "")
_TIME = ((int,), "whole nanoseconds, as an int")
_SCHEDULER_RESULTS: _Results = {
    "__init__": _ANYTHING,
    "add": _ANYTHING,
    "dispatch": ((Request, type(None)), "one of the queued requests, or None"),
    "wake_at": _TIME,
    "complete": _ANYTHING,
    "forget": _ANYTHING,
}
_DISK_RESULTS: _Results = {
    "__init__": _ANYTHING,
    "member_of": ((int,), "a member's index"),
    "service_ns": _TIME,
    "submit": _ANYTHING,
    "next_event": _TIME,
    "advance": ((list,), "a list of the requests that complete"),
}


def installed_names(group: str) -> list[str]:
    from importlib.metadata import entry_points

    return sorted(entry_points(group=group).names)


def find_scheduler_plugin(name: str) -> type[Scheduler] | None:
    """The scheduler in a ``.py`` file or installed under this name, or None."""
    cls = _find(name, SCHEDULER_GROUP, Scheduler)
    if cls is None:
        return None
    parameters: object = cls.parameters
    if not isinstance(parameters, tuple | list) or not all(
        isinstance(parameter, Parameter) for parameter in parameters
    ):
        raise GemdiskError(f"{name}: write parameters as a tuple: (Parameter(...),)")
    return _guarded(cls, _SCHEDULER_RESULTS)


def open_disk_plugin(name: str, settings: dict[str, Any], seed: int) -> DiskModel | None:
    """The model in a ``.py`` file or installed under this name, or None."""
    cls = _find(name, DISK_GROUP, DiskModel)
    if cls is None:
        return None
    arguments = _constructor_arguments(cls, name, settings, seed)
    disk = _guarded(cls, _DISK_RESULTS)(**arguments)
    for attribute in ("capacity", "queue_depth", "members"):
        value = getattr(disk, attribute, None)
        if type(value) is not int or value < 1:
            raise GemdiskError(
                f"{_definition(cls)}: {attribute} is {value!r}, not a positive int; "
                "call super().__init__(capacity) with a whole number of sectors"
            )
    return disk


def _constructor_arguments(
    cls: type, name: str, settings: dict[str, Any], seed: int
) -> dict[str, Any]:
    if not inspect.isfunction(cls.__init__):  # type: ignore[misc]
        return settings
    parameters = inspect.signature(cls).parameters
    named = {key: p for key, p in parameters.items() if p.kind is not p.VAR_KEYWORD}
    arguments = ({"seed": seed} if "seed" in named else {}) | settings
    for key in settings:
        if key not in named and len(named) == len(parameters):
            hint = suggest(key, named) if named else "it takes none"
            raise GemdiskError(f"disk {name}: unknown setting {key!r}; {hint}")
    for key, parameter in named.items():
        needed = parameter.default is parameter.empty and parameter.kind != parameter.VAR_POSITIONAL
        if needed and key not in arguments:
            raise GemdiskError(f"disk {name}: {key} is missing; write {name}:{key}=VALUE")
    return arguments


def _find(name: str, group: str, base: type[Base]) -> type[Base] | None:
    if name.lower().endswith(".py"):
        path = os.path.abspath(os.path.expanduser(name))
        return _only_subclass(_run_file(path, read_text(path)), base, name)
    if "/" in name or name not in installed_names(group):
        return None
    from importlib.metadata import entry_points

    entry = entry_points(group=group)[name]
    with _blaming(f"plugin {name} ({entry.value})"), own_names():
        found = entry.load()
    if not (isinstance(found, type) and issubclass(found, base)):
        raise GemdiskError(
            f"plugin {name}: {entry.value} is not a subclass of {base.__name__}; "
            "make the entry point name one, as module:Class"
        )
    return found


@cache
def _run_file(path: str, source: str) -> ModuleType:
    module = ModuleType(f"gemdisk_plugin_{_run_file.cache_info().misses}")
    module.__file__ = path
    sys.modules[module.__name__] = module  # dataclasses and inspect look it up there
    with _blaming(path), own_names():
        exec(compile(source, path, "exec", dont_inherit=True), module.__dict__)
    return module


def _only_subclass(module: ModuleType, base: type[Base], name: str) -> type[Base]:
    own = {
        value
        for value in vars(module).values()
        if isinstance(value, type) and issubclass(value, base)
        if value.__module__ == module.__name__
    }
    final = [cls for cls in own if not any(cls in other.__mro__[1:] for other in own)]
    if not final:
        package = base.__module__.partition(".")[0]
        raise GemdiskError(f"{name} defines no subclass of {package}.{base.__name__}; add one")
    if len(final) > 1:
        names = " and ".join(sorted(cls.__name__ for cls in final))
        raise GemdiskError(f"{name} defines {names}; keep one in each file")
    return final[0]


def _guarded(cls: type[Base], results: _Results) -> type[Base]:
    methods = {
        name: _guard(cls, name, *result) for name, result in results.items() if hasattr(cls, name)
    }
    with _blaming(_definition(cls)):
        return type(cls.__name__, (cls,), {**methods, "__doc__": cls.__doc__})


def _guard(cls: type, name: str, allowed: tuple[type, ...], wanted: str) -> Callable[..., Any]:
    method = getattr(cls, name)

    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            result = method(*arguments, **keywords)
        except GemdiskError:
            raise
        except (Exception, SystemExit) as error:
            if isinstance(error, NotImplementedError) and not _users_frames(error):
                raise GemdiskError(f"{_definition(cls)}: it has no {name}(); add one") from None
            raise _blame(error, _definition(cls, method)) from None
        if not isinstance(result, allowed):
            raise GemdiskError(
                f"{_definition(cls, method)}: {name}() returned {result!r:.60}; return {wanted}"
            )
        return result

    return call


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        raise _blame(error, place) from None


def _blame(error: BaseException, place: str) -> GemdiskError:
    """An error that names the innermost line of the user's code, or else `place`."""
    text = str(error)
    if isinstance(error, SyntaxError) and error.lineno:
        place, text = f"{error.filename}, line {error.lineno}", error.msg
    elif frames := _users_frames(error):
        place = f"{frames[-1].filename}, line {frames[-1].lineno}, in {frames[-1].name}"
    return GemdiskError(f"{place}: {type(error).__name__}" + (f": {text}" if text else ""))


def _users_frames(error: BaseException) -> list[traceback.FrameSummary]:
    """The frames in the file where the user's code was entered, which leaves libraries out."""
    packages = [f"{name}{os.sep}" for name in ("gemdisk", "schedulers", "disk_models")]
    # Compiled modules of ours report relative paths.
    ours = ("<", *packages, *(os.path.join(HOME, package) for package in packages))
    library = sysconfig.get_path("stdlib")
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(ours)
        and (not frame.filename.startswith(library) or "-packages" in frame.filename)
    ]
    return [frame for frame in frames if frame.filename == frames[0].filename]


def _definition(cls: type, method: object = None) -> str:
    file = getattr(sys.modules.get(cls.__module__), "__file__", cls.__module__)
    code = getattr(method, "__code__", None)
    line = f", line {code.co_firstlineno}" if code and code.co_filename == file else ""
    return f"{file}{line}, class {cls.__name__}"
