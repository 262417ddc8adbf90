"""Turn the stages' findings into a `Result`."""

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.spilling import release, room_for
from braggdip._helpers.threads import map_in_threads
from braggdip.alignment.equations import TILT
from braggdip.crystal.orientation import standard_setting
from braggdip.mapping.neighbours import contacts, relations
from braggdip.pipeline.outputs import MappedGrains
from braggdip.pipeline.tables.alignment import alignment_table, slips_table
from braggdip.pipeline.tables.grains import grains_of
from braggdip.pipeline.tables.maps import beam_map_of, grain_map_of, radiographs_of
from braggdip.pipeline.tables.verdict import MUCH_UNEXPLAINED, notes_of, verdict_of, warnings_of
from braggdip.results import model
from braggdip.results.columns import columns_of
from braggdip.results.precision import scatter_over_errors, to_bits, within_error
from braggdip.results.scale import scale_error_of, with_scale_error
from braggdip.schemas import Settings
from braggdip.schemas.provenance import Provenance
from braggdip.select.journal import journal_of

# Rounding, in standard deviations and in binary digits. Half of one adds 1% to the noise.
_PATTERN_STEP, _ERROR_BITS, _DIP_STEP, _DIP_BITS = 1 / 2, 5, 1 / 8, 8
# Columns of the regions, and the attributes of an indexed profile that fill them.
_FROM_PROFILE = {
    "beam_direction": "direction",
    "beam_direction_errors": "error_deg",
    "mosaic_spread": "mosaic_deg",
    "wavelength_scale": "scale",
    "wavelength_scale_errors": "scale_error",
    "correlation": "correlation",
    "significance": "significance",
    "rival_beam_direction": "rival_direction",
    "rival_correlation": "rival_correlation",
    "ambiguous": "ambiguous",
}


def tabulate(findings: MappedGrains, provenance: Provenance) -> model.Result:
    counts = findings.reduction.counts
    instrument = findings.instrument
    geometry = findings.survey.geometry
    settings = provenance.settings
    grains = grains_of(findings, settings)
    beam_tilts = (
        np.zeros((len(instrument.poses), 2))
        if instrument.beam_tilts is None
        else instrument.beam_tilts
    )
    answered = bool(grains or findings.profiles)
    result = model.Result(
        verdict=verdict_of(findings, grains),
        warnings=warnings_of(findings, grains),
        notes=notes_of(findings),
        sample=findings.scan.sample,
        instrument=findings.scan.instrument_name,
        grains=grains,
        phases=tuple(findings.phases),
        grain_map=grain_map_of(findings),
        neighbours=_neighbours(findings),
        regions=_regions(findings),
        patterns=_patterns(findings, settings),
        spectra=model.Spectra(
            instrument.angles_deg,
            instrument.sampling.beams,
            np.degrees(beam_tilts),
            instrument.projection_matrices * (1 if instrument.pixels.in_mm else np.nan),
            instrument.sweeps_deg,
        ),
        dips=_dips(findings),
        sinusoids=_sinusoids(findings, grains),
        lattices=_lattices(findings),
        quality=model.Quality(
            explained=findings.explained,
            poor=not answered or (bool(grains) and findings.explained < 1 - MUCH_UNEXPLAINED),
            recorded_tilt=findings.survey.recorded.tilt_deg,
            refined_tilt=float(geometry.refined[TILT]) if geometry else np.nan,
            refined_tilt_errors=float(geometry.errors[TILT]) if geometry else np.nan,
            used_tilt=instrument.tilt_deg,
            pixel_binning=instrument.binning,
            unclaimed=findings.unclaimed.share,
            numbers_used=len(grains),
        ),
        masked=model.Masked(
            dead_pixels=np.argwhere(counts.dead_pixels),
            hot_pixels=np.argwhere(counts.hot_pixels),
            gap_bins=np.flatnonzero(counts.gaps),
            beam_off_angles=findings.scan.instrument.angles_deg[counts.beam_off],
        ),
        provenance=provenance,
        profiles=_profiles(findings),
        radiographs=radiographs_of(findings),
        rejected=_rejected(findings),
        candidates=_candidates(findings),
        beam_map=beam_map_of(findings),
        alignment=alignment_table(findings.survey, instrument, settings.pulse is not None),
        slips=slips_table(findings.survey, instrument),
    )
    return with_scale_error(result, scale_error_of(settings, findings.is_calibrated))


def _neighbours(findings: MappedGrains) -> model.Neighbours:
    pairs, areas = contacts(findings.shapes.labels)
    angles, twinned = relations(findings.grains, pairs)
    return model.Neighbours(pairs, areas * findings.shapes.voxel**2, angles, twinned)


def _regions(findings: MappedGrains) -> model.Regions:
    regions, grain_of = findings.regions, findings.grain_of_region
    grains = findings.grains
    positions, phases = np.full((len(regions), 3), np.nan), np.full(len(regions), -1)
    for n, region in enumerate(regions):
        if grain_of[n] >= 0:
            positions[n] = findings.shapes.positions[grain_of[n]]
            phases[n] = findings.phases.index(grains[grain_of[n]].phase)
        if region.centre is not None and findings.instrument.pixels.in_mm:
            positions[n] = region.centre
    columns = columns_of(model.Regions)
    of_profile = {name: columns[name].unknown(len(regions)) for name in _FROM_PROFILE}
    for n, profile in findings.profiles.items():
        phases[n] = findings.phases.index(profile.phase)
        for name, attribute in _FROM_PROFILE.items():
            of_profile[name][n] = getattr(profile, attribute)
    names = np.array([region.name for region in regions], object)
    doubted = np.array([region.disputed for region in findings.regions])
    return model.Regions(names, grain_of, phases, positions, disputed=doubted, **of_profile)


def _rejected(findings: MappedGrains) -> model.Rejected:
    instrument = findings.instrument
    journal = journal_of(findings.rejected, findings.grains, instrument.sampling)
    grains = [one.grain for one in journal]
    places = np.reshape([one.position for one in journal], (-1, 3))
    return model.Rejected(
        ub_matrix=np.reshape([standard_setting(one.ub, one.phase) for one in grains], (-1, 3, 3)),
        phase=np.array([findings.phases.index(one.phase) for one in grains], int),
        position=places * (1 if instrument.pixels.in_mm else np.nan),
        significance=np.array([one.verdict.significance for one in grains], float),
        reason=np.array([one.verdict.objection for one in grains], object),
    )


def _candidates(findings: MappedGrains) -> model.Candidates:
    rows = [
        {"region": region, "phase": findings.phases.index(one.phase), "accepted": accepted}
        | {name: getattr(one, attribute) for name, attribute in _FROM_PROFILE.items()}
        for region, match in enumerate(findings.matches)
        for one, accepted in match.candidates
    ]
    columns = columns_of(model.Candidates).items()
    return model.Candidates(
        **{name: one.stacked([row[name] for row in rows]) for name, one in columns}
    )


def _profiles(findings: MappedGrains) -> model.Profiles:
    fitted = np.array([profile.fitted for profile in findings.profiles.values()], np.float32)
    return model.Profiles(
        np.array(list(findings.profiles), int), fitted.reshape(-1, len(findings.instrument.axis))
    )


def _patterns(findings: MappedGrains, settings: Settings) -> model.Patterns:
    regions, reduction = findings.regions, findings.reduction
    shape = 2, len(regions), *reduction.flux.shape
    transmission, errors = room_for(shape, reduction.spare_bytes(settings.memory_gb))

    def fill(n: int) -> None:
        through, weight = 1 - regions[n].pattern.signal, regions[n].pattern.weight
        # Counting variance goes as the counts; the floor keeps an empty bin from looking exact.
        error = np.sqrt(np.maximum(through, 0.05) / np.where(weight > 0, weight, np.nan))
        views = regions[n].pattern.sampling.views
        if len(views) < len(errors[n]):
            transmission[n] = errors[n] = np.nan
        errors[n, views] = to_bits(error, _ERROR_BITS)
        noise = error * scatter_over_errors(through, error)
        transmission[n, views] = np.where(
            weight > 0, within_error(through, noise, _PATTERN_STEP), np.nan
        )
        release(weight)
        release(errors)

    map_in_threads(fill, range(len(regions)), settings.threads)
    return model.Patterns(transmission, errors, findings.instrument.axis.edges)


def _dips(findings: MappedGrains) -> model.Dips:
    dips = [one.located.dips for one in findings.regions]
    curves = [one.sinusoids for one in findings.regions]
    starts = np.cumsum([0, *map(len, curves)])
    rows = [
        np.where(one.of_dip < 0, -1, one.of_dip + start)
        for one, start in zip(curves, starts, strict=False)
    ]

    def joined(name: str, bits: int) -> Array:
        return np.concatenate([to_bits(getattr(part, name), bits) for part in dips], dtype="f4")

    return model.Dips(
        region=np.repeat(np.arange(len(dips)), list(map(len, dips))),
        spectrum=np.concatenate(
            [one.pattern.sampling.views[one.located.dips.spectrum] for one in findings.regions],
            dtype=int,
        ),
        sinusoid=np.concatenate(rows),
        wavelength=np.concatenate(
            [within_error(one.wavelength, one.error, _DIP_STEP) for one in dips]
        ),
        wavelength_errors=joined("error", _DIP_BITS),
        width=joined("width", _DIP_BITS),
        depth=joined("depth", _DIP_BITS),
    )


def _sinusoids(findings: MappedGrains, grains: tuple[model.ReportedGrain, ...]) -> model.Sinusoids:
    curves, indices = [one.sinusoids for one in findings.regions], []
    for region, row in zip(findings.regions, findings.grain_of_region, strict=True):
        hkl = np.zeros((len(part := region.sinusoids), 3), int)
        if region.grain:
            g = region.grain.g_of(part.reflection, part.sign)
            hkl = np.rint(g @ np.linalg.inv(grains[row].ub_matrix).T).astype(int)
        indices.append(hkl)
    return model.Sinusoids(
        region=np.repeat(np.arange(len(curves)), list(map(len, curves))),
        d=np.concatenate([part.d for part in curves]),
        d_covariance=np.concatenate([part.covariance for part in curves]),
        g=np.concatenate([part.g for part in curves]),
        hkl=np.concatenate(indices),
        residual=np.concatenate([part.residual for part in curves]),
        dip_count=np.concatenate([part.dip_count for part in curves]),
    )


def _lattices(findings: MappedGrains) -> model.Lattices:
    lattices = findings.lattices
    cells = np.reshape([lattice.cell for lattice in lattices], (-1, 6))
    errors = np.reshape([lattice.cell_errors for lattice in lattices], (-1, 6))
    return model.Lattices(
        bravais=np.array([lattice.bravais for lattice in lattices], object),
        cell_lengths=cells[:, :3],
        cell_lengths_errors=errors[:, :3],
        cell_angles=cells[:, 3:],
        cell_angles_errors=errors[:, 3:],
        distortion=np.array([lattice.distortion for lattice in lattices], float),
        indexed=np.array([lattice.indexed for lattice in lattices], int),
        matches=np.array([" ".join(lattice.matches) for lattice in lattices], object),
    )
