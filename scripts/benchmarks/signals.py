"""What commands leave behind when they are signalled once or twice at random moments.

The moments run from start-up to past the summary. A signal goes to gemdisk or to its whole group.
"""

import os
import random
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.bench import Bench, MeasurementError, need_devices, need_mounts
from benchmarks.figures import Figure, exactly, figure
from gemdisk.link.sessions import Session, all_sessions
from gemdisk.session.release import release

FAULTS = ("traceback", "wrong status", "process", "mount", "folder")
_SIGNALS = (signal.SIGINT, signal.SIGTERM) * 2 + (signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1)
_GAPS_S = (0, 0.0002, 0.002, 0.02, 0.2)
_PATIENCE_S = 60
_WRITE = "dd if=/dev/zero of=f count=4 oflag=direct status=none"
# Each is timed with $NAP at 0. At 600 it ends only by a signal, so a lost one shows.
_SCRIPT = ("sh", "-c", f"ulimit -c 0; sleep $NAP & {_WRITE}; sleep $NAP; wait")
_COMMANDS = {
    "run": ("run", "--trace=trace.csv", "--force", "--", *_SCRIPT),
    "run --fs": ("run", "--fs=ext4", "--size=64MiB", "--", *_SCRIPT),
    "compare": ("compare", "--schedulers=bfq,fifo", "--", *_SCRIPT),
    "replay": ("replay", "input.trace", "target", "--writes=allow"),
    "mount": ("mount", "disk"),
    "attach": ("attach",),
    "umount": ("umount", "disk"),
    "detach": ("detach",),
}
_STARTED_BY = {"umount": "mount", "detach": "attach"}


class Trials:
    """One command, run again and again in a folder of its own."""

    def __init__(self, name: str, folder: Path, seed: int = 0) -> None:
        self._name = name
        self._folder = folder
        self._temporary = folder.resolve() / "temporary"
        self._temporary.mkdir()
        self._random = random.Random(f"{name} {seed}")
        (folder / "input.trace").write_text("".join(f"{n}.5 0 {8 * n} 8 1\n" for n in range(200)))
        self._span_s = 0.0
        if faults := self._try([], nap=0):
            raise MeasurementError(f"{name} fails with no signal: {faults}")

    def signal_one(self) -> dict[str, str]:
        """The faults of one run, by kind."""
        numbers = self._random.choices(_SIGNALS, k=self._random.randint(1, 2))
        return self._try(numbers, nap=self._random.choice((0, 600)))

    def _try(self, numbers: list[signal.Signals], nap: int) -> dict[str, str]:
        words = list(_COMMANDS[self._name])
        if self._name in _STARTED_BY:
            self._start(list(_COMMANDS[_STARTED_BY[self._name]]), nap).wait(_PATIENCE_S)
            words[1:] = [session.target() for session in self._sessions()]
        process, start = self._start(words, nap), time.monotonic()
        try:
            self._send(process, numbers)
            with suppress(subprocess.TimeoutExpired):
                process.wait(_PATIENCE_S)
            self._span_s = self._span_s or time.monotonic() - start
            return self._faults(process.returncode, numbers, endless=nap > 0 and "sh" in words)
        finally:
            self._clear()
            process.wait()

    def _start(self, words: list[str], nap: int) -> "subprocess.Popen[bytes]":
        with (self._folder / "output").open("wb") as output:
            return subprocess.Popen(
                [sys.executable, "-m", "gemdisk", *words],
                cwd=self._folder,
                env=os.environ | {"TMPDIR": str(self._temporary), "NAP": str(nap)},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                preexec_fn=_hear_signals,
            )

    def _send(self, process: "subprocess.Popen[bytes]", numbers: list[signal.Signals]) -> None:
        delays = self._random.uniform(0, 1.1 * self._span_s), self._random.choice(_GAPS_S)
        for number, delay in zip(numbers, delays, strict=False):
            time.sleep(delay)
            # Python answers Ctrl-C with a traceback while it starts, before any code of ours runs.
            while number == signal.SIGINT and _is_starting(process.pid):
                time.sleep(0.001)
            self._random.choice((os.kill, os.killpg))(process.pid, number)

    def _faults(
        self, status: int | None, numbers: list[signal.Signals], endless: bool
    ) -> dict[str, str]:
        said = (self._folder / "output").read_text(errors="replace")
        usual = {code for number in numbers for code in (128 + number, -number)}
        faults = {"traceback": said if "Traceback" in said or "Exception" in said else ""}
        if status not in usual and (status != 0 or endless):
            faults["wrong status"] = f"{status} after {numbers}: {said}"
        # A disk is there after a mount that succeeded, and whole after an unmount that never began.
        sessions = self._sessions()
        stays = self._name in (_STARTED_BY.values() if status == 0 else _STARTED_BY)
        if len(sessions) != stays:
            faults["mount"] = f"{sessions} with status {status}"
        elif stays and release(sessions[0]) is None:
            faults["mount"] = "its daemon had died"
        # A daemon that is not our child exits just after its last word.
        background = self._name in (*_STARTED_BY, *_STARTED_BY.values())
        give_up = time.monotonic() + 10 * background
        while (left := self._processes()) and time.monotonic() < give_up:
            time.sleep(0.02)
        faults["process"] = ", ".join(map(str, left))
        faults["folder"] = ", ".join(os.listdir(self._temporary))
        return {kind: what for kind, what in faults.items() if what}

    def _sessions(self) -> list[Session]:
        return [one for one in all_sessions() if Path(one.folder).parent == self._temporary]

    def _processes(self) -> list[psutil.Process]:
        """The processes that stem from our commands, which alone have our temporary folder."""
        return [
            process
            for process in psutil.process_iter(["environ"])
            if (process.info["environ"] or {}).get("TMPDIR") == str(self._temporary)
        ]

    def _clear(self) -> None:
        for process in self._processes():
            with suppress(psutil.Error):
                process.kill()
        for session in self._sessions():
            release(session, force=True)
        for left in self._temporary.iterdir():
            shutil.rmtree(left, ignore_errors=True)


def _hear_signals() -> None:
    for number in _SIGNALS:  # a job in the background inherits some as ignored
        signal.signal(number, signal.SIG_DFL)


def _is_starting(pid: int) -> bool:
    """Whether gemdisk has yet to catch or ignore SIGTERM, which Python leaves alone."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    fields = {name: value.strip() for name, _, value in (line.partition(":") for line in lines)}
    taken = int(fields["SigCgt"], 16) | int(fields["SigIgn"], 16)
    return not taken & 1 << signal.SIGTERM - 1 and not fields["State"].startswith("Z")


def _count(bench: Bench, label: str, names: tuple[str, ...], runs: int) -> Iterator[Figure]:
    counts: Counter[str] = Counter()
    for name in names:
        (bench.scratch / name).mkdir()
        trials = Trials(name, bench.scratch / name)
        for _ in range(runs):
            for kind, what in trials.signal_one().items():
                counts[kind] += 1
                print(f"{name} left a {kind}: {what}", file=sys.stderr)
    for kind in FAULTS:
        title = f"{label}, signalled {runs * len(names)} times: left a {kind}"
        yield figure(title, counts[kind], "runs", exactly(0))


def signalled_runs(bench: Bench) -> Iterator[Figure]:
    need_mounts()
    yield from _count(bench, "run", ("run",), bench.scale(200, 4))


def other_commands(bench: Bench) -> Iterator[Figure]:
    need_mounts()
    names = ("mount", "umount", "compare", "replay")
    yield from _count(bench, ", ".join(names), names, bench.scale(25, 1))


def device_commands(bench: Bench) -> Iterator[Figure]:
    need_devices("mkfs.ext4")
    names = ("run --fs", "attach", "detach")
    yield from _count(bench, ", ".join(names), names, bench.scale(25, 1))


MEASUREMENTS = (signalled_runs, other_commands, device_commands)
