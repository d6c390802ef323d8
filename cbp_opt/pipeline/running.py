"""The offline driver of the window step: a whole recording, in one piece or window by window."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cbp_opt.channels import Channel
from cbp_opt.checks import Mask
from cbp_opt.deconvolution.constrained import Constrained
from cbp_opt.errors import CbpError
from cbp_opt.methods.method import Method
from cbp_opt.pipeline import quality
from cbp_opt.pipeline.joining import Joined, Window
from cbp_opt.pipeline.steady import Typical
from cbp_opt.pipeline.timing import Clock
from cbp_opt.pipeline.window import Estimated, WindowStep, with_averages
from cbp_opt.pulse.runs import runs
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
_OVERLAP_S = 4.0
_FEWEST_SAMPLES = 200
_LONGEST_PERIODIC = 10  # windows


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
    windows = _plan_windows(recording, workable, seconds, method.fixed_channels)
    if len(windows) == 1 and not verdict.excluded:
        done = WindowStep(method, sensors)(recording, verdict.beats)
        sensors.keep(done.weighed, recording.start_time, recording.start_time + recording.duration)
        return done.result
    method, later = _split(method)
    result = _WindowedRun(WindowStep(method, sensors), recording, verdict).run(windows, progress)
    return with_averages(later.imposed(result, errors_of(result))) if later.parts else result


def _plan_windows(
    recording: Recording, workable: Mask, seconds: float | None, channels: Mapping[str, Channel] | None
) -> list[Window]:
    """Equal windows of about `seconds` in each `workable` stretch; with None, the stretches themselves."""
    fs = recording.fs
    length = math.inf if seconds is None else max(seconds * fs, _FEWEST_SAMPLES)
    if recording.periodic and len(recording) <= _LONGEST_PERIODIC * length:
        length = math.inf  # a cut would lose what periodicity says about the ends
    overlap = round(min(max(_OVERLAP_S * fs, _FEWEST_SAMPLES / 4), length / 2))
    if channels and len(recording) >= 1.5 * length:
        # A slow channel needs room to forget the edge of its window.
        overlap = max(overlap, 2 * max(len(channel.impulse_response(fs)) for channel in channels.values()))
        length = max(length, 2 * overlap)
    windows = []
    for begin, end in runs(workable):
        count = max(1, int((end - begin) / length + 0.5))
        for start, stop in pairwise(np.linspace(begin, end, count + 1).astype(int).tolist()):
            windows.append(
                Window(start, stop, max(begin, start - overlap), min(end, stop + overlap), overlap // 4)
            )
    return windows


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


class _Done(NamedTuple):
    window: Window
    estimated: Estimated
    source: str


class _WindowedRun:
    """Estimates every window. One that fails is lost with its reason, and the rest go on."""

    def __init__(self, step: WindowStep, recording: Recording, verdict: Screening) -> None:
        self._step, self._recording, self._verdict = step, recording, verdict
        self._identifies = step.method.fixed_channels is None and step.method.needs.windowed
        self._clock, self._joined, self._excluded = Clock(), Joined(recording), list(verdict.excluded)
        self._serving: tuple[Typical, Estimated] | None = (
            None  # the last one identified, if it may serve more
        )
        self._first: Estimate | None = None
        self._first_error: Exception | None = None

    def run(self, windows: Sequence[Window], progress: Progress | None) -> Estimate:
        report = progress if progress is not None and len(windows) > 1 else lambda done, total: None
        waiting: list[Window] = []  # short stretches, until the neighbour after them is known
        before: list[_Done] = []
        for count, window in enumerate(windows):
            report(count, len(windows))
            if self._is_short(window):
                waiting.append(window)
            elif done := self._estimate(window):
                self._settle(waiting, [*before, done])
                self._add(done)
                before, waiting = [done], []
        self._settle(waiting, before)
        report(len(windows), len(windows))
        if self._first is None:
            raise self._first_error or quality.nothing_usable(self._excluded, self._recording.fs)
        return self._joined.estimate(
            self._first, self._excluded, next(iter(self._verdict.beats.values()), None)
        )

    def _is_short(self, window: Window) -> bool:
        if len(window) == len(self._recording):
            return False  # perhaps one periodic beat with a dropped sample
        whole_stretch = (window.first, window.last) == (window.start, window.stop)
        shortest = _SHORT_S if self._identifies else _SHORTEST_S
        return whole_stretch and len(window) < shortest * self._recording.fs

    def _estimate(self, window: Window) -> _Done | None:
        signals, found = self._recording.cut(window.first, window.last), self._verdict.beats
        beats = {name: found[name].between(window.first, window.last) for name in found}
        beats = {} if self._recording.periodic else beats
        try:
            typical = Typical.of(signals, beats) if self._step.method.needs.mean_beat else None
            if typical and self._serving and self._serving[0].serves(typical):
                return _Done(window, self._step.like(self._serving[1], signals, beats), "kept")
            estimated = self._step(signals, beats)
            estimated = self._clock.timed(estimated) if self._identifies else estimated
        except Exception as error:  # whatever it is, it must not cost the hours around it
            self._first_error = self._first_error or error
            cause = str(error) if isinstance(error, CbpError) else f"{type(error).__name__}: {error}"
            self._excluded.append(Stretch(window.start, window.stop, FAILED, "", cause))
            return None
        self._serving = (typical, estimated) if typical and not estimated.result.cautions else None
        return _Done(window, estimated, "own")

    def _add(self, done: _Done) -> None:
        window, estimated, source = done
        if self._first is None and source == "own":
            self._first = estimated.result
        self._joined.add(window, estimated.result, source, estimated.late)
        self._step.sensors.keep(estimated.weighed, *window.seconds(self._recording))

    def _settle(self, short: Sequence[Window], neighbours: Sequence[_Done]) -> None:
        """Each `short` stretch by a neighbour's channels, or else by its own."""
        for window in short:
            seconds = len(window) / self._recording.fs
            if seconds >= _SHORTEST_S and (done := self._borrowed(window, neighbours)):
                self._add(done)
            elif seconds < _SHORTEST_IDENTIFIED_S:
                self._excluded.append(Stretch(window.start, window.stop, TOO_SHORT, ""))
            elif done := self._estimate(window):
                self._add(done)

    def _borrowed(self, window: Window, neighbours: Sequence[_Done]) -> _Done | None:
        def distance(done: _Done) -> float:
            return max(done.window.start - window.stop, window.start - done.window.stop) / self._recording.fs

        signals = self._recording.cut(window.first, window.last)
        for neighbour in sorted(neighbours, key=distance):
            near = distance(neighbour) <= _FARTHEST_NEIGHBOUR_S
            if near and (estimated := self._step.borrowed(neighbour.estimated, signals)):
                return _Done(window, estimated, "borrowed")
        return None
