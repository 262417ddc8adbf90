"""The report, used in a browser as a reader would."""

import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import braggdip
from braggdip import plots
from braggdip.results.report import maps
from braggdip.results.report.encoding import with_error
from braggdip.results.report.fitted import FittedSpectra

from helpers import HOSTILE, ROOT, cli, opened

PICTURES = "all => all.map(canvas => canvas.toDataURL())"
# Notes the box of every text that is drawn in the colour of the fit.
RECORD_LABELS = """() => {
  window.labels = [];
  const fillText = CanvasRenderingContext2D.prototype.fillText;
  CanvasRenderingContext2D.prototype.fillText = function (text, x, y) {
    const size = this.measureText(text);
    const corners = [
      [x - size.actualBoundingBoxLeft, y - size.actualBoundingBoxAscent],
      [x + size.actualBoundingBoxRight, y + size.actualBoundingBoxDescent],
    ].map(([x, y]) => this.getTransform().transformPoint({ x, y }));
    const [xs, ys] = ["x", "y"].map((axis) => corners.map((at) => at[axis]).sort((a, b) => a - b));
    if (this.fillStyle === FIT) labels.push([this.canvas.id, ...xs, ...ys]);
    fillText.call(this, text, x, y);
  };
}"""


@pytest.fixture(scope="module")
def report(polycrystal, tmp_path_factory):
    """Of a result whose names would be markup."""
    result, path = polycrystal[0], tmp_path_factory.mktemp("report") / "report.html"
    phase = dataclasses.replace(result.phases[0], name=HOSTILE)
    grains = tuple(dataclasses.replace(grain, phase=phase) for grain in result.grains)
    result = dataclasses.replace(
        result, sample=HOSTILE, phases=(phase,), grains=grains, notes=(HOSTILE,)
    )
    braggdip.write_report(result, path)
    return result, path


@pytest.fixture
def page(browser, report):
    page, trouble = opened(browser, report[1])
    yield page
    assert not trouble
    page.close()


def pictures(page, selector="canvas"):
    return page.eval_on_selector_all(selector, PICTURES)


def differ(one, other):
    return [a != b for a, b in zip(one, other, strict=True)]


def assert_chosen(page, grain):
    page.wait_for_selector(f"#chosen:text-is('Grain {grain}')")
    assert page.get_attribute("tr[aria-selected='true']", "data-grain") == str(grain)


def click_at(canvas, x, y):
    """In the canvas's own pixels."""
    scale = canvas.bounding_box()["width"] / int(canvas.get_attribute("width"))
    canvas.click(position={"x": x * scale, "y": y * scale})


def test_a_row_chooses_its_grain_in_every_picture(page):
    before = pictures(page)
    page.click("tr[data-grain='2']")
    assert_chosen(page, 2)
    # All but the unexplained signal, which belongs to no grain.
    assert all(differ(before, pictures(page))[:-1])
    page.click("th:has-text('x (mm)')")
    places = [float(text) for text in page.locator("#grains td:nth-child(7)").all_inner_texts()]
    assert places == sorted(places)
    assert page.inner_text("h1").endswith(HOSTILE)
    assert page.inner_text("#notes") == HOSTILE


def test_a_click_on_a_rows_colour_in_the_map_chooses_that_row(page, report):
    grid, canvas = report[0].grain_map, page.locator("#slices canvas").first
    z = int(np.abs(grid.z - report[0].grains[3].position[2]).argmin())
    page.locator("#slices input").first.fill(str(z))
    assert float(page.inner_text("#slices output")) == pytest.approx(grid.z[z], abs=0.006)
    x, y = canvas.evaluate("""canvas => {
      const colour = rgb(rows[3].style.getPropertyValue("--colour"));
      const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
      const cells = [...Array(data.length / 4).keys()]
        .filter((n) => colour.every((value, channel) => data[4 * n + channel] === value));
      const mean = (values) => values.reduce((a, b) => a + b) / values.length;
      return [mean(cells.map((n) => n % canvas.width)), mean(cells.map((n) => n / canvas.width))];
    }""")
    poles = pictures(page, "#poles canvas")
    click_at(canvas, x, y)
    assert_chosen(page, 3)
    assert all(differ(poles, pictures(page, "#poles canvas")))
    assert page.locator("#slices input").first.input_value() == str(z)


def test_a_pole_chooses_its_grain_and_the_map_goes_there(page, report):
    result = report[0]
    pole = result.grains[1].orientation[:, 0]  # of (1 0 0), in the second figure
    pole *= np.sign(pole[1])
    across, up = pole[[2, 0]] / (1 + pole[1])
    click_at(page.locator("#poles canvas").nth(1), 300 + 264 * across, 300 - 264 * up)
    assert_chosen(page, 1)
    shown = [float(text) for text in page.locator("#slices output").all_inner_texts()]
    assert shown[::-1] == pytest.approx(result.grains[1].position, abs=0.15)


def test_each_slider_moves_its_picture_alone(page):
    for slider, moved in [("#slices input", [0]), ("#angle", [7]), ("#view", [9, 10, 11])]:
        before = pictures(page)
        page.locator(slider).first.fill("3")
        assert np.flatnonzero(differ(before, pictures(page))).tolist() == moved


def test_each_colouring_shows_in_the_rows_and_the_map(page, report):
    colours, slices = {}, set()
    for name in page.locator("#colouring option").all_inner_texts():
        page.select_option("#colouring", name)
        colours[name] = page.evaluate(
            "rows.map(row => rgb(row.style.getPropertyValue('--colour')))"
        )
        slices.add(pictures(page, "#slices canvas")[0])
    assert len(slices) == len(colours) == 8
    along_x = 255 * maps.grain_colours(report[0].grains, "x")
    assert colours["inverse pole figure along x"] == pytest.approx(along_x, abs=1)
    pairs = itertools.combinations(np.array(colours["grain"]), 2)
    assert min(np.linalg.norm(one - other) for one, other in pairs) > 80


def test_a_grains_numbers_neighbours_and_the_conventions(page, report):
    result, grain = report[0], report[0].grains[0]
    matrix = [float(text) for text in page.locator("#matrix td").all_inner_texts()]
    assert matrix == pytest.approx(
        grain.orientation.ravel(), abs=np.radians(grain.orientation_errors)
    )
    edge, error = map(float, page.inner_text("#cell td").split(" ± "))
    assert error == pytest.approx(grain.cell_lengths_errors[0], rel=0.2)
    assert edge == pytest.approx(grain.cell_lengths[0], abs=error / 5)
    other, angle = page.inner_text("#neighbours button").split(" ± ")[0].split(": ")
    row = result.neighbours.grains.tolist().index([0, int(other)])
    assert float(angle) == pytest.approx(result.neighbours.misorientation[row], abs=1e-3)
    page.click("#neighbours button")
    assert_chosen(page, int(other))
    for words in ("I m -3 m", "2.8665", "Bunge", "sample axes", "stereographic", HOSTILE):
        assert words in page.inner_text("#conventions")


def test_no_hkl_label_touches_another(page, report):
    page.evaluate(RECORD_LABELS)
    page.click("tr[data-grain='1']")
    assert_chosen(page, 1)
    labels = page.evaluate("labels")
    assert min(sum(one[0] == name for one in labels) for name in ("pattern", "spectrum")) > 8
    for one, other in itertools.combinations(labels, 2):
        apart = [one[n + 1] <= other[n] or other[n + 1] <= one[n] for n in (1, 3)]
        assert one[0] != other[0] or any(apart)


def test_the_page_holds_the_spectra_of_any_angle(page, report):
    measured, fitted = FittedSpectra(report[0]).of(report[0].grains[0].region)
    for name, values in ("measured", measured), ("fitted", fitted):
        shown = page.evaluate(
            f"data.spectra.edges.slice(1).map((_, b) => state.spectra.{name}(7, b))"
        )
        assert shown == pytest.approx(values[7], abs=0.01)


def test_outlines_are_cast_where_the_radiograph_is_dark(page, report):
    radiograph = report[0].radiographs.transmission[0]
    covered = page.evaluate("""() => {
      const { projections, shape } = data.radiographs;
      const covers = silhouette(state.cells.flat(), projections[0], shape);
      const [rows, columns] = shape.map((count) => [...Array(count).keys()]);
      return rows.map((j) => columns.map((i) => covers(i, j)));
    }""")
    assert np.mean(np.array(covered, bool) == (radiograph < 0.97)) > 0.9


def test_crowded_dips_are_drawn_under_a_level_baseline(analyse):
    result, _ = analyse(phases=["Ni"], shortest_wavelength=0.7, mosaic_deg=0.5, counts=3000)
    measured, fitted = FittedSpectra(result).of(0)
    assert np.quantile(result.patterns.transmission, 0.99) > 1.1
    assert np.quantile(measured, 0.99) < 1.04
    assert np.median(np.abs(measured - fitted)) < 0.015
    assert len(plots.spectrum(result, index=3).axes[0].lines) == 1


def test_a_missed_crystal_shows_in_the_unexplained_signal(analyse):
    result, truth = analyse("Cu", phases=["Cu", "Fe-alpha"], grains=2, pixels=12)
    left, projection = result.radiographs.unexplained[0].clip(0) ** 2, result.spectra.projection[0]
    centre = np.tensordot(np.indices(left.shape), left) / left.sum()
    assert centre == pytest.approx(projection @ np.r_[truth[1].position, 1], abs=1)


@pytest.mark.slow
def test_without_a_grain_the_page_leads_with_what_the_data_show(browser, analyse, tmp_path):
    result, _ = analyse(grains=0, settings={"fixed": ["tilt", "time_offset"]})
    braggdip.write_report(result, tmp_path / "report.html")
    page, trouble = opened(browser, tmp_path / "report.html")
    assert page.inner_text("#verdict") == result.verdict
    assert "Nothing above that noise moves" in page.inner_text("#evidence")
    assert "expose for longer" in page.inner_text("#next-step")
    assert not page.is_visible("#residuals")
    greys = page.evaluate("""() => [...byId("pattern").getContext("2d")
      .getImageData(300, 100, 1500, 10).data.filter((_, n) => n % 4 === 0)]""")
    assert np.quantile(greys, 0.02) > 150
    assert not trouble


@pytest.mark.slow
def test_a_result_of_format_version_1_gets_its_report(browser, tmp_path):
    assert cli("report", ROOT / "tests/data/result-v1.nxs", "--out", tmp_path / "r.html")[0] == 0
    page, trouble = opened(browser, tmp_path / "r.html")
    page.click("tr[data-grain='1']")
    assert_chosen(page, 1)
    assert not trouble


@given(st.floats(-1e3, 1e3), st.floats(1e-7, 20))
def test_a_number_has_the_digits_that_its_error_justifies(value, error):
    shown, shown_error = with_error(value, error).split(" ± ")
    assert float(shown) == pytest.approx(value, abs=error / 5)
    assert len(shown_error.replace(".", "").lstrip("0")) in (1, 2)
