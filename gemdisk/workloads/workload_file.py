"""A workload, from its file's tables. docs/reference/workloads.md has the keys."""

from collections.abc import Mapping
from typing import Any

from gemdisk.core.applications import SETTING_NAMES, Application
from gemdisk.core.units import parse_duration, parse_size
from gemdisk.errors import GemdiskError
from gemdisk.workloads.distributions import Distribution, Fixed
from gemdisk.workloads.event_loop import MOST_WAITING
from gemdisk.workloads.fields import Fields
from gemdisk.workloads.spec import MOST_APPLICATIONS, MOST_DEPTH, PAGE_SECTORS, Limits, Phase
from schedulers.base import NEVER

_DEFAULT_SIZE = Fixed(4096)
_MOST_MIX_ENTRIES = 64
_MOST_PHASES = 100_000

_WORKLOAD_KEYS = ("version", "description", "app", "duration", "until")
_DEFAULT_KEYS = ("disk", "scheduler", "seed", "queue_depth")
_ACCESS_KEYS = ("pattern", "op", "reads", "locality", "size", "run", "offset", "span", "align")
_MIX_KEYS = ("name", "share", "every", "start", "stop")
_RATE_KEYS = ("arrivals", "rate", "period", "burst")
_APPLICATION_KEYS = (
    *("name", "count", "spread", "stride", "stagger", "mix"),
    *("depth", "think", "pause", "fsync", "sync", "readahead", "indirect_blocks"),
    *("start", "stop", "duration", "bytes", "requests"),
    *("on", "off", "phase", "repeat"),
    *_RATE_KEYS,
    *_ACCESS_KEYS,
    *SETTING_NAMES,
)


class AccessSpec:
    """What an application reads or writes, and where."""

    def __init__(self, fields: Fields) -> None:
        op = fields.choice("op", ("read", "write", "mixed", "discard"))
        if "reads" in fields and "op" in fields and op != "mixed":
            fields.fail("reads", 'it goes with op = "mixed"')
        random = fields.choice("pattern", ("sequential", "random")) == "random"
        if "locality" in fields and not random:
            fields.fail("locality", 'it goes with pattern = "random"')
        self.size = _size(fields, "size") or _DEFAULT_SIZE
        self.run = _size(fields, "run")  # bytes done in order, `size` at a time
        self.name = fields.text("name")
        self.op = "mixed" if "reads" in fields else op
        self.read_share = fields.share("reads", 0.5)  # where `op` is "mixed"
        self.random_share = 1 - fields.share("locality", 0) if random else 0.0
        self.offset = fields.length("offset")
        self.span = fields.length("span") if "span" in fields else None  # None: the disk's rest
        self.align = fields.sectors("align", 0)  # sectors; 0 leaves it to the size
        # When an application has several.
        self.share = fields.number("share", 1, 1e-9, 1e9)
        self.every = fields.integer("every", 0, 1, 1 << 53)
        self.start_ns, self.stop_ns = _window(fields)


class ApplicationSpec:
    def __init__(self, table: object, source: str, number: int) -> None:
        label = table.get("name") if isinstance(table, Mapping) else None
        where = f"{source}: application {label if isinstance(label, str) and label else number}"
        fields = Fields(table, where, _APPLICATION_KEYS)
        self.settings = {key: fields.scalar(key) for key in SETTING_NAMES if key in fields}
        Application(0, "").configure(self.settings, where)
        self.phases = _phases(fields)  # none for a closed loop
        self.readahead = _readahead(fields)  # sectors
        if self.phases and "pause" in fields:
            fields.fail("pause", "arrivals already set the time between runs; remove it")
        self.spread = fields.flag("spread")
        if self.spread and "stride" in fields:
            fields.fail("stride", "'spread' also places the copies; keep one of the two")
        self.name = fields.text("name").strip() or f"app{number}"
        if len(self.name) > 255:
            raise GemdiskError(
                f"{source}: application {number}: shorten its name to 255 characters"
            )
        self.accesses = _accesses(fields)
        self.limits = _limits(fields)
        usual_depth = NEVER if self.phases and not self.readahead else 1
        self.depth = fields.integer("depth", usual_depth, 1, MOST_DEPTH)
        self.think = _delay(fields, "think")
        self.pause = _delay(fields, "pause")
        self.fsync_every = fields.integer("fsync", 0, 0, 1 << 53)
        self.sync = fields.flag("sync", True)
        self.indirect_blocks = fields.flag("indirect_blocks")
        self.repeat = fields.flag("repeat", "on" in fields)
        self.count = fields.integer("count", 1, 1, MOST_APPLICATIONS)
        self.stride = fields.length("stride")
        self.stagger_ns = fields.duration("stagger", 0)

    @property
    def ends(self) -> bool:
        last_phase_ends = bool(self.phases) and self.phases[-1].duration is not None
        return self.limits.counted or self.limits.timed or (last_phase_ends and not self.repeat)


class Workload:
    def __init__(self, tables: Mapping[str, Any], source: str) -> None:
        fields = Fields.of_file(tables, source, _WORKLOAD_KEYS + _DEFAULT_KEYS)
        fields.text("description")
        if "app" not in fields:
            raise GemdiskError(f"{source}: no applications; add an [[app]] table")
        self.source = source  # names it in messages
        self.applications = tuple(
            ApplicationSpec(table, source, number)
            for number, table in enumerate(fields.items("app", MOST_APPLICATIONS), start=1)
        )
        _check_population(self.applications, source)
        self.duration_ns = fields.duration("duration", NEVER, positive=True)
        self.until_first = fields.choice("until", ("all", "first")) == "first"
        self.disk = fields.text("disk") or None
        self.scheduler = fields.text("scheduler") or None
        self.seed = fields.integer("seed", 0, -(1 << 63), 1 << 63) if "seed" in fields else None
        self.queue_depth = fields.integer("queue_depth", 0, 1, MOST_DEPTH) or None


def _check_population(applications: tuple[ApplicationSpec, ...], source: str) -> None:
    if sum(spec.count for spec in applications) > MOST_APPLICATIONS:
        raise GemdiskError(f"{source}: over {MOST_APPLICATIONS:,} applications; lower the counts")
    workers = sum(spec.count * spec.depth for spec in applications if not spec.phases)
    patterns = sum(spec.count * len(spec.accesses) for spec in applications)
    if max(workers, patterns) > MOST_WAITING:
        raise GemdiskError(
            f"{source}: over {MOST_WAITING:,} requests at once, or mix entries; lower the counts"
        )
    seen = set()
    for spec in applications:
        copies = range(1, spec.count + 1) if spec.count > 1 else ()
        for name in (spec.name, *(f"{spec.name}-{copy}" for copy in copies)):
            if name in seen:
                raise GemdiskError(f"{source}: two applications are named {name!r}; rename one")
            seen.add(name)


def _size(fields: Fields, key: str) -> Distribution | None:
    return fields.distribution(key, parse_size, positive=True) if key in fields else None


def _delay(fields: Fields, key: str) -> Distribution | None:
    return fields.distribution(key, parse_duration) if key in fields else None


def _readahead(fields: Fields) -> int:
    if fields.text("readahead", "0") == "0":
        if fields.flag("indirect_blocks"):
            fields.fail("indirect_blocks", 'it needs read-ahead; add readahead = "128KiB"')
        return 0
    sectors = fields.sectors("readahead", 0)
    if sectors < PAGE_SECTORS:
        fields.fail("readahead", 'give at least one page, such as "128KiB", or 0 for none')
    if fields.integer("depth", 1, 1, MOST_DEPTH) > 1:
        fields.fail("depth", "a reader with read-ahead makes one call at a time; use 'count'")
    return sectors


def _window(fields: Fields) -> tuple[int, int]:
    start, stop = fields.duration("start", 0), fields.duration("stop", NEVER)
    if stop <= start:
        fields.fail("stop", "it must come after 'start'; both count from the start of the run")
    return start, stop


def _limits(fields: Fields) -> Limits:
    return Limits(
        *_window(fields),
        duration_ns=fields.duration("duration", NEVER, positive=True),
        sectors=fields.sectors("bytes", NEVER),
        requests=fields.integer("requests", NEVER, 1, 1 << 53),
    )


def _accesses(fields: Fields) -> tuple[AccessSpec, ...]:
    """A mix entry takes from its application whatever it does not say itself."""
    shared = fields.subset(_ACCESS_KEYS)
    known = _ACCESS_KEYS + _MIX_KEYS
    entries = []
    for number, table in enumerate(fields.items("mix", _MOST_MIX_ENTRIES), start=1):
        where = f"{fields.where}: mix {number}"
        own = Fields(table, where, known).subset(known)
        inherited = {
            key: value
            for key, value in shared.items()
            if (key, True) not in (("reads", "op" in own), ("locality", "pattern" in own))
        }
        entries.append(AccessSpec(Fields(inherited | own, where, known)))
    if not entries:
        return (AccessSpec(Fields(shared, fields.where, known)),)
    covered = fields.duration("start", 0)
    for entry in sorted(entries, key=lambda entry: entry.start_ns):
        if not entry.every and entry.start_ns <= covered:
            covered = max(covered, entry.stop_ns)
    if covered < fields.duration("stop", NEVER):
        fields.fail("mix", "at some time no entry applies; add one without 'every' or 'stop'")
    return tuple(entries)


def _phases(fields: Fields) -> tuple[Phase, ...]:
    """An open loop's arrivals: steady, on and off, or listed phase by phase."""
    if "phase" in fields:
        return _listed_phases(fields)
    if "rate" not in fields and "period" not in fields:
        for key in ("arrivals", "burst", "on", "off", "repeat"):
            if key in fields:
                fields.fail(key, "it needs a 'rate' or a 'period'")
        return ()
    if not fields.number("rate", 1, 0, 1e9):
        fields.fail("rate", "it must be more than zero")
    if "on" not in fields and "off" not in fields:
        return (_phase(fields, None),)
    on = fields.distribution("on", parse_duration, positive=True)
    return _phase(fields, on), Phase(fields.distribution("off", parse_duration), 0.0)


def _listed_phases(fields: Fields) -> tuple[Phase, ...]:
    for key in ("on", "off", "rate", "period"):
        if key in fields:
            fields.fail(key, "with phases, give each phase its own duration and rate")
    known = ("duration", *_RATE_KEYS)
    tables = fields.items("phase", _MOST_PHASES)
    phases = []
    for number, table in enumerate(tables, start=1):
        where = f"{fields.where}: phase {number}"
        own = Fields(table, where, known).subset(known)
        phase = Fields(fields.subset(_RATE_KEYS) | own, where, known)
        endless = "duration" not in phase and number == len(tables) and not fields.flag("repeat")
        duration = (
            None if endless else phase.distribution("duration", parse_duration, positive=True)
        )
        phases.append(_phase(phase, duration))
    if not any(phase.gap_ns for phase in phases):
        fields.fail("phase", "nothing ever arrives; give a phase a 'rate' or a 'period'")
    return tuple(phases)


def _phase(fields: Fields, duration: Distribution | None) -> Phase:
    if "rate" in fields and "period" in fields:
        fields.fail("period", "'rate' says the same; keep one of the two")
    burst = fields.integer("burst", 1, 1, MOST_WAITING)
    rate = fields.number("rate", 0, 0, 1e9)
    if 0 < rate < 1e-6:
        fields.fail("rate", "give at least 1e-6 a second")
    gap_ns = burst * 1e9 / rate if rate else float(fields.duration("period", 0, positive=True))
    poisson = fields.choice("arrivals", ("periodic", "poisson")) == "poisson"
    return Phase(duration, gap_ns, poisson, burst)
