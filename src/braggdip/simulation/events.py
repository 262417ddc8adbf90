"""A simulated scan whose motors never stop, as NeXus events and logs."""

import h5py
import numpy as np
from numpy.typing import ArrayLike

from braggdip._helpers.arrays import Array
from braggdip.schemas import Simulation
from braggdip.simulation.beamline import SimulatedBeamline
from braggdip.simulation.layout import DETECTOR, MOTORS, add_group, describe_beamline, link_motors

_PULSE_HZ = 14  # or as much less as the band needs
_FINEST_DEG, _FINEST_PIXELS = 0.25, 0.5  # drawn as standing still, as is a mosaic spread
_OPEN_BEAM_PULSES, _OPEN_BEAM_SHARE = 140, 0.1  # it comes first, with that share of the counts
_EVENTS = f"{DETECTOR}/events"
_CHUNK = 2**16


class MovingScan:
    """The motors run evenly from each of the simulation's angles to the next, in one step."""

    def __init__(self, simulation: Simulation, orientations: Array | None = None) -> None:
        assert simulation.step_seconds
        self.beamline = beamline = SimulatedBeamline(simulation, orientations)
        self.steps = len(simulation.angles_deg) - 1
        self._times = simulation.step_seconds * np.arange(self.steps + 1)
        self._course = [beamline.motors_at(n) for n in range(self.steps + 1)]
        self._period = max(1 / _PULSE_HZ, 1.05e-6 * beamline.time_edges_us[-1])
        self._rng = np.random.default_rng([simulation.seed, 4])

        # The beamline's own steps become runs of pulses, each at the pose of its middle.
        self._pulses = np.arange(0, self._times[-1], self._period)
        arrivals = self._pulses + 1e-6 * np.median(beamline.time_edges_us)
        moves = np.abs(np.diff([*self._motors_at(arrivals).values()]))
        finest = max(_FINEST_DEG, simulation.mosaic_deg)
        moves[0], moves[1:] = moves[0] / finest, moves[1:] / _FINEST_PIXELS / beamline.pixel_mm
        self._step_of = np.searchsorted(self._times, self._pulses, "right") - 1
        runs = np.floor(np.r_[0, moves.max(axis=0).cumsum()]) + self._step_of
        self._run_of = np.unique(runs, return_inverse=True)[1]
        lengths = np.bincount(self._run_of)
        middles = self._motors_at(np.bincount(self._run_of, arrivals) / lengths)
        beamline.set_steps(middles, lengths * self._period / simulation.step_seconds)

    def lay_out(self, file: h5py.File) -> None:
        """With the open beam, and room to grow."""
        beamline = self.beamline
        describe_beamline(file, beamline)
        numbers = np.arange(np.prod(beamline.image_shape)).reshape(beamline.image_shape)
        file[DETECTOR]["detector_number"] = numbers
        events = add_group(file[DETECTOR], "events", "NXevent_data")
        _add_list(events, "event_id", "i4")
        _add_list(events, "event_time_offset", "f4", "us")
        _add_list(events, "event_index", "i8")
        _add_list(events, "event_time_zero", "f8", "s")
        logs = [(file[MOTORS], name) for name in self._course[0]] + [(file[DETECTOR], "image_key")]
        for parent, name in logs:
            log = add_group(parent, name, "NXlog")
            _add_list(log, "time", "f8", "s")
            _add_list(log, "value", "f8")
        link_motors(file, self._course[0])
        pulses = self._period * np.arange(-_OPEN_BEAM_PULSES, 0)
        _append(file[DETECTOR]["image_key"], time=[pulses[0], -self._period / 2], value=[1, 0])
        self._add_events(file, pulses, beamline.open_beam(max(_OPEN_BEAM_SHARE * self.steps, 1)))

    def take(self, file: h5py.File, step: int) -> None:
        for run in np.unique(self._run_of[self._step_of == step]).tolist():
            self._add_events(file, self._pulses[self._run_of == run], self.beamline.counts(run))
        start, end = self._times[step : step + 2]
        times = np.arange(0, self._times[-1], self.beamline.simulation.log_seconds)
        # The last reading is taken as the motors stop.
        times = np.r_[times[(times >= start) & (times < end)], [end] * (step + 1 == self.steps)]
        for name, values in self._motors_at(times).items():
            _append(file[MOTORS][name], time=times, value=values)

    def _motors_at(self, times: Array) -> dict[str, Array]:
        return {
            name: np.interp(times, self._times, [one[name] for one in self._course])
            for name in self._course[0]
        }

    def _add_events(self, file: h5py.File, pulses: Array, counts: Array) -> None:
        rng, edges, events = self._rng, self.beamline.time_edges_us, file[_EVENTS]
        cells = rng.permutation(np.arange(counts.size).repeat(counts.ravel()))
        bins, pixels = np.divmod(cells, counts[0].size)
        times = edges[bins] + rng.random(len(bins)) * np.diff(edges)[bins]
        firsts = len(events["event_id"]) + np.arange(len(pulses)) * len(cells) // len(pulses)
        _append(events, event_index=firsts, event_time_zero=pulses)
        _append(events, event_id=pixels, event_time_offset=times)


def _add_list(group: h5py.Group, name: str, kind: str, units: str = "") -> None:
    field = group.create_dataset(name, (0,), kind, maxshape=(None,), chunks=(_CHUNK,))
    field.attrs.update({"units": units} if units else {})


def _append(group: h5py.Group, **lists: ArrayLike) -> None:
    for name, values in lists.items():
        field, known = group[name], len(group[name])
        field.resize((known + np.size(values),))
        field[known:] = values
        field.flush()
