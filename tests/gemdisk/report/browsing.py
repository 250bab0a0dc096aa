"""Pages in a real browser, at a desk and on a phone."""

import shutil
from contextlib import contextmanager

import pytest

DESK = {"viewport": {"width": 1200, "height": 500}}
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}


@contextmanager
def chromium():
    sync_api = pytest.importorskip("playwright.sync_api")
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if executable is None:
        pytest.skip("needs chromium on the PATH")
    with sync_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable)


def open_page(browser, path, device=DESK):
    """The page, and a list that gathers whatever it should never do."""
    page, wrongs = browser.new_page(**device), []
    page.set_default_timeout(90_000)
    page.on("console", lambda message: wrongs.append(message.text))
    page.on("pageerror", lambda error: wrongs.append(error.stack))
    page.on("dialog", lambda dialog: (wrongs.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda sent: sent.url == path.as_uri() or wrongs.append(sent.url))
    page.goto(path.as_uri())
    return page, wrongs


def next_frame(page):
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")


def show(page, section, index=0):
    """Scrolls to one of a section's plots, and returns it once nothing is left to draw."""
    plot = page.locator(f"#{section} .plot").nth(index)
    plot.evaluate("plot => plot.scrollIntoView({block: 'center'})")
    next_frame(page)
    plot.locator(".main-svg").first.wait_for()
    page.wait_for_selector("html[aria-busy=false]")
    return plot


def swipe(plot, right, down):
    """Moves a finger from the middle of a plot by so many pixels."""
    box = plot.locator(".nsewdrag").bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    session = plot.page.context.new_cdp_session(plot.page)
    for step in range(6):
        at = [{"x": x + right * step / 5, "y": y + down * step / 5}]
        kind = "touchMove" if step else "touchStart"
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": at})
        next_frame(plot.page)
    plot.page.wait_for_timeout(150)  # a finger that rests before it lifts starts no fling
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    next_frame(plot.page)


def assert_a_swipe_scrolls(plot):
    ranges = "plot => [plot.layout.xaxis.range, plot.layout.yaxis.range]"
    before, top = plot.evaluate(ranges), plot.page.evaluate("scrollY")
    swipe(plot, 30, 120)
    assert plot.page.evaluate("scrollY") < top - 60
    assert plot.evaluate(ranges) == before


def assert_tables_fit_a_phone(page):
    """Scrolled to its end, every table shows its rows' names beside its whole last column."""
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    tables = page.locator(".scroll").evaluate_all(
        """all => all.map(holder => {
            holder.scrollLeft = holder.scrollWidth;
            const boxes = (what) => [...holder.querySelectorAll(what)]
                .map(one => one.getBoundingClientRect());
            const [last] = boxes('td:last-child');
            return {
                scrolled: holder.scrollLeft > 0,
                names: boxes('tbody th > span').every(box => box.left >= 0 && box.right <= 360),
                last: last.left >= boxes('.name')[0].right - 1 && last.right <= 360,
            };
        })"""
    )
    assert any(table["scrolled"] for table in tables)
    assert all(table["names"] and table["last"] for table in tables)
