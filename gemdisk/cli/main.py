"""The ``gemdisk`` command: finds a subcommand, and turns errors into one message."""

import io
import sys
from importlib import import_module

import click

from gemdisk import __version__
from gemdisk.cli.signals import unwinding_on_signals
from gemdisk.errors import GemdiskError, printable, suggest

# Each command's module, and its summary. Listing them here keeps --help from loading them.
_GROUPS = {
    "Everyday": {
        "profile": ("live.profile", "Say how long a command takes on a disk, and why"),
        "run": ("live.run", "Run a command on an emulated disk"),
        "compare": ("offline.compare", "Compare disks, schedulers or traces"),
        "crash": ("live.crash", "Check whether a program's files survive a power cut"),
        "fail": ("live.fail", "Check whether a program loses data when the disk fills or fails"),
        "simulate": ("offline.simulate", "Run a workload, fio job or trace offline"),
        "disks": ("parts.disks", "List the disk presets"),
        "schedulers": ("parts.schedulers", "List the schedulers and their parameters"),
        "doctor": ("live.doctor", "Say what this machine lacks, and release what a crash left"),
    },
    "Disks that stay mounted": {
        "mount": ("live.background", "Mount an emulated disk on a folder"),
        "umount": ("live.background", "Unmount it"),
        "attach": ("live.background", "Offer an emulated disk as a block device"),
        "detach": ("live.background", "Release the block device"),
        "status": ("live.status", "Show what is mounted, with live figures"),
        "set": ("live.set", "Change weights, scheduler, faults or timing while mounted"),
        "cut": ("live.cut", "Cut the power of a mount or device, and bring it back"),
        "env": ("live.env", "Print the environment that puts a shell on a mount's clock"),
        "extents": ("live.extents", "List where a file lies on the emulated disk"),
    },
    "Traces, states and grids": {
        "replay": ("offline.replay", "Issue a trace against a file or device"),
        "export": ("offline.export", "Convert a trace for Perfetto, blkparse readers or fio"),
        "rebuild": ("live.crash", "Build a state that 'crash --keep' saved"),
        "sweep": ("offline.sweep", "Run a grid of simulations in parallel"),
    },
    "Your own drives and schedulers": {
        "calibrate": ("parts.calibrate", "Write a disk file from a drive or its measurements"),
        "validate": ("parts.validate", "Check a disk model against a real drive's trace"),
        "check": ("parts.check", "Test your own scheduler or disk model"),
    },
    "Guarantees and papers": {
        "bounds": ("offline.bounds", "Say what BFQ guarantees to weights and streams"),
        "capacity": ("offline.capacity", "Find the capacity that a trace and an agreement need"),
        "audit": ("offline.audit", "Check a trace against an agreement"),
        "reproduce": ("offline.reproduce", "Repeat a published experiment"),
    },
}
_COMMANDS = {name: command for group in _GROUPS.values() for name, command in group.items()}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            if ctx.resilient_parsing or cmd_name.startswith("-"):
                return None
            ctx.fail(f"unknown command {cmd_name!r}; {suggest(cmd_name, _COMMANDS)}")
        module = import_module(f"gemdisk.cli.{_COMMANDS[cmd_name][0]}")
        command: click.Command = getattr(module, "command", None) or getattr(module, cmd_name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _COMMANDS))
        for title, group in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), text) for name, (_, text) in group.items()])


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="gemdisk")
def cli() -> None:
    """See how a program behaves on a disk you don't own, under the I/O scheduler you choose."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a locale may lack µ
    with unwinding_on_signals():
        try:
            cli(prog_name="gemdisk")
        except GemdiskError as error:
            _fail(str(error), error.exit_status)
        except OSError as error:
            _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))


def _fail(message: str, status: int = 1) -> None:
    lines = map(printable, message.split("\n"))
    click.echo("gemdisk: " + "\n".join(lines), err=True)
    sys.exit(status)
