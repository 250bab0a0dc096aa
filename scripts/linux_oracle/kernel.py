"""Has Linux schedule a mix, on a gemdisk device under `fifo`, and keeps the drive's trace.

The kernel is given the drive's own queue depth, so that the rest waits in its scheduler. This
machine's kernel does the work where it can; a guest does where it lacks the scheduler or the depth.
"""

import hashlib
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from string import ascii_lowercase
from typing import Final

import click

import gemdisk
from gemdisk import LiveDisk
from linux_oracle.image import build_image, run
from linux_oracle.machine import kvm_boots, run_guest
from linux_oracle.mixes import LARGEST_KIB, Drive, Mix

_LEAST_HOST_DEPTH: Final = 4  # that nr_requests takes
_GUEST_BOOT_SECONDS: Final = 120
_FIO_SLACK_SECONDS: Final = 30
_CGROUPS: Final = "/sys/fs/cgroup"


@dataclass(frozen=True)
class Kernel:
    traces: Path  # a trace that is there already is not measured again
    packages: Path
    guest_package: Path | None
    emulate: bool

    def trace(self, scheduler: str, mix: Mix) -> Path:
        placeless = replace(mix, title="", drive=mix.drive._replace(disk=Path(mix.drive.disk).name))
        digest = hashlib.sha256(repr(placeless).encode()).hexdigest()[:12]
        return self.traces / f"{scheduler}-{digest}.csv"

    def measure(self, scheduler: str, drive: Drive, mixes: Sequence[Mix]) -> None:
        wanted = [mix for mix in mixes if not self.trace(scheduler, mix).exists()]
        if needs_guest(scheduler, drive):
            for first in range(0, len(wanted), len(ascii_lowercase)):
                self._in_guest(scheduler, drive, wanted[first : first + len(ascii_lowercase)])
        else:
            for mix in wanted:
                self._on_host(scheduler, mix)

    def _on_host(self, scheduler: str, mix: Mix) -> None:
        click.echo(f"Linux's {scheduler}: {mix.title} ({mix.drive.title})", err=True)
        with (
            _real_time_priority(),
            self._attached(scheduler, mix) as disk,
            tempfile.TemporaryDirectory() as folder,
        ):
            Path(folder, "job.fio").write_text(mix.job_file(str(disk.path), cgroups=False))
            # Under `none` this sets the driver's depth, which a scheduler then keeps. `none`
            # itself is left the loop driver's 128, and its requests wait in order in our `fifo`.
            depth = f"echo {mix.drive.depth} >$queue/nr_requests" if scheduler != "none" else ""
            script = _script(scheduler, mix, disk.path.name, "job.fio", depth)
            limit, title = mix.seconds + _FIO_SLACK_SECONDS, f"{mix.title} under {scheduler}"
            run(["sh", "-ec", script], Path(folder), timeout=limit, title=title)

    def _in_guest(self, scheduler: str, drive: Drive, mixes: Sequence[Mix]) -> None:
        click.echo(f"Linux's {scheduler} in a guest: {len(mixes)} mixes ({drive.title})", err=True)
        files = {"main.sh": ""}
        for letter, mix in zip(ascii_lowercase, mixes, strict=False):
            weighs = scheduler == "bfq"
            files[f"{letter}.fio"] = mix.job_file(f"/dev/vd{letter}", cgroups=weighs)
            cgroups = _cgroup_script(mix) if weighs else ""
            files["main.sh"] += _script(scheduler, mix, f"vd{letter}", f"{letter}.fio", cgroups)
        limit = _GUEST_BOOT_SECONDS + sum(mix.seconds + _FIO_SLACK_SECONDS for mix in mixes)
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            image = build_image(Path(folder), self.packages, self.guest_package, ["fio"], files)
            kvm = not self.emulate and kvm_boots(image)
            stack.enter_context(_real_time_priority())
            disks = [stack.enter_context(self._attached(scheduler, mix)) for mix in mixes]
            run_guest(image, [disk.path for disk in disks], kvm, limit, drive.depth)

    @contextmanager
    def _attached(self, scheduler: str, mix: Mix) -> Iterator[LiveDisk]:
        """The trace takes its name only if all goes well."""
        trace = self.trace(scheduler, mix)
        draft = trace.with_suffix(".partial.csv")
        draft.unlink(missing_ok=True)
        drive = mix.drive
        with gemdisk.attach(
            disk=drive.disk, scheduler="fifo", store="none", queue_depth=drive.depth, trace=draft
        ) as disk:
            yield disk
        draft.rename(trace)


def needs_guest(scheduler: str, drive: Drive) -> bool:
    listings = Path("/sys/block").glob("*/queue/scheduler")
    offered = {name.strip("[]") for listing in listings for name in listing.read_text().split()}
    return scheduler != "none" and (scheduler not in offered or drive.depth < _LEAST_HOST_DEPTH)


@contextmanager
def _real_time_priority() -> Iterator[None]:
    """For what we start meanwhile: a reader that is woken late loses its turn under BFQ."""
    with suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
    try:
        yield
    finally:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


def _script(scheduler: str, mix: Mix, device: str, job_file: str, first: str) -> str:
    lines = [f"queue=/sys/block/{device}/queue", "echo none >$queue/scheduler", first]
    lines += [f"echo {int(mix.drive.rotational)} >$queue/rotational"]
    lines += [f"echo {scheduler} >$queue/scheduler", "echo 0 >$queue/wbt_lat_usec"]
    lines += [f"echo {LARGEST_KIB} >$queue/max_sectors_kb"]
    if scheduler != "none":
        # Twice, since Linux 6.12 works out a scheduler's limits from the value before.
        lines += ["echo 255 >$queue/nr_requests", "echo 256 >$queue/nr_requests"]
    if scheduler == "bfq":
        lines += [f"echo {int(mix.low_latency)} >$queue/iosched/low_latency"]
    return "\n".join([*lines, f"fio --eta=never --output=/dev/null {job_file}", ""])


def _cgroup_script(mix: Mix) -> str:
    lines = []
    for job in mix.jobs:
        group = ""
        for name in filter(None, job.cgroup.split("/")):
            lines += [f"echo +io >{_CGROUPS}{group}/cgroup.subtree_control"]
            group += f"/{name}"
            lines += [f"mkdir -p {_CGROUPS}{group}"]
            lines += [f"echo {mix.weights.get(group, 100)} >{_CGROUPS}{group}/io.bfq.weight"]
    return "\n".join(lines)
