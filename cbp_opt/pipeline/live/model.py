"""One estimated window, made ready to run on the samples that follow: its filters and its band."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cbp_opt.channels.sensor import Sensor
from cbp_opt.checks import Array
from cbp_opt.deconvolution import spectral
from cbp_opt.errors import EstimationError
from cbp_opt.pipeline.live import smoother
from cbp_opt.pipeline.live.smoother import Filter, Statistics
from cbp_opt.pipeline.window import Estimated
from cbp_opt.pulse.beats import observed_beats
from cbp_opt.pulse.uncertainty import average_beat, central_range
from cbp_opt.recording import Recording
from cbp_opt.result import Estimate
from cbp_opt.steps import Identification

_KNOWN_RESPONSE_ERROR = 0.01
_LEAST_NOISE = 3e-3  # of a signal's deviation, which keeps the design well conditioned
_DETAIL_POINTS = 128


@dataclass(frozen=True)
class Reach:
    """The samples that a filter may use around each estimate, and those it needs after the wave's arrival."""

    behind: int
    ahead: int
    least_lag: int


@dataclass(frozen=True, eq=False)
class Model:
    """The filters that follow from the window that ended at sample `stop`.

    They take the signals as measured, and so undo the `sensors` too. `sizes` are those signals' deviations.
    """

    estimated: Estimated
    found: Identification
    sensors: Mapping[str, Sensor]
    statistics: Statistics
    reach: Reach
    sizes: Mapping[str, float]
    stop: int
    _filters: dict[tuple[str, ...], Filter] = field(default_factory=dict)

    @classmethod
    def of(cls, measured: Recording, done: Estimated, sensors: Mapping[str, Sensor], reach: Reach) -> "Model":
        """From the window `measured`, what the step made of it, and the sensors as they are at its end."""
        found, fs, signals = done.result.identification, measured.fs, done.signals.to_array()
        if found is None:
            raise EstimationError(
                "The identifier changes the signals in a way that a monitor cannot follow. Let its channels "
                "end in the signals as measured."
            )
        frequencies = smoother.grid(fs)
        target = spectral.trusted_band(frequencies, found.bandwidth)
        band, advance = target > 0, np.exp(-2j * np.pi * frequencies * done.late / fs)
        # A taper keeps the part of a beat at either end out of the means.
        weights = np.hanning(len(measured)) / np.hanning(len(measured)).sum()
        responses, means = {}, {}  # from the output to each signal as it is measured
        for (name, channel), mean in zip(found.channels.items(), signals @ weights, strict=True):
            sensor, response = sensors[name], np.ones(len(frequencies), dtype=complex)
            undone = sensor.inverse(frequencies[band])
            response[band] = channel.frequency_response(frequencies[band]) / undone
            # The taps are too few to tell a Mayer wave from the level, which each model sets anew.
            response[0] *= abs(undone[0] / undone[1])
            responses[sensor.source] = response * advance
            means[sensor.source] = float(mean / undone[0].real + sensor.offset)
        raw, pressure = measured.select(responses).to_array(), done.result.pressure
        gains = np.array([channel.dc_gain for channel in found.channels.values()])
        moved = gains @ (signals @ weights - signals.mean(axis=1)) / (gains @ gains or 1.0)
        plain = (name for name in found.noise if sensors[name].numerator == sensors[name].denominator)
        known = {sensors[name].source: found.noise[name] * abs(sensors[name].gain) for name in plain}
        noise = spectral.noise_variances(measured.select(responses), known)
        noise = np.maximum(noise, _LEAST_NOISE**2 * raw.var(axis=1))
        statistics = Statistics(
            fs,
            smoother.pulse_power(pressure, fs),
            target,
            responses,
            dict(zip(responses, noise.tolist(), strict=True)),
            spectral.RESPONSE_ERROR if found.blind else _KNOWN_RESPONSE_ERROR,
            float((pressure.mean() if found.level is None else found.level) + moved),
            means,
        )
        sizes = dict(zip(responses, raw.std(axis=1).tolist(), strict=True))
        stop = round(measured.start_time * fs) + len(measured)
        return cls(done, found, sensors, statistics, reach, sizes, stop)

    @property
    def central(self) -> Estimate:
        """The offline estimate on the window."""
        return self.estimated.result

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.statistics.responses)

    def filter(self, names: tuple[str, ...]) -> Filter:
        """The filter on some of the signals. All have one clock and one level."""
        if names not in self._filters:
            self._filters[names] = self.statistics.filter(names, self.reach.behind, self.reach.ahead)
        return self._filters[names]

    @cached_property
    def pulse_rms(self) -> float:
        return float(self.central.pressure.std())

    @cached_property
    def margins(self) -> Array | None:
        """How far the 90% band reaches below and above the wave, over one beat."""
        if self.found.uncertainty is None:
            return None
        low, high = central_range(self.found.uncertainty)
        return np.maximum(np.array([-low, high]), 0)

    @cached_property
    def detail(self) -> Array | None:
        """What the identifier adds to whole beats and no filter gives, over one beat, per unit of pulse."""
        found, beats = self.estimated.found, observed_beats(self.central)
        if found is None or found.sharpen is None or not beats.complete.any():
            return None
        pulse = self.central.pressure - self.central.pressure.mean()
        return average_beat(found.sharpen(pulse) - pulse, beats, _DETAIL_POINTS, False)[0] / self.pulse_rms
