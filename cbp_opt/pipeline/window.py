"""The window step, which `estimate` and `live` both drive: weigh the sensors, identify, deconvolve."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbp_opt.errors import CbpError, EstimationError
from cbp_opt.methods.method import Method
from cbp_opt.methods.reconstruction import as_estimate, deconvolved, singular
from cbp_opt.methods.registry import default_prior
from cbp_opt.pipeline.quality import require_possible
from cbp_opt.pulse.beats import Beats, observed_beats
from cbp_opt.recording import Recording
from cbp_opt.result import Estimate
from cbp_opt.sensors.tracking import SensorTracker, Weighed
from cbp_opt.steps import Identification, Needs, completed

_EDGE_S = 0.5
_MISFIT_GROWTH, _HARMLESS_MISFIT = 2.0, 0.05


@dataclass(frozen=True, eq=False)
class Estimated:
    """The outcome of one window.

    Attributes:
        weighed: What was made of its sensors.
        signals: Its signals, corrected.
        found: Its identification; None for a method of one step.
        result: Its central wave, with the findings of every step.
        late: The samples by which that wave runs late on the clock that all windows keep.
    """

    weighed: Weighed
    signals: Recording
    found: Identification | None
    result: Estimate
    late: float = 0.0


def track_sensors(recording: Recording, needs: Needs, **options: Any) -> SensorTracker:
    """A tracker under the method's own prior over sound signals, or else under the shipped one."""
    return SensorTracker(recording, needs, needs.prior or default_prior(), **options)


class WindowStep:
    """Estimates one window after another. What each leaves to the next is in `sensors`.

    A window has no gaps, and is a cut of what `sensors.corrected` gives. Unless `sharp`, the wave is left
    without the detail that an identifier adds to whole beats.
    """

    def __init__(self, method: Method, sensors: SensorTracker, *, sharp: bool = True) -> None:
        self.method, self.sensors, self._sharp = method, sensors, sharp

    def __call__(self, window: Recording, beats: Mapping[str, Beats] | None = None) -> Estimated:
        """All the `stages` at once."""
        stages = self.stages(window, beats)
        try:
            while True:
                next(stages)
        except StopIteration as finished:
            return finished.value

    def stages(
        self, window: Recording, beats: Mapping[str, Beats] | None = None
    ) -> Generator[None, None, Estimated]:
        """The work in short pieces, which a monitor spreads over time. `beats` are those of the signals."""
        for name, samples in window.signals.items():
            if not np.ptp(samples):
                raise EstimationError(f"Signal {name!r} is flat.")
        method = self.method
        with singular(method.name):
            weighed = self.sensors.weigh(window, beats)
            signals = weighed.recording
            yield
            if method.identifier is None or method.deconvolver is None:
                result = as_estimate(method.recipe(signals), signals, method.name)
                result = replace(result, findings=(*weighed.findings, *result.findings))
                return Estimated(weighed, signals, None, with_averages(_on_clock_of(signals, result)))
            if not callable(stages := getattr(method.identifier, "stages", None)):
                found = method.identifier.identify(signals)
                yield
            else:
                for found in stages(signals, weighed):  # noqa: B007  # None after each piece, then the result
                    yield
            found = weighed.informed(completed(found, signals, method.identifier))
            found = replace(found, findings=tuple(dict.fromkeys([*weighed.findings, *found.findings])))
            weighed = replace(weighed, sensors=found.sensors)  # a given identification brings its own
            given = found if self._sharp else replace(found, sharpen=None)
            result = deconvolved(
                signals, given, method.deconvolver, fitted=method.fixed_channels is None, beats=_any(beats)
            )
        result = with_averages(result)
        if method.needs.blind:
            require_possible(result)
        return Estimated(weighed, (found.signals or signals).select(found.channels), found, result)

    def like(
        self, other: Estimated, window: Recording, beats: Mapping[str, Beats] | None = None
    ) -> Estimated:
        """`window` by the sensors and channels of an `other` one. Given `beats`, its noise and detail too."""
        assert other.found is not None
        assert self.method.deconvolver is not None
        found = other.found.identify(window)
        if beats:
            retimed = getattr(other.found.sharpen, "on", None)
            found = replace(found, noise=other.found.noise, sharpen=retimed and retimed(beats))
        with singular(self.method.name):
            result = deconvolved(window, found, self.method.deconvolver, beats=_any(beats))
        return replace(other, signals=found.signals or window, result=result)

    def borrowed(self, neighbour: Estimated, window: Recording) -> Estimated | None:
        """A window too short to identify, if the channels of a `neighbour` explain it about as well."""
        if neighbour.result.identification is None:
            return None
        try:
            done = self.like(neighbour, window)
            fits = _misfit(done) <= max(_MISFIT_GROWTH * _misfit(neighbour), _HARMLESS_MISFIT)
        except CbpError:
            return None
        return done if fits else None


def with_averages(result: Estimate, known: Beats | None = None) -> Estimate:
    """`result` with the averages of its beats. `known` are those of a signal."""
    beats = observed_beats(result, known)
    return replace(
        result,
        systolic=beats.average(beats.systolic),
        diastolic=beats.average(beats.diastolic),
        mean=beats.mean_pressure if beats.complete.any() else float(np.nanmean(result.pressure)),
        heart_rate=beats.heart_rate,
    )


def _on_clock_of(window: Recording, result: Estimate) -> Estimate:
    signals = result.signals or window.names
    return replace(result, periodic=window.periodic, start_time=window.start_time, signals=signals)


def _any(beats: Mapping[str, Beats] | None) -> Beats | None:
    return next(iter((beats or {}).values()), None)


def _misfit(done: Estimated) -> float:
    """The worst share of a signal's pulse that its channel does not reproduce."""
    pressure, fs = done.result.pressure, done.result.fs
    edge = min(round(_EDGE_S * fs), len(pressure) // 4)
    inner = slice(edge, len(pressure) - edge)
    return max(
        float(
            np.std((channel.simulate(pressure, fs, start="steady") - done.signals[name])[inner])
            / (done.signals[name][inner].std() or 1.0)
        )
        for name, channel in done.result.channels.items()
    )
