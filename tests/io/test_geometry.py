"""The rarer ways in which NeXus says where things are, and what the sample is."""

import shutil

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from braggdip import InputError, Settings
from braggdip.configuration import configure
from braggdip.io.assemble import read_scan

from layouts import counts, field, group, histogram

DETECTOR, CHAIN = "instrument/detector", "sample/transformations"


@pytest.fixture
def edited(crystal_scan, tmp_path):
    def read(edit=lambda entry: None):
        with h5py.File(shutil.copy(crystal_scan[0], tmp_path / "scan.nxs"), "r+") as file:
            edit(file["entry"])
        return read_scan(tmp_path / "scan.nxs", configure(Settings()))

    return read


def test_pixel_sizes_alone_give_a_centred_grid(edited):
    def sizes_only(entry):
        del entry["data"]
        for axis, microns in (("x", 500), ("y", 250)):
            del entry[DETECTOR][f"{axis}_pixel_offset"]
            field(entry[DETECTOR], f"{axis}_pixel_size", microns, units="um")

    pixels = edited(sizes_only).instrument.pixels
    assert pixels.steps == pytest.approx(np.array([[0, 0.5], [0.25, 0]]))
    assert pixels.origin == pytest.approx([-0.75, -0.375])


def test_offsets_for_every_pixel_give_the_grid_of_those_for_rows_and_columns(edited):
    def for_every_pixel(entry):
        del entry["data"]
        offsets = np.meshgrid(*(entry[DETECTOR].pop(f"{axis}_pixel_offset")[()] for axis in "xy"))
        for axis, values in zip("xy", offsets, strict=True):
            field(entry[DETECTOR], f"{axis}_pixel_offset", values, units="mm")

    found, expected = edited(for_every_pixel).instrument.pixels, edited().instrument.pixels
    assert found.steps == pytest.approx(expected.steps)
    assert found.origin == pytest.approx(expected.origin)


def in_a_system(basis):
    def edit(entry):
        system = group(entry, "frame", "NXcoordinate_system")
        system.update(dict(zip("xyz", np.transpose(basis), strict=True)), depends_on=".")
        entry[f"{CHAIN}/tilt"].attrs["depends_on"] = system.name

    return edit


def test_a_coordinate_system_turns_all_that_depends_on_it(edited):
    turn = Rotation.from_euler("x", -20, degrees=True).as_matrix()
    found, plain = edited(in_a_system(turn)).instrument, edited().instrument
    assert found.poses[:, :3, :3] == pytest.approx(turn @ plain.poses[:, :3, :3])
    with pytest.raises(InputError, match="no right-handed orthonormal basis"):
        edited(in_a_system(-turn))


def test_a_transformations_offset_shifts_the_sample(edited):
    def offset(entry):
        entry[f"{CHAIN}/tilt"].attrs.update(offset=(0.1, 0, 0), offset_units="cm")

    shifts = edited(offset).instrument.poses[:, :3, 3] - edited().instrument.poses[:, :3, 3]
    assert shifts == pytest.approx(np.tile([1, 0, 0], (15, 1)))


def test_a_cell_in_two_fields_and_a_name_in_latin_1(edited):
    def describe(entry):
        sample = entry["sample"]
        field(sample, "unit_cell_abc", [0.3615] * 3, units="nm")
        field(sample, "unit_cell_alphabetagamma", [np.pi / 2] * 3, units="rad")
        del sample["name"]
        sample.update(space_group="F m -3 m", name=np.bytes_("Würfel".encode("latin-1")))

    scan = edited(describe)
    assert scan.phases[0].cell == pytest.approx([3.615] * 3 + [90] * 3)
    assert scan.sample == "Würfel"


def test_the_default_entry_is_read_with_its_angles_as_edges(tmp_path):
    data = counts()
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        histogram(file, data.stack, data.angles, "trial")
        entry = histogram(file, data.stack, np.arange(0, 81, 10), "final")
        entry["histogram/rot_angle"].attrs["axis_mode"] = "edges"
        file.attrs["default"] = "final"
    scan = read_scan(tmp_path / "scan.nxs", configure(Settings()))
    assert scan.instrument.angles_deg == pytest.approx(np.arange(5, 80, 10))
    assert "Only the default entry was read, and not /trial." in scan.warnings
