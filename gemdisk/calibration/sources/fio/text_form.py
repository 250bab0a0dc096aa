"""Finds the runs and reports in the plain output of fio 2 and 3, as people paste it.

Mail and forums indent, quote, wrap and cut it, so it is split at fio's phrases, not at lines.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, pairwise

from gemdisk.calibration.sources.fio.pasted import Options, pasted_jobs
from gemdisk.calibration.sources.fio.reports import Report, Run, directions
from gemdisk.calibration.sources.fio.text_figures import Block, infer_options, quantity, read_block
from gemdisk.workloads.fio.jobs import is_device
from gemdisk.workloads.fio.syntax import parse_amount, size_units

_SIDE = r"\b(?P<side>read|write|trim|mixed) ?:\s(?=iops=|io= ?[^\s,]{0,20} ?b?,\s{0,2}bw=)"
_PHRASE = re.compile(
    r": \(g=(?P<header>\d{1,9})\):"
    r"|: \(groupid=(?P<title>\d{1,9}),\s{1,2}jobs=(?P<jobs>[1-9]\d{0,5})\):"
    rf"|(?P<status>run status group \d)|(?P<disks>disk stats \(read/write\))|{_SIDE}",
    re.IGNORECASE,
)
_COLOUR = re.compile(r"\x1b\[[0-9;]{0,20}[A-Za-z]")
_MARGIN = re.compile(r"^[> ]+", re.MULTILINE)
_SPACES = re.compile(r"[^\S\n]+")
_LAYOUT = re.compile(r"^(.{0,200}): laying out io file.{0,30}/ ?(\d{1,12})mi?b\)", re.MULTILINE)
_LONGEST_NAME = 200


@dataclass
class _Header:
    """It is the line that announces a job before the run."""

    name: str
    group: int
    options: Options
    has_copies: bool


@dataclass
class _Pasted:
    """These are the parts of one run."""

    start: int
    preamble: str = ""  # all that stands before its first report, in lower case
    headers: list[_Header] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    disks: str = ""
    ended: bool = False


def is_fio_text(text: str) -> bool:
    return any(found["side"] or found["title"] or found["header"] for found in _phrases(text)[1])


def text_runs(text: str) -> list[Run]:
    return [_run(pasted) for pasted in _split(text) if pasted.blocks]


def _phrases(text: str) -> tuple[str, Iterator[re.Match[str]]]:
    text = _MARGIN.sub("", _SPACES.sub(" ", _COLOUR.sub("", text)))
    return text, _PHRASE.finditer(text)


def _split(text: str) -> list[_Pasted]:
    text, phrases = _phrases(text)
    runs = [_Pasted(0)]
    last_end = 0
    for found, following in pairwise(chain(phrases, [None])):
        assert found is not None
        body = " ".join(text[found.end() : following and following.start()].lower().split())
        before = text[max(last_end, found.start() - _LONGEST_NAME) : found.start()]
        name = before.rpartition("\n")[2].strip()
        run = runs[-1]
        side = (found["side"] or "").lower()
        if found["status"] or found["disks"]:
            run.ended = True
            run.disks += body if found["disks"] else ""
        else:
            repeats = bool(side and run.blocks and side in run.blocks[-1].sides)
            anew = run.blocks and (found["header"] or _has_command(text[last_end : found.start()]))
            if run.ended or repeats or anew:
                runs.append(run := _Pasted(last_end))
            if not run.blocks and not found["header"]:
                run.preamble = text[run.start : found.start()].lower()
            if found["header"]:
                run.headers.append(_header(name, int(found["header"]), body))
            elif found["title"]:
                run.blocks.append(Block(name, int(found["title"]), int(found["jobs"]), body))
            else:
                run.blocks = run.blocks or [Block("", None, 0, "")]
                run.blocks[-1].sides[side] = body
        last_end = found.end()
    return runs


def _has_command(text: str) -> bool:
    return bool(pasted_jobs(text))


def _header(name: str, group: int, body: str) -> _Header:
    options = dict(re.findall(r"\b(rw|ioengine|iodepth)=([\w.:/-]+)", body[:300])[::-1])
    if sizes := re.search(r"\bbs=(.*?),? ?ioengine", body[:300]):
        ranges = re.findall(r"([\d.]+[a-z]*)- ?([\d.]+[a-z]*)", sizes[1])
        used = directions(options.get("rw", ""))
        ends = {
            *chain(*(r for r, op in zip(ranges, ("read", "write"), strict=False) if op in used))
        }
        if len(ends) == 1:
            options["bs"] = str(round(quantity(ends.pop(), 1024)))
    return _Header(name, group, options, bool(re.search(r"iodepth=\d+ \.\.\.", body[:300])))


def _run(pasted: _Pasted) -> Run:
    jobs = pasted_jobs(pasted.preamble)
    layouts: dict[str, list[str]] = {}
    for name, size in _LAYOUT.findall(pasted.preamble):
        layouts.setdefault(_last_word(name), []).append(size)
    groups: dict[int, list[_Header]] = {}
    named: dict[tuple[int, str], list[_Header]] = {}
    # Old versions announce each copy of a job.
    for header in {
        (one.name, one.group, *one.options.items()): one for one in pasted.headers
    }.values():
        groups.setdefault(header.group, []).append(header)
        named.setdefault((header.group, _last_word(header.name)), []).append(header)
    running = re.findall(r"\bjobs: (\d{1,6}) \(f=", pasted.preamble)
    run = Run(most_at_once=max(map(int, running), default=0))
    for block in pasted.blocks:
        report = read_block(block)
        if block.group is None:
            headers = pasted.headers
        elif block.jobs > 1:
            headers = groups.get(block.group, [])
        else:
            headers = named.get((block.group, _last_word(block.name)), [])
            headers = [one for one in headers if one.name == block.name] or headers
        _give_options(report, headers, jobs)
        if block.group is None:
            report.name = headers[0].name if headers else next(iter(jobs), "without a name")
            report.jobs = report.is_on("group_reporting") * report.amount("numjobs") or 1
        sizes = layouts.get(_last_word(report.name), [])
        if sizes and not report.has_all_options and int(sizes[0]):
            report.options |= {"size": f"{sizes[0]}m"} | ({} if sizes[1:] else {"filename": "?"})
        infer_options(report, block)
        run.reports.append(report)
    _allow_for_missing_jobs(run, pasted)
    _look_at_the_disks(run, pasted.disks)
    return run


def _last_word(name: str) -> str:
    """A log may put a time or a host before each line."""
    return name.rpartition(" ")[2].lower()


def _give_options(report: Report, headers: list[_Header], jobs: dict[str, list[Options]]) -> None:
    each = [_options(header.name, header.options, jobs) for header in headers]
    each = each or [_options(report.name, {}, jobs)]
    report.options, report.has_all_options = each[0]
    keys = ("rw", "bs", "direct", "sync", "fsync", "fdatasync", "wait_for", "percentage_random")
    if len({tuple(map(options.get, keys)) for options, _ in each}) > 1:
        report.fault = report.fault or (
            "cannot be told from the unlike jobs in its group; "
            "give each a name of its own, and run them without group_reporting"
        )
    elif not (report.has_all_options or "rw" in report.options):
        report.fault = report.fault or (
            "does not show its pattern; paste fio's command too, or its first line, with rw="
        )


def _options(name: str, shown: Options, jobs: dict[str, list[Options]]) -> tuple[Options, bool]:
    """What the header shows, with the pasted job that agrees with it if there is just one."""
    same = jobs.get(name.lower()) or jobs.get(_last_word(name), [])
    if not same and len(jobs) == 1 and (not name or "$" in next(iter(jobs))):
        same = next(iter(jobs.values()))
    agreeing = [one for one in same if _agrees(one, shown)]
    if not agreeing or any(one != agreeing[0] for one in agreeing):
        return dict(shown), False
    known = {key: value for key, value in agreeing[0].items() if "$" not in value}
    options = known | shown | ({"rw": known["rw"]} if "rw" in known else {})
    unknown = agreeing[0].keys() - known.keys() - shown.keys()
    return options, not unknown & {"rw", "direct", "buffered", "sync", "fsync", "fdatasync"}


def _agrees(pasted: Options, shown: Options) -> bool:
    rw = pasted.get("rw", "read").partition(":")[0].replace("readwrite", "rw")
    if "$" not in rw and shown.get("rw", rw) != rw:
        return False
    for key in {"bs", "iodepth"} & pasted.keys() & shown.keys():
        ours, theirs = (parse_amount(one[key], size_units(1024)) for one in (pasted, shown))
        if ours and theirs and abs(ours / theirs - 1) > 0.03:
            return False
    return True


def _allow_for_missing_jobs(run: Run, pasted: _Pasted) -> None:
    """A paste may stop after the first of several jobs that shared the drive."""
    started = re.search(
        r"starting (\d{1,6}) (?:thread|process)(?:s? and (\d{1,6}))?", pasted.preamble
    )
    total = int(started[1]) + int(started[2] or 0) if started else 0
    seen = sum(report.jobs for report in run.reports)
    if total <= seen:
        return
    if len({(one.name, one.group) for one in pasted.headers}) == 1:
        first = run.reports[0]
        first.scale(1 + (total - seen) / first.jobs)
        first.jobs += total - seen
        first.remarks.append(f"shows {seen} of its {total} copies; the rest count alike")
        return
    last = run.reports[-1].group
    shown = [report for report in run.reports if report.group == last]
    headers = [one for one in pasted.headers if one.group == last[1]]
    copies = max(report.amount("numjobs") for report in shown)
    if any(one.has_copies for one in headers) or max(len(headers), copies) > sum(
        report.jobs for report in shown
    ):
        for report in shown:
            report.fault = "ran beside jobs whose results may be cut off; paste all of the output"


def _look_at_the_disks(run: Run, disks: str) -> None:
    """If far fewer requests reached the drive than fio made, the page cache took or joined them."""
    counts = re.findall(r"ios=(\d{1,18})/(\d{1,18}),.{0,60}?merge=(\d{1,18})/(\d{1,18})", disks)
    # An array's own line has its members' totals, which fio calls aggrios.
    if "aggrios" not in disks and sum(one[:2] != ("0", "0") for one in counts) > 1:
        for report in run.reports:
            if report.jobs > 1 or not is_device(report.options.get("filename", "")):
                report.fault = "is of a run on several drives; measure one drive at a time"
    for index, op in enumerate(("read", "write")):
        reached = max((int(one[index]) + int(one[index + 2]) for one in counts), default=0)
        for report in run.reports:
            side = report.sides.get(op)
            # fio looks at the drive four times a second, so a short run shows too few.
            if not side or side.runtime_ms < 2000 or report.has_all_options:
                continue
            if 0 < reached < 0.5 * side.iops * side.runtime_ms / 1e3:
                report.options["direct"] = "0"
