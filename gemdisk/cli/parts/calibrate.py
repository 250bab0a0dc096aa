"""``gemdisk calibrate``: write a disk file from a drive, or from measurements of one."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import click

from disk_models.disktext import format_disk_file
from gemdisk.calibration.fitting.choice import Fit, fit, parse_kind
from gemdisk.calibration.loads import Load
from gemdisk.calibration.results import RotatingResult, StillResult
from gemdisk.calibration.sources.found import NO_FILE_SYSTEM
from gemdisk.calibration.sources.reading import read_measurements
from gemdisk.calibration.target import calibrate_target
from gemdisk.cli import output
from gemdisk.cli.options import force_option, json_option
from gemdisk.core.units import format_duration, format_number
from gemdisk.core.wording import counted
from gemdisk.errors import GemdiskError, printable
from gemdisk.files.outputs import check_output, same_file, write_output
from gemdisk.options.defaults import MODELLED_FILE_SYSTEMS

_HEADERS = ("load", "KiB", "depth", "IOPS", "model", "error", "p99", "model")
_MOST_NOTES = 20


@click.command()
@click.argument("targets", metavar="(TARGET | --from FILE...)", nargs=-1)
@click.option(
    "--from",
    "sources",
    metavar="FILE...",
    multiple=True,
    help="Fit to fio's results (plain or JSON), CSV tables or io.cost.model lines.",
)
@click.option("--device", metavar="NAME", help="The drive to fit, if the files cover several.")
@click.option(
    "--kind",
    metavar="KIND[:KEY=VALUE,...]",
    help="The model, and keys to keep, such as raid5:count=8.  [default: the one that fits]",
)
@click.option(
    "--like",
    type=click.Choice([*MODELLED_FILE_SYSTEMS, NO_FILE_SYSTEM]),
    help="The file system that synced results were measured on.  [default: ext4 for fio on a file]",
)
@click.option("--write", is_flag=True, help="Measure writes too, in a scratch file of its own.")
@click.option("-o", "--output", "path", metavar="FILE", help="The disk file.  [default: print it]")
@click.option("--seed", type=int, default=0, metavar="N", help="Seed of the places that it reads.")
@force_option
@json_option
def command(
    targets: tuple[str, ...],
    sources: tuple[str, ...],
    device: str | None,
    kind: str | None,
    like: str | None,
    write: bool,
    path: str | None,
    seed: int,
    force: bool,
    as_json: bool,
) -> None:
    """Measure TARGET, or take the measurements in FILE, and write a disk file.

    TARGET is a block device or a large file, which is only read, or with --write a folder.
    That takes up to a minute, and nothing else should use the drive meanwhile.
    """
    _check_form(targets, sources, device, like, write)
    given = parse_kind(kind)
    if path is not None:
        _check_destination(path, targets, sources, force)
    fitted: Fit | None
    if sources:
        name, measurements, notes = read_measurements([*sources, *targets], device, like)
        with output.progress("Fitting") as report:
            fitted = fit(measurements, given, seed, report)
        names = name or ", ".join(os.path.basename(one) for one in (*sources, *targets)[:3])
        text = fitted.disk_file(f"Fitted to measurements of {printable(names)}")
        facts: dict[str, Any] = {"device": name or None}
    else:
        result, fitted = calibrate_target(targets[0], write, given, seed, output.progress)
        description = f"Measured by timed {'I/O on' if fitted else 'reads of'} "
        description += printable(targets[0])
        table = result.disk_table(description)
        text = fitted.disk_file(description) if fitted else format_disk_file(table)
        notes = result.notes
        facts = {"rotates": isinstance(result, RotatingResult), "kind": table["kind"]}
        facts |= asdict(result)
        output.say(_summary(targets[0], result), stderr=True)
    if path is not None:
        write_output(path, [text], force=force)
    if fitted:
        notes = [*fitted.notes, *notes]
        facts |= _facts(fitted)
        _print_fit(fitted, stderr=as_json or path is None)
    for note in notes[:_MOST_NOTES]:
        output.say(f"Note: {note}.", stderr=True)
    if len(notes) > _MOST_NOTES:
        output.say(f"{len(notes) - _MOST_NOTES:,} more notes are in --json.", stderr=True)
    if path is not None:
        output.say(f"Wrote {path}; use it with --disk.", stderr=True)
    if as_json:
        output.print_json(facts | {"notes": notes, "disk_file": path})
    elif path is None:
        click.echo(text, nl=False)


def _check_form(
    targets: Sequence[str],
    sources: Sequence[str],
    device: str | None,
    like: str | None,
    write: bool,
) -> None:
    if sources and write:
        raise click.UsageError("--write is for measuring a TARGET; --from measures nothing")
    if not sources and len(targets) != 1:
        raise click.UsageError("give one TARGET to measure, or --from and files of measurements")
    if not sources and device is not None:
        raise click.UsageError("--device picks a drive from the files of --from")
    if not sources and like is not None:
        raise click.UsageError("--like names the file system behind the files of --from")


def _check_destination(
    path: str, targets: Sequence[str], sources: Sequence[str], force: bool
) -> None:
    if not sources and same_file(path, targets[0]):
        raise GemdiskError(f"-o {path} is the target itself; name a new file, such as drive.toml")
    if os.path.exists(path) and not os.path.isfile(path):
        raise GemdiskError(f"-o {path} is not a plain file; name a new file, such as drive.toml")
    check_output(path, force=force, inputs=[*targets, *sources])


def _summary(target: str, result: RotatingResult | StillResult) -> str:
    if isinstance(result, StillResult):
        return f"{target} does not rotate. A random read takes {result.latency_ms:g} ms."
    rates = [zone.rate_mb_s for zone in result.zones]
    return (
        f"{target}: {result.rpm:.0f} rpm, mean seek {result.mean_seek_ms:.2f} ms, overhead "
        f"{result.overhead_ms:.2f} ms, {len(rates)} zones from {max(rates):.4g} "
        f"to {min(rates):.4g} MB/s."
    )


def _print_fit(fitted: Fit, stderr: bool) -> None:
    tails = f" The p99 is up to {fitted.worst_tail:.2f} times off." if fitted.worst_tail else ""
    output.say(
        f"Kind: {fitted.kind}. Over {counted(len(fitted.rows), 'measurement')}, the median error "
        f"in the rate is {fitted.median_error:.1%} and the worst "
        f"{max(map(abs, fitted.errors)):.1%}.{tails}",
        stderr=stderr,
    )
    rows = [
        (
            _name(row.load),
            f"{row.load.block_bytes / 1024:g}",
            "peak" if row.is_peak else str(row.load.depth),
            format_number(row.iops),
            format_number(found.iops),
            f"{error:+z.1%}",
            format_duration(row.p99_us * 1e3) if row.p99_us else "",
            format_duration(found.p99_us * 1e3) if row.p99_us else "",
        )
        for (row, found), error in zip(fitted.rows, fitted.errors, strict=True)
    ]
    output.print_table(_HEADERS, rows, stderr=stderr)
    output.say(f"Not determined: {', '.join(fitted.assumed) or 'nothing'}.", stderr=stderr)


def _name(load: Load) -> str:
    if load.like:
        return f"{load.rw}+{load.sync} on {load.like}"
    return load.rw + "+flush" * bool(load.writes_per_flush)


def _facts(fitted: Fit) -> dict[str, Any]:
    measurements = [
        {
            "rw": row.load.rw,
            **asdict(row.load),
            "iops": row.iops,
            "model_iops": found.iops,
            "error": error,
            "p99_us": row.p99_us,
            "model_p99_us": found.p99_us,
        }
        for (row, found), error in zip(fitted.rows, fitted.errors, strict=True)
    ]
    return {
        "kind": fitted.kind,
        "disk": fitted.table,
        "measurements": measurements,
        "median_error": fitted.median_error,
        "worst_p99_factor": fitted.worst_tail,
        "not_determined": fitted.assumed,
    }
