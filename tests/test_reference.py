"""Each public function describes its arguments, and has an example that holds."""

import contextlib
import inspect

import pytest

import braggdip

from examples import PAGE, PLAIN, PREFECT, failures_in, functions_of, prepared

GRAIN = braggdip.Grain
WITHOUT_SERVER = functions_of(PLAIN) | {
    "Grain": GRAIN, "to_scipy": GRAIN.to_scipy, "to_orix": GRAIN.to_orix
}  # fmt: skip


@pytest.fixture(scope="module")
def names(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("examples")):
        yield prepared(with_prefect=False)


@pytest.mark.parametrize("name", WITHOUT_SERVER)
def test_its_example_holds(names, name):
    assert failures_in(WITHOUT_SERVER[name], dict(names)) == 0


@pytest.mark.parametrize("name", functions := functions_of(PLAIN + PREFECT))
def test_it_is_in_the_reference_with_every_argument(name):
    assert f"{name}\n" in PAGE or name.startswith("braggdip.plots.")
    text = inspect.getdoc(functions[name])
    assert [
        one for one in inspect.signature(functions[name]).parameters if f" {one}: " not in text
    ] == []
