"""The report in a real browser."""

import re

import pytest

from tests.gemdisk.analysis.building import MS, application, request, write_trace
from tests.gemdisk.cli.running import gemdisk
from tests.gemdisk.report import browsing
from tests.gemdisk.report.browsing import DESK, PHONE, show

NAMES = ["<img src=x onerror=alert(1)>", "</script><script>alert(2)</script>", "<b>$data %{x}</b>"]
LONG_LABELS = ["bfq:max_budget=4096,t_wait=4ms", "bfq:max_budget=4096,t_wait=8ms"]
CHARTS = ["tail", "throughput", "share", "lag", "position", "latency", "split"]


@pytest.fixture(scope="module")
def browser():
    with browsing.chromium() as launched:
        yield launched


def open_report(browser, folder, *traces, device=DESK):
    gemdisk("compare", *traces, "--html", folder / "report.html")
    return browsing.open_page(browser, folder / "report.html", device)


@pytest.fixture(scope="module")
def opened(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    apps = [application(id, name) for id, name in enumerate(NAMES)]
    crowd = [
        request(apps[at % 3], at + 500 - at % 5, at + 500, at + 501, lba=at * 7919 % 10**6)
        for at in range(6000)
    ]
    crowd[3000].arrival_ns -= 400 * MS
    few = [request(apps[2 - at % 3], at, at + 1, at + 2) for at in range(30)]
    first = write_trace(folder / "<i>first.csv", crowd, disk="<u>disk</u>")
    return open_report(browser, folder, first, write_trace(folder / "second.csv", few))


@pytest.fixture
def page(opened):
    page, wrongs = opened
    yield page
    assert wrongs == []


def time_range(plot):
    return plot.evaluate("plot => plot.layout.xaxis.range")


def test_every_chart_is_drawn_and_names_stay_text(page):
    for chart in CHARTS:
        assert show(page, chart).locator(".trace").count() >= 3
    assert page.locator("#legend button").all_inner_texts() == NAMES
    assert page.locator("h1").inner_text() == "<i>first vs second"
    assert "<u>disk</u>" in page.locator("header p").inner_text()
    for name in NAMES:
        assert name in page.locator("#details").inner_text()
        assert name in page.locator("#split .plot").text_content()
    assert page.locator("img, u").count() == 0


def test_an_application_has_one_colour_in_every_run(page):
    colours = "plot => Object.fromEntries(plot.data.map(trace => [trace.name, trace.line.color]))"
    first, second = (show(page, "lag", index).evaluate(colours) for index in (0, 1))
    assert first == second
    assert len(set(first.values())) == 3


def test_the_outlier_survives_thinning_and_hover_describes_it(page):
    plot = show(page, "latency")
    assert "of 6,000 drawn" in page.locator("#latency figcaption").first.inner_text()
    x, y = plot.evaluate(
        """plot => [...plot.querySelectorAll('.point')].map(point => point.getBoundingClientRect())
            .map(box => [box.x + box.width / 2, box.y + box.height / 2])
            .reduce((top, each) => each[1] < top[1] ? each : top)"""
    )
    page.mouse.move(x, y)
    text = plot.locator(".hovertext").text_content()
    assert NAMES[0] in text
    assert "latency 401 ms" in text


def test_dragging_zooms_every_chart_over_time(page):
    plot = show(page, "share")
    start, end = time_range(plot)
    box = plot.locator(".nsewdrag").bounding_box()
    page.mouse.move(box["x"] + box["width"] * 0.5, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 0.75, box["y"] + 50, steps=3)
    page.mouse.up()
    page.wait_for_selector("#reset:enabled")
    assert time_range(show(page, "lag")) == pytest.approx([end * 0.5, end * 0.75], rel=0.02)
    page.click("#reset")
    assert time_range(show(page, "lag")) == [start, end]


def test_hiding_an_application_and_the_dark_theme(page):
    background = "plot => plot.layout.paper_bgcolor"
    light = show(page, "lag").evaluate(background)
    page.click("#theme")
    page.locator("#legend button").first.click()
    plot = show(page, "lag")
    assert plot.evaluate(background) != light
    assert plot.evaluate("plot => plot.data.length") == 2
    page.locator("#legend button").first.click()


def test_hovering_over_throughput_gives_the_time_with_its_unit(page):
    plot = show(page, "throughput")
    plot.locator(".nsewdrag").hover(force=True)
    assert re.fullmatch(r"[\d.]+ s to [\d.]+ s", plot.locator(".axistext").text_content())


def test_a_short_run_beside_a_long_one_fills_its_chart(page):
    for chart in ("throughput", "latency"):
        assert time_range(show(page, chart, 1))[1] == 31 * MS
        long, short = page.locator(f"#{chart} figcaption").all_inner_texts()
        assert "own time axis" in short and "own time axis" not in long


@pytest.fixture(scope="module")
def on_a_phone(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("phone")
    apps = [application(0, "db"), application(1, "a backup with a rather long name")]
    requests = [request(apps[at % 2], at, at, at + at % 5) for at in range(100)]
    traces = [write_trace(folder / f"{label}.csv", requests) for label in LONG_LABELS]
    return open_report(browser, folder, *traces, device={**PHONE, "color_scheme": "dark"})


@pytest.fixture
def phone(on_a_phone):
    page, wrongs = on_a_phone
    yield page
    assert wrongs == []


def test_a_swipe_scrolls_and_a_tap_gives_figures(phone):
    browsing.assert_a_swipe_scrolls(show(phone, "tail"))
    plot = show(phone, "throughput")
    browsing.assert_a_swipe_scrolls(plot)
    plot.locator(".nsewdrag").tap(force=True)
    assert "B/s" in plot.locator(".hovertext").first.text_content()


def test_a_finger_zooms_once_when_asked_to(phone):
    phone.tap("#touch-zoom")
    plot = show(phone, "share")
    _, end = time_range(plot)
    browsing.swipe(plot, 60, 0)
    phone.wait_for_selector("#reset:enabled")
    assert time_range(show(phone, "share"))[0] == pytest.approx(end / 2, rel=0.05)
    browsing.assert_a_swipe_scrolls(plot)
    phone.tap("#reset")


def test_names_and_totals_are_in_view_on_a_phone(phone):
    browsing.assert_tables_fit_a_phone(phone)
    plot = show(phone, "split")
    box = plot.bounding_box()
    texts = plot.locator(".annotation-text, .ytick text")
    edges = texts.evaluate_all(
        "all => all.map(one => one.getBoundingClientRect()).flatMap(box => [box.left, box.right])"
    )
    assert box["x"] <= min(edges) and max(edges) <= box["x"] + box["width"]
    assert texts.all_text_contents().count("2 ms") == 6
    assert {text[-3:] for text in plot.locator(".ytick").all_text_contents()} == {"4ms", "8ms"}


def test_latencies_of_zero_do_not_squeeze_the_rest(phone):
    for chart in ("tail", "latency"):
        plot = show(phone, chart)
        low, high = plot.evaluate("plot => plot.layout.yaxis.range")
        assert 0.5 * MS < 10**low < 10**high < 5 * MS
        assert plot.locator(".ytick").first.text_content() == "0"
    assert plot.locator(".point").count() == 100


def test_print_is_light_and_has_every_chart_with_its_key(phone):
    phone.emulate_media(media="print")
    phone.evaluate("dispatchEvent(new Event('beforeprint'))")
    plots = phone.locator(".plot").evaluate_all(
        "all => all.map(plot => [plot.layout.width - plot.clientWidth, plot.layout.paper_bgcolor])"
    )
    assert plots == [[0, "#fff"]] * 13
    assert phone.locator(".key:visible").count() == 6
    swatch = phone.locator(".key .swatch").first
    assert swatch.evaluate("one => getComputedStyle(one).printColorAdjust") == "exact"
    overflows = "all => all.filter(one => one.scrollWidth > one.clientWidth).length"
    assert phone.locator(".scroll").evaluate_all(overflows) == 0
    phone.emulate_media(media="screen")
    phone.evaluate("dispatchEvent(new Event('afterprint'))")
    assert show(phone, "tail").evaluate("plot => plot.layout.paper_bgcolor") != "#fff"


def test_odd_runs_on_a_narrow_screen(browser, tmp_path):
    many = [request(application(id, f"p{id}"), id, id + 1, id + 3) for id in range(12)]
    runs = {"many": many, "instant": [request(many[0].app, 0, 0, 0, 0, "flush")], "empty": []}
    traces = [write_trace(tmp_path / name, requests) for name, requests in runs.items()]
    page, wrongs = open_report(browser, tmp_path, *traces, device=PHONE)
    for chart in CHARTS:
        show(page, chart, 0 if chart == "split" else 1)
    assert page.locator("#legend button").last.inner_text() == "4 others"
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert wrongs == []
