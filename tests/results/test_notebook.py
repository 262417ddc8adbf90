"""What a notebook shows of a result, a grain and a figure."""

import dataclasses

import pytest
from IPython.core.formatters import DisplayFormatter

import braggdip
from braggdip import plots

from helpers import HOSTILE, ROOT, opened


@pytest.fixture
def shown(browser, tmp_path):
    def show(thing):
        html = DisplayFormatter().format(thing)[0]["text/html"]
        (tmp_path / "cell.html").write_text(f"<meta charset=utf-8>{html}", "utf-8")
        page, trouble = opened(browser, tmp_path / "cell.html")
        assert not trouble
        assert page.locator("img").evaluate("image => image.naturalWidth") > 500
        return page

    return show


def test_a_result_is_its_verdict_its_first_grains_and_its_map(polycrystal, shown):
    result = polycrystal[0]
    page = shown(dataclasses.replace(result, grains=6 * result.grains, warnings=(HOSTILE,)))
    assert page.locator("tbody tr").count() == 20
    for text in (result.verdict, HOSTILE, "and 4 more", f"{result.grains[1].euler_angles[0]:.3f}"):
        assert text in page.inner_text("body")


def test_a_grain_is_its_numbers_and_its_poles(polycrystal, shown):
    grain = polycrystal[0].grains[2]
    phase = dataclasses.replace(grain.phase, name=HOSTILE)
    page = shown(dataclasses.replace(grain, phase=phase, leaves_view=True))
    assert page.inner_text("strong") == f"Grain 2 of {HOSTILE}"
    assert "left the field of view" in page.inner_text("body")
    centre = page.locator("tr:has-text('centre') td").all_inner_texts()
    assert [float(text.split()[0]) for text in centre] == pytest.approx(grain.position, abs=0.06)
    assert len(repr(polycrystal[0].grains)) < 250


def test_an_old_result_and_one_without_a_grain_show_too(empty, shown):
    old = braggdip.load_result(ROOT / "tests/data/result-v1.nxs")
    assert "–" in shown(old.grains[0]).inner_text("tr:has-text('stress')")
    assert "No grain of Mg" in shown(empty[0]).inner_text("strong")


def test_a_figure_shows_without_pyplot(polycrystal):
    assert "image/png" in DisplayFormatter().format(plots.residuals(polycrystal[0]))[0]
