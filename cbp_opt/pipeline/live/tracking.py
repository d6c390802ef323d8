"""The live driver of the window step: when to estimate a window again, and from which samples."""

from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from cbp_opt.cuff_readings import Readings
from cbp_opt.errors import CbpError
from cbp_opt.findings import Finding, caution
from cbp_opt.methods.method import check
from cbp_opt.methods.reconstruction import singular
from cbp_opt.pipeline import inputs
from cbp_opt.pipeline.live.model import Model, Reach
from cbp_opt.pipeline.timing import Clock
from cbp_opt.pipeline.window import Estimated, WindowStep
from cbp_opt.recording import Recording
from cbp_opt.sensors.screening import LineResponse, Screening
from cbp_opt.sensors.screening.history import Log
from cbp_opt.sensors.screening.watch import Watch

# Seconds of signal, never of the clock, so that no result depends on the chunks or the machine. They were
# chosen on our simulated subjects.
SHORTEST_S, LONGEST_S = 4.0, 30.0  # of a window
_INTERVAL_S, _RETRY_S, _STALE_S = 10.0, 2.0, 60.0
_FOLLOWED_S = 1.0  # between two looks at the sensors
_STAGE_S = 0.15  # between the stages of an identification, so that one push has few of them
_FALLBACK_S = 30.0  # for which channels that were found together outlive the loss of a signal
_OUTAGE_S = 10.0  # without any signal; the subject may then be another
_EASED_S = 0.003  # by which a hand-over may move the clock, until the windows are of full length
_LEAD_S = 2.0  # from a window's end to the middle of its filter's use, while a clock drifts

_CHANGED_LEVEL, _CHANGED_SIZE = 1.0, 1.3  # in deviations of the pulse, and as their ratio
_MOVED_LEVEL, _MOVED_GAIN, _MOVED_S = 0.05, 0.01, 0.003  # of a sensor; the first in deviations of the pulse
_CHANGED = caution(
    "pulse changed",
    "The pulse has changed, and the channels are those from before until it is identified again.",
)
_OLD_READING = caution(
    "old reading",
    "No signal was usable for a while since the cuff was read, so its calibration may no longer hold. Give a "
    "new reading.",
    about="signal",
)
_TOO_FEW = caution(
    "too few signals", "Too few signals are usable to identify the channels, so any earlier ones stay in use."
)


class Tracker:
    """Keeps `model` up to date with the usable signals; it is None while there is none to trust."""

    def __init__(self, step: WindowStep, signals: Recording, reach: Reach, log: Log) -> None:
        self.model: Model | None = None
        self._step, self._sensors, self._needs = step, step.sensors, step.method.needs
        self._signals, self._fs, self._clock = signals, signals.fs, Clock()
        self._reach, self._log = reach, log
        self._job: Generator[None, None, None] | None = None
        self._offered: set[str] = set()  # the signals that were usable for the model
        self._lines: dict[str, list[LineResponse]] = {}
        self._outdated, self._leads_before = False, dict[str, float]()
        self._not_before = self._last_signal = self._followed = self._timed_since = self._now = self._read = 0
        self._interrupted = False  # by an outage, since the reading
        self._changed = 0  # windows start after the last change of a sensor or of the pulse
        self.sensor_findings: tuple[Finding, ...] = ()

    @property
    def readings(self) -> Readings:
        return self._sensors.calibrator.readings

    def calibrate(self, readings: Readings, now: int) -> None:
        self._sensors.calibrator.read(readings, now / self._fs)
        self._job, self._outdated, self._followed = None, True, 0
        self._read, self._interrupted = now, False

    def update(self, usable: Sequence[Watch], now: int) -> None:
        """Do at most one stage of the work."""
        fs, self._now = self._fs, now
        if usable:
            self._interrupted |= now - max(self._last_signal, self._read) > _OUTAGE_S * fs
            self._last_signal = now
        elif self.model and now - self._last_signal > _OUTAGE_S * fs:
            self._adopt(None)
        if now < self._not_before:
            return
        try:
            self._job = self._job or self._next_job(usable)
            if self._job is not None and next(self._job, True):
                self._job = None
            self._not_before = now + round(_STAGE_S * fs) * (self._job is not None)
        except CbpError as error:
            failure = caution("estimation failed", f"The channels could not be identified. {error}")
            self._log.hold("identification", [failure], now)
            self._job, self._not_before = None, now + round(_RETRY_S * fs)
            if self._outdated or (self.model and now - self.model.stop > _STALE_S * fs):
                self._adopt(None)

    def _next_job(self, usable: Sequence[Watch]) -> Generator[None, None, None] | None:
        fs, now = self._fs, self._now
        # A signal that has only just returned need not hold up the others.
        ready = [watch for watch in usable if now - watch.clean_since >= SHORTEST_S * fs]
        if not ready or (self._followed and now - self._followed < _FOLLOWED_S * fs):
            return None
        if len(ready) < self._needs.min_signals:
            self._log.hold("identification", [_TOO_FEW], now)
            return None
        self._followed, unitless = now, self._sensors.calibrator.uncalibrated
        for watch in ready:
            watch.any_unit |= watch.name in unitless
        self._lines |= {watch.name: watch.lines for watch in ready}
        start = max(now - round(LONGEST_S * fs), *(watch.clean_since for watch in ready))
        signals = {watch.name: watch.history.between(start, now) for watch in ready}
        kinds = {name: kind for name, kind in self._signals.sensors.items() if name in signals}
        lines = [replace(one, time_s=one.time_s - start / fs) for own in self._lines.values() for one in own]
        beats = {watch.name: found for watch in ready if (found := watch.beats(start)) is not None}
        verdict = Screening((), np.ones(now - start, dtype=bool), lines=tuple(lines), beats=beats)
        raw = tuple(name for name in self._signals.uncalibrated if name in signals)
        recent = Recording(signals, fs, start_time=start / fs, sensors=kinds, uncalibrated=raw)
        return self._stages(recent, verdict)

    def _stages(self, recent: Recording, verdict: Screening) -> Generator[None, None, None]:
        """Follow the sensors through the `recent` clean samples, and make a new model if that is due."""
        fs, first = self._fs, round(recent.start_time * self._fs)
        stop = first + len(recent)
        measured, _ = inputs.choose_signals(recent, self._step.method, recent.names)
        self._sensors.follow(measured, verdict, whole=False)
        self.sensor_findings = self._sensors.findings
        old = self._interrupted and self._sensors.calibrator.rests_on_reading
        self._log.hold("reading", [_OLD_READING] * old, self._now)
        self._notice_changes(measured, stop)
        start = max(first, self._changed)
        if stop - start < SHORTEST_S * fs or not self._is_due(set(recent.names), start, stop):
            return
        yield
        measured = measured.cut(start - first, len(measured))
        window = self._sensors.corrected(measured)
        inputs.require_information(window, blind=self._needs.blind)
        check(self._step.method, window)
        done = yield from self._step.stages(window)
        yield
        sensors = self._sensors.in_force(done.weighed, stop / fs + _LEAD_S)
        if done.found is not None and done.found.blind:
            done = self._in_time(done, {name: sensor.delay * fs for name, sensor in sensors.items()})
        with singular(self._step.method.name):
            model = Model.of(measured, done, sensors, self._reach)
            model.filter(model.names)
        self._adopt(model)
        self._offered, self._outdated = set(recent.names), False
        self._log.hold("identification", [], self._now)

    def _notice_changes(self, recent: Recording, now: int) -> None:
        """Outdate the model if a sensor or the pulse has changed. What came before would mislead the next."""
        fs, model = self._fs, self.model
        changed = max([self._changed, *(min(now, round(stop * fs)) for _, stop, _ in self._sensors.changes)])
        if model is not None and not self._outdated and _is_unlike(recent, model):
            changed = max(changed, now - round(_FOLLOWED_S * fs))
        if changed > self._changed:
            began = max((round(start * fs) for start, _, _ in self._sensors.changes), default=now)
            if model is not None and self._changed < began < model.stop and self._leads_before:
                self._clock.leads = self._leads_before  # the change misled the last window's timing
            self._changed = changed
            if model is not None and model.stop - len(model.central.pressure) < changed:
                self._outdated = True
                self._log.hold("identification", [_CHANGED], now)
        if model is None:
            return
        for name, sensor in self._sensors.in_force(model.estimated.weighed, now / fs + _LEAD_S).items():
            known = model.sensors[name]
            if sensor.delay and not known.delay:  # the guesses so far were misled by a drifting clock
                self._timed_since = now
            self._outdated |= (
                abs(sensor.offset - known.offset) > _MOVED_LEVEL * model.sizes.get(known.source, 0.0)
                or abs(sensor.gain / known.gain - 1) > _MOVED_GAIN
                or abs(sensor.delay - known.delay) > _MOVED_S
                or sensor.denominator != known.denominator
            )

    def _is_due(self, names: set[str], start: int, now: int) -> bool:
        model, fs = self.model, self._fs
        if model is None or self._outdated or not names <= self._offered:
            return True
        if names < set(model.names):
            return now - model.stop >= _FALLBACK_S * fs
        if start >= model.stop - _FOLLOWED_S * fs:
            return True  # a sensor may have changed while its signal was left out
        learned, interval = len(model.central.pressure), _INTERVAL_S * fs
        return now - model.stop >= min(learned / 2, interval) and now - start >= min(learned, interval)

    def _in_time(self, done: Estimated, delays: dict[str, float]) -> Estimated:
        """`done` on the common clock, and later still if that leaves the filter too little of the future.

        A blind method only assumes its delay, so its output may run later than the aorta would.
        """
        clock, reach = self._clock, self._reach
        running = any(name in delays for name in clock.leads)
        self._leads_before = clock.leads
        done, self._timed_since = clock.timed(done), self._timed_since if running else self._now
        later = 0.0
        if max(self._changed, self._now - LONGEST_S * self._fs) <= self._timed_since:
            # The first guess rested on a few beats, so the clock eases towards the better ones that follow.
            most = _EASED_S * self._fs
            later = min(max(done.late, -most), most)
        spare = reach.ahead - min(lead + delays[name] for name, lead in clock.leads.items())
        if spare + later < reach.least_lag / (2 if running else 1):
            later = reach.least_lag - spare
        clock.leads = {name: lead - later for name, lead in clock.leads.items()}
        return replace(done, late=done.late - later)

    def _adopt(self, model: Model | None) -> None:
        self.model = model
        self._log.hold("channels", model.central.findings if model else (), self._now)
        if model is None:
            self._clock, self._leads_before = Clock(), {}


def _is_unlike(recent: Recording, model: Model) -> bool:
    """Whether the last seconds differ from the model's window in level or in size."""
    for name in (name for name in recent.names if name in model.names):
        last = recent[name][-round(SHORTEST_S * recent.fs) :]
        mean, size = model.statistics.means[name], model.sizes[name]
        if abs(last.mean() - mean) > _CHANGED_LEVEL * size:
            return True
        if not size / _CHANGED_SIZE <= last.std() <= size * _CHANGED_SIZE:
            return True
    return False
