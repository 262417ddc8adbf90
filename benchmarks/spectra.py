"""How often single spectra are indexed rightly, and how often what is no crystal is indexed."""

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from braggdip.fitting.spectra.matching import match_spectrum
from braggdip.io.spectrum import Spectrum

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import spectrum_samples as samples

RIGHT_DEG = 0.3
IMPOSTORS = {
    samples.powder: 150,
    samples.textured: 150,
    samples.wrong_phase: 200,
    samples.fibre: 30,
}
CRYSTALS, PAIRS = 200, 50


def matched(sample):
    spectrum = Spectrum.from_points(sample.wavelengths, sample.transmission, sample.errors)
    return match_spectrum(spectrum, [sample.phase])


def two_crystals(seed):
    """How many of them are stated, how many more are offered, and how many stated are false."""
    sample, beams = samples.pair(seed)
    with threadpool_limits(1):
        match = matched(sample)

    def right(found):
        offs = [
            [samples.degrees_between(one.direction, beam, one.phase) for one in found]
            for beam in beams
        ]
        return sum(min(row, default=np.inf) < RIGHT_DEG for row in offs)

    stated = right(match.crystals)
    return stated, right(match.doubtful), len(match.crystals) - stated


def tally(tried):
    words = "doubtful", "second", "unexplained", "fibre"
    return "; " + ", ".join(f"{word} {sum(one[word] for one in tried)}" for word in words)


def attempt(make, seed):
    sample = make(seed)
    start = time.perf_counter()
    with threadpool_limits(1):
        match = matched(sample)
    seconds, found = time.perf_counter() - start, match.crystal
    said = {
        "seed": seed,
        "seconds": seconds,
        "indexed": found is not None,
        "doubtful": bool(match.doubtful),
        "second": len(match.crystals) > 1,
        **{
            word: word in match.verdict + "".join(match.warnings)
            for word in ("unexplained", "fibre")
        },
    }
    if found is None or sample.beam is None:
        return said
    return said | {
        "off": samples.degrees_between(found.direction, sample.beam, sample.phase),
        "stated": found.error_deg,
        "ambiguous": found.ambiguous,
        "mosaic": abs(found.mosaic_deg / sample.mosaic_deg - 1),
        "scale": abs(found.scale - sample.scale),
        "scale_stated": found.scale_error,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    first = parser.parse_args().first_seed
    with ProcessPoolExecutor() as pool:

        def run(make, count):
            return list(pool.map(attempt, [make] * count, range(first, first + count)))

        for make, count in IMPOSTORS.items():
            tried = run(make, count)
            passed = [one["seed"] for one in tried if one["indexed"]]
            print(f"{make.__name__}: {len(passed)} of {count} stated{tally(tried)}", *passed)
        stated, offered, false = np.sum(
            list(pool.map(two_crystals, range(first, first + PAIRS))), 0
        )
        print(f"{PAIRS} pairs: {stated} crystals stated, {offered} more offered, {false} false")
        tried = run(samples.crystal, CRYSTALS)

    right = [one for one in tried if one.get("off", np.inf) < RIGHT_DEG]
    print(f"crystals: {len(right)} of {CRYSTALS} right{tally(tried)}")
    for one in tried:
        if one not in right:
            print("  not right:", one)
    column = {key: np.array([one[key] for one in right]) for key in right[0]}
    for name, stated in (("off", "stated"), ("scale", "scale_stated")):
        pulls = column[name] / column[stated]
        print(
            f"{name}: median {np.median(column[name]):.2g}; over the stated error, "
            f"{np.sqrt(np.mean(pulls**2)):.2f} rms and {pulls.max():.1f} at most"
        )
    print(f"mosaic spread: median error {np.median(column['mosaic']):.1%}")
    print(f"seconds: median {np.median(column['seconds']):.1f}, most {column['seconds'].max():.1f}")


if __name__ == "__main__":
    main()
