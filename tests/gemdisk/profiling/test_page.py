"""A real profile's page, in a real browser on a phone."""

import sys

from tests.gemdisk.report import browsing
from tests.live_support import needs_fuse

NAME = "<img src=x onerror=alert(1)>&amp;"


@needs_fuse
def test_the_page_fits_a_phone_and_names_stay_text(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "work" / NAME).mkdir(parents=True)
    source = f"import os; file = os.open('{NAME}/<b>', os.O_WRONLY | os.O_CREAT)\n"
    source += "for _ in range(30): os.write(file, b'x'); os.fsync(file)"
    path = tmp_path / "profile.html"
    cli("profile", "--html", path, "--", sys.executable, "-Sc", source, cwd=tmp_path / "work")
    with browsing.chromium() as browser:
        page, wrongs = browsing.open_page(browser, path, browsing.PHONE)
        assert "The disk is what limits it." in page.inner_text("#verdict")
        browsing.assert_a_swipe_scrolls(browsing.show(page, "run0"))
        tree = browsing.show(page, "run0", 1).text_content()
        assert f"{NAME}/" in tree and "<b>" in tree
        assert f"{NAME}/<b>" in page.inner_text("#run0")
        browsing.assert_tables_fit_a_phone(page)
    assert not wrongs
