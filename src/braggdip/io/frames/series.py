"""Which of the images in a folder are its frames, and whether any is missing or doubled."""

import itertools
import re
from collections import Counter, defaultdict
from pathlib import Path

from braggdip._helpers.errors import InputError
from braggdip._helpers.text import count_of, listed
from braggdip.io.frames.images import IMAGE_SUFFIXES, Frame, image_count
from braggdip.io.frames.shutters import Shutters
from braggdip.io.names import natural_order

_LAST_NUMBER = re.compile(r"(\d+)\D*$")


def is_image(path: Path) -> bool:
    name = path.name.lower()
    return name.endswith(IMAGE_SUFFIXES) and not name.startswith(".") and "summedimg" not in name


def frames_in(folder: Path, shutters: Shutters, source: str) -> tuple[list[Frame], list[str]]:
    """One for each of the bins that `source` lists; and warnings."""
    images = sorted(filter(is_image, folder.iterdir()), key=natural_order)
    files = _series(images, shutters.frames)
    frames, warnings = list(map(Frame, files)), []
    pages = image_count(files[0]) if files else 1
    if len(files) < shutters.frames and pages > 1:
        frames = [Frame(file, page) for file in files for page in range(image_count(file))]
    elif pages > 1:
        warnings.append(f"Of the {pages} images in each file, only the first was read.")
    others = [image.name for image in sorted(set(images) - set(files), key=natural_order)]
    slips = _slips(files, shutters)
    if odd := shutters.frames - len(frames):
        what = (
            "frames" if len(frames) == len(files) else f"pages in {count_of(len(files), 'stack')}"
        )
        details = [f"{odd} are missing" if odd > 0 else f"{-odd} too many", *slips]
        details += [f"{listed(others)} not named like the rest"] * bool(others)
        raise InputError(
            folder,
            f"{source} lists {shutters.describe()}, but there are {len(frames)} {what}: "
            + "; ".join(details),
            "Keep one whole run to a folder",
        )
    if slips:
        warnings.append(
            f"The frames in {folder.name} are not numbered in a row: {'; '.join(slips)}. "
            "If one is lost, those after it are taken for the wrong times."
        )
    if others:
        warnings.append(f"In {folder.name}, not taken as frames: {listed(others)}.")
    return frames, warnings


def _series(images: list[Path], count: int) -> list[Path]:
    """The most that are named alike but for their numbers, or all if they count up together."""
    numbers = [_number(image) for image in images]
    if len(images) == count and numbers == list(range(numbers[0], numbers[0] + count)):
        return images
    alike = defaultdict(list)
    for image in images:
        alike[re.sub(r"\d+", "#", image.name)].append(image)
    kinds = sorted(alike.values(), key=len, reverse=True)
    if not kinds or len(kinds[0]) == 1:  # a stack beside other pictures, or names of no pattern
        stacks = [one for one in images if len(images) != count and image_count(one) > 1]
        return stacks or images
    # The same frames in a second format do no harm, but a second run does.
    runs = {tuple(map(_stem, kind)): kind for kind in reversed(kinds) if len(kind) == len(kinds[0])}
    return [image for run in runs.values() for image in run]


def _slips(files: list[Path], shutters: Shutters) -> list[str]:
    """Numbers that are left out or repeated, if they do count the frames."""
    numbers = list(map(_number, files))
    if len(numbers) < 2 or not len(numbers) < 4 * (max(numbers) - min(numbers)) < 8 * len(numbers):
        return []
    # The numbers may skip between shutter windows.
    starts = {window.start for window in shutters.windows if len(files) == shutters.frames}
    steps = [pair for n, pair in enumerate(itertools.pairwise(numbers), 1) if n not in starts]
    lacking = [n for before, after in steps for n in range(before + 1, after)]
    doubled = [n for n, times in Counter(numbers).items() if times > 1]
    slips = {"no number": lacking, "more than one number": doubled}
    return [f"{what} {listed(found)}" for what, found in slips.items() if found]


def _stem(image: Path) -> str:
    return re.sub(r"(\.[a-z]+2?)+$", "", image.name.lower())


def _number(image: Path) -> int:
    return int(match[1]) if (match := _LAST_NUMBER.search(_stem(image))) else -1
