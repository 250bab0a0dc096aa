import csv

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gemdisk
from schedulers import catalog
from tests.schedulers.harness import MS, US, Script, TinyDisk, app, run

each_of_linux = pytest.mark.parametrize("name", catalog.LINUX)
BLOCKER = (0, 10**6, 800)  # keeps the drive busy while the others arrive
AHEAD = (0, 2 * 10**6, 8)  # is chosen to follow it, and so is past merging


class Commands(TinyDisk):
    def __init__(self):
        super().__init__()
        self.given = []

    def submit(self, request, now):
        self.given.append((request.op, request.lba, request.sectors))
        super().submit(request, now)


def commands(name, arrivals, **parameters):
    disk = Commands()
    run(name, [Script(app(0), [BLOCKER, AHEAD, *arrivals])], disk, **parameters)
    return sorted(command for command in disk.given if command[1] < BLOCKER[1])


@each_of_linux
def test_front_and_back(name):
    arrivals = [(US, 108, 8), (2 * US, 116, 16), (3 * US, 100, 8), (4 * US, 132, 8, "write")]
    assert commands(name, arrivals) == [("read", 100, 32), ("write", 132, 8)]
    assert len(commands(name, arrivals, nomerges="2")) == 4
    assert len(commands(name, arrivals, max_sectors_kb=12)) == 3


@each_of_linux
def test_simple_merges_find_one_waiting_request_and_those_sent_together(name):
    interleaved = [(US, 100, 8), (2 * US, 500, 8), (3 * US, 108, 8), (4 * US, 508, 8)]
    together = [(5 * US, 900, 8), (5 * US, 908, 8)]
    sizes = [sectors for *_, sectors in commands(name, interleaved + together, nomerges="1")]
    assert sizes == ([16, 8, 8, 16] if name in ("mq-deadline", "linux-bfq") else [16, 16, 16])


def test_front_merges_can_be_turned_off_and_older_schedulers_never_merge():
    arrivals = [(US, 108, 8), (2 * US, 100, 8), (3 * US, 116, 8)]
    assert commands("mq-deadline", arrivals, front_merges=False)[1] == ("read", 108, 16)
    assert len(commands("deadline", arrivals)) == 3


def test_applications_merge_with_each_other_only_within_a_class():
    def merges(service_class):
        other = Script(app(1, service_class=service_class), [(2 * US, 8, 8)])
        served = run("none", [Script(app(0), [BLOCKER, (US, 0, 8)]), other])
        return [request.merge for request in served]

    assert merges("normal") == [0, 1, 1]
    assert merges("idle") == [0, 0, 0]


arrival = st.tuples(
    st.integers(0, 3 * MS),
    st.integers(0, 12).map(lambda block: 8 * block),
    st.sampled_from([8, 16]),
    st.sampled_from(["read", "write"]),
)


@each_of_linux
@settings(max_examples=40)
@given(arrivals=st.lists(arrival, max_size=40), successor=st.sampled_from(["clook", "mq-deadline"]))
def test_callers_get_their_own_back_and_the_drive_gets_just_those(name, arrivals, successor):
    disk = Commands()
    clients = [Script(app(0), [(*BLOCKER, "read"), *arrivals[::2]]), Script(app(1), arrivals[1::2])]
    switch = (
        2 * MS,
        lambda engine: engine.replace_scheduler(catalog.create(successor, disk), 2 * MS),
    )
    served = run(name, clients, disk, actions=[switch], max_sectors_kb=20)
    returned = sorted((r.arrival_ns, r.lba, r.sectors, r.op) for r in served)
    assert returned == sorted([(*BLOCKER, "read"), *arrivals])

    def sectors(extents):
        return sorted((op, lba + n) for op, lba, count in extents for n in range(count))

    assert sectors(disk.given) == sectors((r.op, r.lba, r.sectors) for r in served)
    assert all(count <= 40 or count == BLOCKER[2] for _, _, count in disk.given)


def test_the_trace_shows_what_was_merged_and_plays_again(tmp_path):
    workload = {"app": [{"name": "log", "op": "write", "depth": 8, "requests": 200}]}
    options = {"disk": "dtla-307030", "trace": tmp_path / "t.csv", "force": True}
    gemdisk.simulate(workload, scheduler="fifo", **options)
    assert "merge" not in options["trace"].read_text()
    gemdisk.simulate(workload, scheduler="mq-deadline", **options)
    rows = list(csv.DictReader(options["trace"].read_text().splitlines()))
    assert [row["sectors"] for row in rows] == ["8"] * 200
    first = [row for row in rows if row["merge"] == "1"]
    assert len(first) == 8 and len({(row["dispatch_ns"], row["complete_ns"]) for row in first}) == 1
    assert gemdisk.compare([options["trace"]]).runs[0].total.bytes == 200 * 4096
    assert gemdisk.simulate(options["trace"], disk="dtla-307030").total.requests == 200
