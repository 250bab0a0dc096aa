import json

from gemdisk.experiments import lexas, tables
from gemdisk.experiments.base import WORKLOADS, CannotRun, Experiment, Figure, Outcome, Row
from gemdisk.experiments.catalog import all_experiments, find_experiments
from gemdisk.experiments.claims import above
from tests.gemdisk.cli.running import gemdisk

RELEASED = (
    "bfq-throughput bfq-bandwidth bfq-weights bfq-web-server bfq-video fsfq-isolation "
    "lexas-restricted nested-qos-violation 2dfq-expensive"
)


def test_a_miss_is_explained_only_when_it_happens():
    assert Row("x", 10.5, 10, tolerance=0.1, if_missed="why").remark == ""
    assert Row("x", 8.5, 10, tolerance=0.1, if_missed="why").remark == "why"


def test_rows_are_means_but_a_bound_must_hold_for_every_seed():
    def measure(seed):
        yield Row("near", 9 + seed, 10, tolerance=0.01)
        yield above("order", 1 + seed, 1, "")
        yield Figure(f"seed {seed}", "x", "y", {})

    outcome = Experiment("bfq-x", "", "", (), measure).run()
    assert [(row.ours, row.spread, row.matches) for row in outcome.rows] == [
        (10, (9, 11), True),
        (2, (1, 3), False),
    ]
    assert [figure.title for figure in outcome.figures] == ["seed 0"]


def test_the_score_leaves_out_fitted_rows_and_those_with_nothing_to_compare():
    judged = [Row("x", ours, 10, tolerance=0.1) for ours in (10, 20)]
    rows = [*judged, Row("x", 10, 10, tolerance=0.1, fitted=True), Row("x", 10)]
    score = tables.score([(all_experiments()["lexas-skew"], Outcome(rows))])
    assert list(score) == [("LexAS", "2", "1", "50.0%")]
    assert [cells[6] for cells in tables.cells(rows)] == ["yes", "no", "fitted", ""]


def test_every_experiment_has_its_workload_files():
    names = [name for each in all_experiments().values() for name in each.workloads]
    assert names and all((WORKLOADS / name).is_file() for name in names)


def test_names_find_one_experiment_or_a_papers():
    assert [find_experiments(name)[0].name for name in RELEASED.split()] == RELEASED.split()
    assert {each.source.split(", section")[0] for each in find_experiments("LexAS")} == {
        lexas.SOURCE
    }
    assert "bfq-video" in gemdisk("reproduce").stdout
    assert "'bfq-weights'" in gemdisk("reproduce", "bfq-weight", status=1).stderr


def test_an_experiment_that_cannot_run_is_named_and_spoils_no_other(monkeypatch):
    def lacking(seed):
        raise CannotRun("no FUSE")

    fine = Experiment("qfq-a", "", "", (), lambda seed: [Row("x", 1, 1, tolerance=0.1)])
    known = {"qfq-b": Experiment("qfq-b", "", "", (), lacking), "qfq-a": fine}
    monkeypatch.setattr("gemdisk.experiments.catalog.all_experiments", lambda: known)
    assert "Not run: no FUSE" in gemdisk("reproduce", "all").stdout
    skipped, ran = json.loads(gemdisk("reproduce", "all", "--json").stdout)["experiments"]
    assert (skipped["skipped"], ran["rows"][0]["matches"]) == ("no FUSE", True)
    assert "no FUSE" in gemdisk("reproduce", "qfq-b", status=1).stderr


def test_the_page_replaces_no_file_and_needs_an_experiment(tmp_path):
    page = tmp_path / "page.html"
    page.write_text("mine")
    assert "--force" in gemdisk("reproduce", "all", "--html", page, status=1).stderr
    assert "name one" in gemdisk("reproduce", "--html", page, "--force", status=1).stderr
    assert page.read_text() == "mine"
