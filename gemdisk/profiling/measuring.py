"""One run of a command, with its elapsed time, its own figures and perhaps its waits."""

import os
import resource
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass

import msgspec

from gemdisk.core.summary import Summary
from gemdisk.errors import GemdiskError
from gemdisk.options.live import LiveSettings
from gemdisk.options.mounts import spelt_as_variable
from gemdisk.options.over import lies_in
from gemdisk.profiling.metrics import Metrics, read_metrics
from gemdisk.profiling.outside import OutsideIO, OutsideWatch
from gemdisk.profiling.results import Sample, Waits
from gemdisk.profiling.streams import Input, Output
from gemdisk.session.launch import Launched
from gemdisk.session.running import run_command


@dataclass(frozen=True)
class Measurement:
    live: LiveSettings
    status: int
    summary: Summary
    waits: Waits
    computing_ns: int  # in user mode, by all its processes
    outside: OutsideIO
    output: str

    def sample(self, metrics: Metrics) -> Sample:
        figures = read_metrics(metrics, self.output)
        return Sample(self.live.settings.seed, self.waits.elapsed_ns, figures)


def measure(
    command: Sequence[str],
    live: LiveSettings,
    stdin: Input,
    *,
    hears_calls: bool = True,
    free: Sequence[str] = (),
    links: Mapping[str, str] | None = None,
    reads_output: bool = True,
    echoes: bool = True,
) -> Measurement:
    """The command's output goes to our stderr if it `echoes`. What is `free` takes no time.

    `links` has, by a further disk's name, the path in the layer that shall lead to that disk.
    """
    with ExitStack() as stack:
        streams, output = stdin.rewound(), None
        if reads_output:
            output = stack.enter_context(closing(Output(echoes)))
            streams |= {"stdout": output.fd, "stderr": output.fd}
        observer = _Observer(
            stack, streams, _prefixes(live) if hears_calls else {}, free, links or {}
        )
        status, summary = run_command(command, live, stdout_to_stderr=True, observer=observer)
    text = output.text if output else ""
    return Measurement(
        live, status, summary, observer.waits, observer.computing_ns, observer.outside, text
    )


class _Observer:
    waits: Waits

    def __init__(
        self,
        stack: ExitStack,
        streams: dict[str, int],
        prefixes: dict[str, str],
        free: Sequence[str],
        links: Mapping[str, str],
    ) -> None:
        self.computing_ns = 0
        self.outside = OutsideIO(0, [])
        self._stack = stack
        self._streams = streams
        self._prefixes = prefixes
        self._free = list(free)
        self._links = links
        self._watch: OutsideWatch | None = None

    def begin(self, launched: Launched) -> dict[str, int]:
        self._session = session = launched.session
        for disk in launched.sessions:
            if disk.disk_name in self._links:
                _link(launched.path, self._links[disk.disk_name], disk.files)
        if self._prefixes:
            own = [*launched.live.covered_folders.values(), session.folder, session.clock_page]
            self._watch = OutsideWatch(own)
            self._stack.callback(self._watch.stop)
        self.computing_ns = -_computing_ns()
        session.ask("start_profile", prefixes=self._prefixes, free=self._free)
        return self._streams

    def end(self) -> None:
        self.waits = msgspec.convert(self._session.ask("end_profile"), Waits)
        self.computing_ns += _computing_ns()
        if self._watch:
            self.outside = self._watch.result(self.waits.written_bytes)


def _link(mount: str, path: str, target: str) -> None:
    place = os.path.join(mount, path)
    if not lies_in(os.path.realpath(place), [os.path.realpath(mount)]):
        raise GemdiskError(f"{path} is reached through a link that leaves the folder")
    try:
        os.makedirs(os.path.dirname(place), exist_ok=True)
        os.symlink(target, place)
    except OSError as error:
        raise GemdiskError(f"cannot put a link at {path}: {error.strerror}") from None


def _computing_ns() -> int:
    return round(resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime * 1e9)


def _prefixes(live: LiveSettings) -> dict[str, str]:
    """What comes before a file's path on each disk, so that all start from the main folder."""
    prefixes = {name: f"$GEMDISK_MOUNT_{spelt_as_variable(name)}/" for name in live.mounts}
    for name, folder in live.covered_folders.items():
        root = live.over or folder
        path = os.path.relpath(folder, root) if lies_in(folder, [root]) else folder
        prefixes[name] = "" if path == "." else os.fsencode(path + "/").decode(errors="replace")
    return prefixes
