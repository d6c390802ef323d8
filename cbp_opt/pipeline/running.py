"""The offline driver of the window step: a whole recording, in one piece or window by window."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbp_opt.deconvolution.constrained import Constrained
from cbp_opt.errors import CbpError
from cbp_opt.methods.method import Method
from cbp_opt.pipeline import quality, record
from cbp_opt.pipeline.joining import Joined
from cbp_opt.pipeline.padding import Padded
from cbp_opt.pipeline.steady import Typical
from cbp_opt.pipeline.timing import moved_earlier
from cbp_opt.pipeline.window import Estimated, WindowStep
from cbp_opt.pipeline.windows import Window, plan_windows
from cbp_opt.pulse.beats import Beats, observed_beats
from cbp_opt.pulse.uncertainty import errors_of
from cbp_opt.recording import Recording
from cbp_opt.result import Estimate, Stretch
from cbp_opt.sensors.screening import Screening, bridged
from cbp_opt.sensors.tracking import SensorTracker

Progress = Callable[[int, int], object]

FAILED, TOO_SHORT, SENSOR_CHANGE = "estimation failed", "too short", "sensor change"

_SHORT_S = 10.0  # below this a stretch prefers a neighbour's channels to its own
_SHORTEST_IDENTIFIED_S = 3.0
_SHORTEST_S = 1.0
_FARTHEST_NEIGHBOUR_S = 120.0
_NEGLIGIBLE_S = 3e-4  # a shift that moves the steepest upstroke by about 0.2 mmHg


def run(
    method: Method,
    sensors: SensorTracker,
    measured: Recording,
    verdict: Screening,
    seconds: float | None,
    progress: Progress | None,
) -> Estimate:
    """The waveform on the recording's clock, with its beat averages, from windows of about `seconds`."""
    sensors.follow(measured, verdict)
    verdict = _without_changes(verdict, sensors, measured)
    recording, workable = bridged(sensors.corrected(measured), verdict)
    seconds = seconds if method.needs.windowed else None
    windows = plan_windows(recording, workable, seconds, method.fixed_channels)
    if len(windows) == 1 and not verdict.excluded:
        done = WindowStep(method, sensors)(recording, verdict.beats)
        sensors.keep(done.weighed, recording.start_time, recording.start_time + recording.duration)
        return record.with_rhythm(record.with_averages(_on_clock_of(recording, done.result)))

    method, later = _split(method)
    windowed = _WindowedRun(WindowStep(method, sensors), recording, verdict)
    windowed.run(windows, progress)
    if windowed.first is None:
        lost = [*verdict.excluded, *windowed.joined.lost]
        raise windowed.first_error or quality.nothing_usable(lost, recording.fs)
    result = _on_clock_of(recording, windowed.joined.estimate(windowed.first, verdict.excluded))
    observed_beats(result, next(iter(verdict.beats.values()), None))
    result = windowed.joined.with_intervals(record.with_averages(result))
    if later.parts:
        result = record.with_averages(later.imposed(result, errors_of(result)))
    return record.with_rhythm(result)


def _on_clock_of(recording: Recording, result: Estimate) -> Estimate:
    signals = result.signals or recording.names
    return replace(result, periodic=recording.periodic, start_time=recording.start_time, signals=signals)


def _without_changes(verdict: Screening, sensors: SensorTracker, recording: Recording) -> Screening:
    """`verdict` without the moments at which a sensor changed, so that no window mixes two states."""
    if not (changes := sensors.changes):
        return verdict
    usable, excluded = verdict.usable.copy(), list(verdict.excluded)
    for start, stop, signal in changes:
        samples = (np.array([start, stop]) - recording.start_time) * recording.fs
        first, last = np.rint(samples).clip(0, len(recording)).astype(int).tolist()
        if usable[first:last].any():
            usable[first:last] = False
            excluded.append(Stretch(first, last, SENSOR_CHANGE, signal))
    return replace(verdict, excluded=tuple(sorted(excluded, key=lambda each: each.start)), usable=usable)


def _split(method: Method) -> tuple[Method, Constrained]:
    """`method` with the constraints that suit a window, and those that must hold in the joined waveform."""
    if not callable(split := getattr(method.deconvolver, "split", None)):
        bounds = method.given.get("bounds") if method.deconvolver is None else None  # of a user's function
        return method, Constrained(bounds=bounds)
    windowed, later = split(known_channels=not method.needs.blind)
    return replace(method, deconvolver=windowed), later


@dataclass(frozen=True)
class _Done:
    window: Window
    estimated: Estimated
    padded: Padded


class _WindowedRun:
    """Estimates every window. One that fails is lost with its reason, and the rest go on."""

    def __init__(self, step: WindowStep, recording: Recording, verdict: Screening) -> None:
        self._step, self._recording, self._verdict, self._needs = step, recording, verdict, step.method.needs
        self._identifies = step.method.fixed_channels is None and self._needs.windowed
        self._last: tuple[Typical, Estimated] | None = (
            None  # the last window identified, if it may serve more
        )
        self.joined = Joined(recording)
        self.first: Estimate | None = None
        self.first_error: Exception | None = None

    def run(self, windows: Sequence[Window], progress: Progress | None) -> None:
        report = progress if progress is not None and len(windows) > 1 else lambda done, total: None
        report(0, len(windows))
        waiting: list[Window] = []  # short stretches, until the neighbour after them is known
        previous: _Done | None = None
        for count, window in enumerate(windows, start=1):
            if self._is_short(window):
                waiting.append(window)
            elif (estimated := self._estimate(window)) is not None:
                done, source = estimated
                self._settle(waiting, [previous, done])
                self._add(done, source)
                previous, waiting = done, []
            if count < len(windows):
                report(count, len(windows))
        self._settle(waiting, [previous])
        report(len(windows), len(windows))

    def _is_short(self, window: Window) -> bool:
        if len(window) == len(self._recording):
            return False  # perhaps one periodic beat with a dropped sample
        whole_stretch = (window.first, window.last) == (window.start, window.stop)
        shortest = _SHORT_S if self._identifies else _SHORTEST_S
        return whole_stretch and len(window) < shortest * self._recording.fs

    def _padded(self, window: Window) -> Padded:
        """Its signals, padded at each end that borders a gap or an artefact."""
        before, after = 0 < window.first == window.start, window.stop == window.last < len(self._recording)
        return Padded.of(self._recording.cut(window.first, window.last), before=before, after=after)

    def _beats(self, window: Window, padded: Padded) -> dict[str, Beats]:
        """Those that the screening found, counted from the start of the padding."""
        found = {} if self._recording.periodic else self._verdict.beats
        return {
            name: each.between(window.first, window.last).between(-padded.kept.start, len(self._recording))
            for name, each in found.items()
        }

    def _estimate(self, window: Window) -> tuple[_Done, str] | None:
        try:
            padded = self._padded(window)
            signals = padded.recording
            beats = self._beats(window, padded)
            typical = Typical.of(signals, beats) if self._needs.mean_beat and beats else None
            if typical and self._last and self._last[0].serves(typical):
                return _Done(window, self._step.like(self._last[1], signals, beats), padded), "kept"
            estimated = self._step(signals, beats)
            estimated = self._step.timed(estimated) if self._identifies else estimated
        except Exception as error:  # whatever it is, it must not cost the hours around it
            self.first_error = self.first_error or error
            cause = str(error) if isinstance(error, CbpError) else f"{type(error).__name__}: {error}"
            self.joined.lose(window, FAILED, cause)
            return None
        self._last = (typical, estimated) if typical and not estimated.result.cautions else None
        return _Done(window, estimated, padded), "own"

    def _add(self, done: _Done, source: str) -> None:
        result, late = done.estimated.result, done.estimated.late
        if np.isnan(result.systolic) and (result.systolic_interval or result.pulse_pressure_interval):
            beats = observed_beats(result)  # the intervals lie about their averages
            systolic, diastolic = beats.average(beats.systolic), beats.average(beats.diastolic)
            result = replace(result, systolic=systolic, diastolic=diastolic)
        result = done.padded.trim(result)
        if self.first is None and source == "own":
            self.first = result
        if abs(late) > _NEGLIGIBLE_S * result.fs:
            result = moved_earlier(result, late)
        self.joined.add(done.window, result, source, late)
        self._step.sensors.keep(done.estimated.weighed, *self.joined.span(done.window))

    def _settle(self, short: Sequence[Window], neighbours: Sequence[_Done | None]) -> None:
        fs = self._recording.fs
        for window in short:
            if len(window) >= _SHORTEST_S * fs and self._borrow(window, [n for n in neighbours if n]):
                continue
            if len(window) < _SHORTEST_IDENTIFIED_S * fs:
                self.joined.lose(window, TOO_SHORT)
            elif (estimated := self._estimate(window)) is not None:
                self._add(*estimated)

    def _borrow(self, window: Window, neighbours: list[_Done]) -> bool:
        def distance(done: _Done) -> float:
            return max(done.window.start - window.stop, window.start - done.window.stop) / self._recording.fs

        padded = self._padded(window)
        for neighbour in sorted(neighbours, key=distance):
            near = distance(neighbour) <= _FARTHEST_NEIGHBOUR_S
            if near and (estimated := self._step.borrowed(neighbour.estimated, padded.recording)):
                self._add(_Done(window, estimated, padded), "borrowed")
                return True
        return False
