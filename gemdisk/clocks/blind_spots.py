"""Programs that the virtual clock cannot reach, as far as they can be recognised."""

import os
import struct
from typing import TYPE_CHECKING, NamedTuple

from gemdisk.clocks.preload import CAN_TRACE, LIBRARY_STEM

if TYPE_CHECKING:  # it needs the library, which a run in real time may lack
    from gemdisk.clocks.shared_page import SharedPage

STATIC, _GO, _NARROW = "a static program", "a Go program", "a 32-bit program"
_GO_SECTION = b".go.buildinfo"
_INTERPRETER_SEGMENT = 3
_MOST_READ = 1 << 16
# By `enum cause` and `enum program_kind` of the library.
_REFUSALS = {
    1: "while ptrace is forbidden or a debugger is attached",
    2: "while seccomp filters are forbidden",
}
_HINDRANCES = {
    3: "{} was not checked for leaks, since LeakSanitizer needs ptrace",
    4: "{} cannot trace or debug other programs of the run",
}
_REAL_TIMERS = {
    5: "{} left an armed timer file to another program, and that timer went on in real time",
    6: "{} gave a socket a timeout (SO_RCVTIMEO or SO_SNDTIMEO), which keeps real time",
}
IF_IT_MATTERS = "so it ends at the wrong virtual time; if that matters, use --time real"
_KINDS = {1: STATIC, 2: _GO, 3: "a program that makes its own system calls"}
_TRUST_TRACE = "trust the trace over its own figures, or use --time real"


class BlindSpot(NamedTuple):
    warning: str
    is_unreachable: bool = False  # by its kind, as opposed to how it was started


def blind_spot_of(
    pid: int, name: str, own_folders: tuple[str, ...], page: "SharedPage"
) -> BlindSpot | None:
    """Why a running process reads real time, or None.

    This reads the process's memory map, which can wait on the mount: keep it off the loop's thread.
    No file under `own_folders` is opened, since the drive would be charged for it.
    """
    import psutil

    try:
        process = psutil.Process(pid)
        arguments = process.cmdline()
        if not arguments:  # a kernel thread
            return None
        if not page.is_on_clock(pid):
            has_library = LIBRARY_STEM in process.environ().get("LD_PRELOAD", "")
            return _why_off_clock(pid, name, has_library, own_folders, page)
        if name == "fio" and not _names_clock_source(arguments, process.cwd(), own_folders):
            return BlindSpot(
                "fio reads the processor's cycle counter, which keeps real time; "
                "give it --clocksource=clock_gettime"
            )
    except (OSError, psutil.Error):
        pass
    return None


def _why_off_clock(
    pid: int, name: str, has_library: bool, own_folders: tuple[str, ...], page: "SharedPage"
) -> BlindSpot | None:
    with open(f"/proc/{pid}/maps", "rb") as maps:
        mapped = maps.read()
    program = f"/proc/{pid}/exe"
    if os.readlink(program).startswith(own_folders):
        if has_library:  # it may be reading itself from the disk, before it has joined
            return None
    elif (kind := kind_of(program)) and not page.is_on_clock(pid):
        causes = (cause & 0xFF for cause, _ in page.notices())
        how = next(filter(None, map(_REFUSALS.get, causes)), None)
        if warning := why_never_reached(kind, name) or (how and _off(name, kind, how)):
            return BlindSpot(warning, is_unreachable=True)
        how = "unless a program on the clock starts it"
        fix = f"start it as 'env {name} ...', with the environment that 'gemdisk env' prints"
        return BlindSpot(_off(name, kind, how, fix), is_unreachable=True)
    if mapped and LIBRARY_STEM.encode() not in mapped and not page.is_on_clock(pid):
        return BlindSpot(
            f"{name} has not loaded the clock library, so it measures real time; "
            "start it with the environment that 'gemdisk env' prints"
        )
    return None


def is_about_timer(notice: int) -> bool:
    return notice in _REAL_TIMERS


def notice_warning(name: str, notice: int) -> str:
    kind, cause = divmod(notice, 0x100)
    if cause in _REAL_TIMERS:
        return f"{_REAL_TIMERS[cause].format(name)}, {IF_IT_MATTERS}"
    if cause in _HINDRANCES:
        return (
            f"{_HINDRANCES[cause].format(name)}: gemdisk already traces static and Go programs, "
            "and all that they start; start it from an ordinary program, or use --time real"
        )
    return _off(name, _KINDS.get(kind, "a program"), _REFUSALS.get(cause, "here"))


def lost_tracer_warning(name: str) -> str:
    return (
        f"the gemdisk-tracer that kept {name} on the clock was killed or crashed, so {name} and "
        "all that it had started were killed too; run it again, or use --time real"
    )


def why_never_reached(kind: str | None, name: str) -> str | None:
    """A warning if no program of this kind can be on the clock here, or None."""
    if kind == _NARROW:
        return _off(name, kind, "at all")
    return _off(name, kind, "on this processor") if kind and not CAN_TRACE else None


def _off(name: str, kind: str, how: str, fix: str = _TRUST_TRACE) -> str:
    return (
        f"{name} is {kind}, which the clock cannot reach {how}, so it measures and sleeps in "
        f"real time, and none is skipped while it runs; {fix}"
    )


def kind_of(path: str) -> str | None:
    """What this executable is, in words, if the library alone cannot put it on the clock."""
    try:
        return _unreachable_kind(path)
    except (OSError, OverflowError, struct.error):
        return None


def _unreachable_kind(path: str) -> str | None:
    with open(path, "rb") as program:

        def read(layout: str, offset: int) -> tuple[int, ...]:
            return struct.unpack(
                layout, os.pread(program.fileno(), struct.calcsize(layout), offset)
            )

        magic = program.read(6)
        if magic[:4] != b"\x7fELF":
            return None
        if magic[4:] != b"\x02\x01":
            return _NARROW
        segments_at, sections_at = read("<QQ", 32)
        segment_size, segments, section_size, sections, names_index = read("<5H", 54)
        kinds = (read("<I", segments_at + index * segment_size)[0] for index in range(segments))
        if _INTERPRETER_SEGMENT not in kinds:
            return STATIC
        if sections:
            names_at, names_size = read("<QQ", sections_at + names_index * section_size + 24)
            if _GO_SECTION in os.pread(program.fileno(), min(names_size, _MOST_READ), names_at):
                return _GO
        return None


def _names_clock_source(arguments: list[str], folder: str, own_folders: tuple[str, ...]) -> bool:
    texts = list(arguments)
    for argument in arguments[1:]:
        path = os.path.normpath(os.path.join(folder, argument))
        if argument.startswith("-") or path.startswith(own_folders):
            continue
        if os.path.isfile(path):
            with open(path, errors="replace") as job:
                texts.append(job.read(_MOST_READ))
    return any("clock_gettime" in text or "gettimeofday" in text for text in texts)
