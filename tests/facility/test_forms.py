"""The forms that the UI makes of the block and the flows, and what their values amount to."""

import json
import os
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from braggdip import Settings
from braggdip.configuration import configure
from braggdip.crystal.catalogue import BUILT_IN
from braggdip.facility.events import path_as_text, path_meant
from braggdip.facility.service.deployments import FLOWS
from braggdip.flows import Beamline, process_scan
from braggdip.schemas.settings import BUILT_IN_PHASES, PulseSettings

SCHEMAS = {"block": Beamline.model_json_schema()} | {
    flow.name: flow.parameters.model_dump() for flow in FLOWS
}
UNITS = {"deg": "°", "m": "m", "mm": "mm", "us": "µs", "s": "s", "seconds": "s", "gb": "GB"}
MIRRORED = configure(Settings(phases=["Cu"], flip_x=True, roll_deg=1))


@pytest.mark.parametrize("name", SCHEMAS)
def test_every_field_has_a_title_with_its_unit_and_whatever_is_typed_an_example(name):
    schema = SCHEMAS[name]
    for model in (schema, *schema["definitions"].values()):
        for key, field in model["properties"].items():
            title, about = field["title"], field["description"]
            assert re.fullmatch(r"[A-Z]\w+( [^A-Z]\S*)*", title.replace("_Spectra", "s")), key
            assert not (unit := UNITS.get(key.rpartition("_")[2])) or title.endswith(f"({unit})")
            choices = [one for one in field.get("anyOf", [field]) if one.get("type") != "null"]
            is_chosen = all(
                {"enum", "$ref"} & {*one} or one["type"] == "boolean" for one in choices
            )
            assert is_chosen or "Example: " in about or "such as " in about, key
            assert "`" not in about


def test_the_examples_are_valid_and_the_phases_are_those_built_in():
    for model in (Settings, PulseSettings):
        model(**{key: one.examples[0] for key, one in model.model_fields.items() if one.examples})
    assert BUILT_IN_PHASES.split(", ") == sorted(BUILT_IN, key=str.lower)


def test_a_flows_description_is_a_sentence_or_two():
    assert all(re.fullmatch(r"[\w ,.-]+", flow.description) for flow in FLOWS)


def as_run_takes(settings):
    parameters = process_scan.validate_parameters({"scan": "a", "settings": settings})
    taken = configure(parameters["settings"], base=MIRRORED).settings
    return taken.phases, taken.flip_x, taken.roll_deg


def test_whatever_is_given_counts_and_nothing_else():
    blank = dict.fromkeys(Settings.model_fields)
    assert as_run_takes(blank) == as_run_takes(Settings()) == (["Cu"], True, 1)
    for off in (blank | {"flip_x": False}, Settings(flip_x=False)):
        assert as_run_takes(off) == (["Cu"], False, 1)
    # As `run_deployment` sends the object, with defaults that nobody gave.
    assert as_run_takes(Settings(phases=["Ni"]).model_dump(mode="json")) == (["Ni"], True, 1)


@given(st.lists(st.binary(min_size=1).filter(lambda name: not {*name} & {*b"\0/."}), min_size=1))
def test_any_path_passes_through_json(names):
    path = Path("/", *map(os.fsdecode, names))
    sent = json.dumps(path_as_text(path), ensure_ascii=False).encode()
    assert path_meant(Path(json.loads(sent))) == path
