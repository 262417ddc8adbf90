"""FITS and TIFF files, against what astropy and Pillow write and read."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image

from braggdip import InputError
from braggdip.io.frames.fits import plain_image
from braggdip.io.frames.images import Frame, image_count, read_frames

IMAGE = np.arange(35).reshape(5, 7) * 7
TYPES = ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]
CARDS = {"BSCALE": [1, 1.0, 0.25], "BZERO": [0, 3, 32768, 32768.0], "BLANK": [0, -1, 7]}


def read(path):
    return np.array(list(read_frames([Frame(path, n) for n in range(image_count(path))])))


@pytest.mark.slow
@settings(max_examples=150)
@given(
    image=arrays(st.sampled_from(TYPES), array_shapes(min_dims=2, max_dims=2, max_side=40)),
    cards=st.fixed_dictionaries({}, optional={k: st.sampled_from(v) for k, v in CARDS.items()}),
    remarks=st.integers(0, 80), extension=st.sampled_from([False, False, True]),
)  # fmt: skip
@pytest.mark.filterwarnings("ignore")
def test_our_own_path_reads_what_astropy_reads_or_nothing(
    tmp_path, image, cards, remarks, extension
):
    if image.dtype.itemsize <= 2:  # values at both ends of the type are refused, as wrapped counts
        image = image // 2
    unit, path = fits.PrimaryHDU(image), tmp_path / "frame[1] (a).fits"
    unit.header.extend((f"KEY{n}", "END / NAXIS = 9") for n in range(remarks))
    fits.HDUList([unit] + [fits.ImageHDU(image)] * extension).writeto(path, overwrite=True)
    with fits.open(path, "update", do_not_scale_image_data=True) as units:
        units[0].header.update(cards)
    ours = plain_image(path)
    assert ours is not None or cards or extension or image.dtype in ("i1", "u4", "u8")
    if ours is not None or "BLANK" not in cards:
        with path.open("rb") as file:
            assert np.array_equal(read(path)[0], fits.getdata(file, memmap=False), equal_nan=True)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "u4", "u8", "f4"])
@pytest.mark.parametrize(
    "form", ["extension", "after a table", "tiles", "cube", "units", "gz", "bz2", "xz"]
)
def test_every_way_to_store_fits(tmp_path, dtype, form):
    path, image = tmp_path / "frame.fits", IMAGE.astype(dtype)
    table = fits.BinTableHDU.from_columns([fits.Column("a", "J", array=[1])])
    units = {
        "extension": [fits.PrimaryHDU(), fits.ImageHDU(image)],
        "after a table": [fits.PrimaryHDU(), table, fits.ImageHDU(image[None])],
        "tiles": [
            fits.PrimaryHDU(),
            fits.CompImageHDU(image, compression_type="GZIP_1", quantize_level=0),
        ],
        "cube": [fits.PrimaryHDU(np.array([image, image + 1]))],
        "units": [fits.PrimaryHDU(image), fits.ImageHDU(image[:2]), fits.ImageHDU(image + 1)],
    }
    fits.HDUList(units.get(form, [fits.PrimaryHDU(image)])).writeto(path)
    if packing := {"gz": gzip, "bz2": bz2, "xz": lzma}.get(form):
        path.write_bytes(packing.compress(path.read_bytes()))
    assert np.array_equal(read(path), [image, image + 1][: 1 + (form in ("cube", "units"))])


@pytest.mark.parametrize(("dtype", "blank"), [("i2", 7), ("i2", 0), ("i4", 7), ("u2", 7 - 2**15)])
def test_blank_pixels_are_undefined(tmp_path, dtype, blank):
    fits.writeto(tmp_path / "frame.fits", IMAGE.astype(dtype), fits.Header({"BLANK": blank}))
    expected = np.where(blank % 2**15 == IMAGE, np.nan, IMAGE)
    assert np.array_equal(read(tmp_path / "frame.fits")[0], expected, equal_nan=True)


@pytest.mark.filterwarnings("ignore")
def test_blank_says_nothing_of_floats(tmp_path):
    fits.writeto(tmp_path / "frame.fits", IMAGE / 2, fits.Header({"BLANK": 0}))
    assert np.array_equal(read(tmp_path / "frame.fits")[0], IMAGE / 2)


@pytest.mark.parametrize("packing", ["raw", "tiff_lzw", "packbits", "tiff_adobe_deflate"])
@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_tiff_pages_as_another_library_packs_them(tmp_path, packing, dtype):
    first, *rest = (Image.fromarray(one.astype(dtype)) for one in (IMAGE, IMAGE + 1, IMAGE[:2]))
    first.save(tmp_path / "frame.tif", compression=packing, save_all=True, append_images=rest)
    assert np.array_equal(read(tmp_path / "frame.tif"), [IMAGE, IMAGE + 1])


def test_a_stack_with_one_directory_as_imagej_writes_large_ones(tmp_path):
    stack = np.array([IMAGE, IMAGE + 1, IMAGE + 2], "u2")
    tifffile.imwrite(tmp_path / "stack.tif", stack, imagej=True, truncate=True)
    assert np.array_equal(read(tmp_path / "stack.tif"), stack)


@pytest.mark.parametrize("kept", [0, 100, 2880, 2900])
def test_a_file_cut_short_is_refused(tmp_path, kept):
    fits.writeto(path := tmp_path / "frame.fits", IMAGE)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"frame\.fits: the image is damaged or cut short"):
        read(path)


def test_an_intact_file_is_not_called_damaged(tmp_path):
    Image.fromarray(IMAGE.astype("u1")).save(tmp_path / "frame.tif", "PNG")
    with pytest.raises(InputError, match="a picture, and not the TIFF"):
        read(tmp_path / "frame.tif")
    fits.PrimaryHDU().writeto(tmp_path / "frame.fits")
    with pytest.raises(InputError, match="holds no image"):
        read(tmp_path / "frame.fits")
