"""The page of the published experiments, in a real browser."""

import json

import pytest

from gemdisk.experiments.base import Figure, Outcome, Row
from gemdisk.experiments.catalog import all_experiments
from gemdisk.experiments.page import render
from gemdisk.report.page import plotting_library
from tests.gemdisk.cli.running import gemdisk
from tests.gemdisk.report import browsing


@pytest.fixture(scope="module")
def browser():
    with browsing.chromium() as launched:
        yield launched


@pytest.mark.parametrize(("name", "marks"), [("lexas-weights", 4), ("bfq-throughput", 2)])
def test_a_browser_draws_the_page_without_the_network(browser, tmp_path, name, marks):
    path = tmp_path / "page.html"
    rows = json.loads(gemdisk("reproduce", name, "--html", path, "--json").stdout)["rows"]
    page, wrongs = browsing.open_page(browser, path)
    page.wait_for_selector(".cartesianlayer .trace", state="attached")
    assert page.locator(".cartesianlayer .trace").count() == marks
    assert f"{rows[0]['ours']:.4g}" in page.inner_text(f"#{name} table")
    assert wrongs == []


def test_on_a_phone_the_page_leads_to_its_misses(browser, tmp_path):
    rows = [
        Row("near", 104, 100, "MB/s", 0.05),
        Row("<far>", 70, 100, "MB/s", 0.2, if_missed="Our drive is slower."),
        Row("low", 2.1, 2, "times", bound="above", spread=(1.9, 2.3)),
        Row("chosen", 5, 9, tolerance=0.1, fitted=True),
    ]
    figure = Figure("Figure 1", "seconds", "requests", {"flow": [(0, 1), (1, 3), (2, 2)]})
    known, path = all_experiments(), tmp_path / "page.html"
    results = [
        (known["lexas-skew"], Outcome(rows, [figure, figure])),
        (known["qfq-cost"], Outcome(skipped="it needs a compiler")),
    ]
    path.write_text(render(results, plotting_library().read_text("utf-8")), "utf-8")
    page, wrongs = browsing.open_page(browser, path, browsing.PHONE)

    assert page.inner_text("#misses h2") == "Misses: 2 of 3 figures judged"
    far, low, skipped = page.locator("#misses li").all_inner_texts()
    assert "-30.0%, with a tolerance of ±20%" in far and "Our drive is slower." in far
    assert "1.9 to 2.3 times, and must be > 2" in low
    assert skipped == "qfq-cost was not run: it needs a compiler"
    column = page.locator("#lexas-skew thead th").all_inner_texts().index("tolerance") + 1
    tolerances = page.locator(f"#lexas-skew td:nth-child({column})").all_inner_texts()
    assert tolerances == ["±5%", "±20%", "bound", ""]

    page.locator("#misses a").first.tap()
    target = page.locator("tr.flagged:target th")
    assert target.inner_text() == "<far>" and 0 < target.bounding_box()["y"] < 740
    browsing.assert_a_swipe_scrolls(browsing.show(page, "lexas-skew"))
    browsing.assert_tables_fit_a_phone(page)
    assert wrongs == []
