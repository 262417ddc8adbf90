"""The site, built as `make site` does, which runs the tutorial; and read in a browser."""

import re
from urllib.parse import urldefrag

import pytest

from helpers import ROOT, opened, run

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site") / "html"
    built = run("sphinx-build", "--fail-on-warning", "--quiet", ROOT / "docs", folder)
    assert built.returncode == 0, built.stderr
    return folder


def test_no_page_needs_the_network_or_has_a_broken_link(site, browser):
    links, places = set(), set()
    for path in site.glob("*.html"):
        page, trouble = opened(browser, path)
        assert not trouble, path
        assert page.evaluate("[...document.images].every(image => image.naturalWidth)")
        links |= {*page.evaluate("[...document.links].map(link => link.href.replace(/#$/, ''))")}
        ids = page.eval_on_selector_all("[id]", "all => all.map(one => one.id)")
        places |= {(path.as_uri(), one) for one in ("", *ids)}
        page.close()
    inner = {tuple(urldefrag(link)) for link in links if link.startswith("file:")}
    assert len(inner) > 200
    assert inner <= places


def test_the_search_finds_a_setting_and_a_function(site, browser):
    page, _ = opened(browser, site / "index.html")
    for word, title in {"log_lag_s": "Settings", "orient_from_beams": "Python reference"}.items():
        page.fill(".sidebar-search", word)
        page.press(".sidebar-search", "Enter")
        page.wait_for_selector(f"ul.search li:has-text('{title}')")


def test_the_tutorial_finds_its_grains_and_orix_agrees(site, browser):
    page, _ = opened(browser, site / "tutorial.html")
    text = page.inner_text("article")
    assert "Found 6 grains" in text
    assert page.locator(".cell_output img").count() == 4
    assert int(re.search(r"largest error: (\d+)", text)[1]) < 50
    angles = re.findall(r"([\d.]+)° by orix, ([\d.]+)° by braggdip", text)
    assert [ours for _, ours in angles] == [theirs for theirs, _ in angles] != []
