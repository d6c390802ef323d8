"""The one place where all that is known of the sensors comes together, offline and live.

A flush, a drifting clock, a slipped zero, a cuff's wall, a reading and a wandering baseline or gain
each give a `Sensor`, and those are undone in that order. What is left in a window is constant, and is
weighed there.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cbp_opt.channels.sensor import Sensor, in_force, undo
from cbp_opt.checks import Mask
from cbp_opt.cuff_readings import SCALES, Readings
from cbp_opt.errors import EstimationError
from cbp_opt.findings import Finding
from cbp_opt.pulse.aortic_beat import ORDERS, aortic_harmonics, waves
from cbp_opt.pulse.beats import Beats
from cbp_opt.recording import Recording
from cbp_opt.result import Estimate
from cbp_opt.sensors.calibration import Calibration
from cbp_opt.sensors.calibrator import Calibrator
from cbp_opt.sensors.faults.clocks import Clocks
from cbp_opt.sensors.faults.diagnosis import Diagnosis, diagnose
from cbp_opt.sensors.faults.kinds import Change, Event
from cbp_opt.sensors.faults.levels import Baselines, Gains, Zeros
from cbp_opt.sensors.flushes import flush_events, with_lines
from cbp_opt.sensors.screening import LineResponse, Screening
from cbp_opt.steps import Identification, Needs, highest_mean

if TYPE_CHECKING:
    from cbp_opt.identification.atlas.mean_beat import MeanBeat
    from cbp_opt.identification.atlas.prior import AtlasPrior

_SLOWEST_RATE_HZ = 15.0
_ENDED = 30  # findings
_REMEMBERED = 8  # mean beats. One signal's is of no use, as it cannot tell its line from the heart


@dataclass(frozen=True)
class Weighed:
    """One window without the faults that won clearly: those are `sensors`.

    `diagnosis` is for an identifier that shares the prior, and is None if the signals were not checked.
    """

    recording: Recording
    calibration: Calibration
    peripheral_mean: bool
    findings: tuple[Finding, ...] = ()
    sensors: tuple[Sensor, ...] = ()
    diagnosis: Diagnosis | None = None

    def informed(self, found: Identification) -> Identification:
        """What an identifier `found` in `recording`, with the level and the doubt of the calibration."""
        found, known = replace(found, sensors=(*self.sensors, *found.sensors)), self.calibration
        signals = found.signals or self.recording
        if not found.blind:
            return found
        means_moved = any(sensor.offset or sensor.gain != 1 for sensor in self.sensors)
        if self.peripheral_mean:
            level = float(signals[kept := highest_mean(signals)].mean())
            lost = 0.0 if found.level is None else found.level - level  # the fall is now part of the error
            errors = None if found.uncertainty is None else found.uncertainty + lost
            found = replace(found, level=level, uncertainty=errors, calibration=f"mean of {kept}")
        elif known.fall is not None and set(known.means) == set(signals.names) and not means_moved:
            level = float(signals.to_array().mean()) + known.fall
            found = replace(found, level=level, calibration="the modelled fall in mean pressure")
        return self._widened(found, signals)

    def _widened(self, found: Identification, signals: Recording) -> Identification:
        """`found` with the calibration's errors in its uncertainty."""
        errors, known = found.uncertainty, self.calibration
        if errors is None or known.errors is None:
            return found
        beat, points = aortic_harmonics(signals, found.channels), errors.shape[1]
        harmonics = np.zeros(len(ORDERS), complex) if beat is None else beat[0]
        modes = np.vstack([np.ones(points), waves(harmonics, points)])
        if known.replaces and not (self.peripheral_mean or found.cautions or self.findings):
            errors = errors - errors @ np.linalg.pinv(modes) @ modes
        # A delay is no error, as no blind method knows it.
        reshaped, slope = waves(harmonics * known.shapes, points), waves(1j * ORDERS * harmonics, points)
        added = known.errors @ modes + reshaped - reshaped @ np.linalg.pinv(slope) @ slope
        return replace(found, uncertainty=errors + added[np.arange(len(errors)) % len(added)])


class SensorTracker:
    """What is known of the sensors of some signals.

    Args:
        recording: The signals or, for a monitor, their names, units and kinds.
        needs: Those of the method. Faults in a window are undone only if it has a `prior` of its own.
        prior: What sound signals look like.
        cuff: The readings that hold for the whole recording.
        peripheral_mean: Whether the highest measured mean is kept as the aortic one.
        correct: False leaves every fault in.
    """

    def __init__(
        self,
        recording: Recording,
        needs: Needs,
        prior: "AtlasPrior",
        *,
        cuff: Readings | None = None,
        peripheral_mean: bool = False,
        correct: bool = True,
    ) -> None:
        self._needs, self._prior, self._correct = needs, prior, correct
        self._peripheral_mean, self._slow = peripheral_mean, recording.fs < _SLOWEST_RATE_HZ
        self.calibrator = Calibrator(recording, needs, prior, cuff or Readings())
        self._clocks, self._zeros = Clocks(), Zeros(prior)
        self._baselines = Baselines({}, {}, correct=correct)
        self._gains = Gains({}, {}, 0.0, correct=correct)
        self._lines: list[LineResponse] = []
        self._flushes: list[Event] = []
        self._kept: list[Sensor] = []
        self._earlier: deque[tuple[tuple[float, float], tuple[str, ...], MeanBeat]] = deque(
            maxlen=_REMEMBERED
        )
        self._ended: deque[Finding] = deque(maxlen=_ENDED)  # of earlier readings, or withdrawn
        self._usable: Mask | None = None

    @property
    def findings(self) -> tuple[Finding, ...]:
        """All so far, but for those of single windows."""
        known = self.calibrator
        own = (*self._ended, *(event.finding for event in (*self._events, *self._flushes)))
        return (*own, *known.left_out.values(), *known.calibration.findings)

    @property
    def changes(self) -> list[Change]:
        """The spans that no window may hold."""
        return sorted(each for event in self._events for each in event.changes)

    @property
    def _events(self) -> list[Event]:
        return [*self._clocks.events, *self._zeros.events, *self._gains.events, *self._baselines.events]

    def follow(self, recording: Recording, screening: Screening, *, whole: bool = True) -> None:
        """Take in raw signals with their screening: a `whole` recording, or a monitor's latest clean ones."""
        known, usable, before = self.calibrator, screening.usable, self._events
        if screening.lines:
            self._lines = [replace(one, time_s=recording.start_time + one.time_s) for one in screening.lines]
            self._flushes = flush_events(self._lines, correct=self._checks)
        anchors, follows = known.anchors(recording), self._checks and not recording.periodic
        if follows:
            names = self._prior.covered([name for name in screening.beats if name not in known.left_out])
            self._clocks.follow(recording, names, screening)
        if whole:
            usable = self._usable = self._clocks.usable_after(recording, screening)
        recording = undo(recording, _sensors(self._flushes, self._clocks.events), usable)
        if follows or (self._correct and self._needs.pressures and not recording.periodic):
            self._zeros.follow(recording, self._prior.covered(anchors), usable)
        if known.is_due(recording):
            known.calibrate(undo(recording, _sensors(self._zeros.events)), usable)
            past = (event.finding for event in (*self._baselines.events, *self._gains.events))
            self._end([each for each in past if each.span[0] < known.since], recording)
            before = []
            rescaled = {name: known.kinds.get(name) for name in known.calibration.rescaled}
            self._baselines = Baselines(known.calibration.means, rescaled, correct=self._correct)
            self._gains = Gains(known.calibration.means, rescaled, known.since, correct=self._correct)
            self._clocks.events = [e for e in self._clocks.events if e.finding.signal not in known.left_out]
        known.leave_out_unread(recording.names)
        if known.calibration.rescaled and not recording.periodic:
            recording = undo(recording, [*_sensors(self._zeros.events), *known.calibration.sensors], usable)
            present = [name for name in known.calibration.means if name in recording]
            self._baselines.follow(recording, present, usable)
            self._gains.follow(recording, present * known.rests_on_reading, usable)
        # A monitor cannot take back the samples that it corrected, though it may think better of it.
        topics = {event.finding.topic for event in self._events}
        self._end([e.finding for e in before if e.sensors and e.finding.topic not in topics], recording)

    def _end(self, findings: Sequence[Finding], recording: Recording) -> None:
        now = recording.start_time + recording.duration
        self._ended.extend(replace(each, stop=min(each.span[1], now)) for each in findings)

    def corrected(self, recording: Recording) -> Recording:
        """What `follow` took in, or part of a monitor's, in mmHg and without signals that cannot be."""
        known = self.calibrator
        return undo(known.marked(known.in_use(recording)), self._followed(), self._usable)

    def weigh(self, window: Recording, beats: Mapping[str, Beats] | None = None) -> Weighed:
        """Weigh the faults that last through a gap-free window of `corrected` signals, which have `beats`."""
        window, known = self.calibrator.marked(window), self.calibrator.calibration
        weighed, own_prior = Weighed(window, known, self._peripheral_mean), self._needs.prior is not None
        if not (own_prior or self._checks) or self._slow or not self._prior.covered(window.names):
            return weighed
        correct, earlier = self._correct and own_prior, self._before(window)
        try:
            found = diagnose(
                window,
                self._prior,
                rescaled=known.rescaled,
                correct=correct,
                leave_out=correct,
                beats=beats,
                earlier=earlier,
            )
        except EstimationError:  # no whole beat, which the method or the pipeline reports
            return weighed
        if not (own_prior or self._prior.knows_rate(found.beat)):  # another species, perhaps
            return weighed
        if found.settled and found.recording.names == window.names and len(window.names) > 1:
            span = window.start_time, window.start_time + window.duration
            self._earlier.append((span, window.names, found.beat))
        return Weighed(found.recording, known, self._peripheral_mean, found.findings, found.sensors, found)

    def keep(self, weighed: Weighed, start: float, stop: float) -> None:
        """Record that the result between these seconds rests on the corrections of `weighed`."""
        self._kept += [replace(sensor, start=start, stop=stop) for sensor in weighed.sensors]

    def in_force(self, weighed: Weighed, seconds: float) -> dict[str, Sensor]:
        """Each signal's whole sensor at that moment, from the artery to the file."""
        return in_force(weighed.recording.names, [*self._followed(), *weighed.sensors], seconds)

    def reported(self, result: Estimate) -> Estimate:
        """`result` with its sensors and its calibration."""
        known, kinds, details = self.calibrator.calibration, self.calibrator.kinds, dict(result.details)
        sensors = tuple(replace(one, kind=kinds.get(one.signal)) for one in (*self._followed(), *self._kept))
        words = f"{known.description}; then {result.calibration}" if known.rules else result.calibration
        if self._lines:
            details["lines"] = [asdict(line) for line in self._lines]
        if known.rules:
            cuffs = ", ".join(self.calibrator.readings.cuffs)
            last = {sensor.signal: sensor for sensor in known.sensors}  # a wall comes before the scale
            details["cuff_calibration"] = {
                name: {
                    "rule": known.rules[name],
                    "cuff": cuffs,
                    "gain": 1 / s.gain,
                    "offset": -s.offset / s.gain,
                }
                for name, s in last.items()
            }
        if known.scale:
            details["calibration_type"] = SCALES[known.scale].type
            words = f"{SCALES[known.scale].words}: {words}"
        result = replace(result, sensors=sensors, calibration=words, details=details)
        return with_lines(result, lines) if (lines := _sensors(self._flushes)) else result

    @property
    def _checks(self) -> bool:
        """Whether faults are sought. Known channels may hold any sensor, and a wall would look like one."""
        return self._correct and self._needs.blind and not self._slow and not self.calibrator.keeps_walls

    def _before(self, window: Recording) -> "MeanBeat | None":
        """The last mean beat of these signals that left no doubt, and that no change has blurred."""
        moments = [(change.start + change.stop) / 2 for change in self.changes]
        for (start, stop), names, beat in reversed(self._earlier):
            if names == window.names and not any(start < moment < stop for moment in moments):
                return beat
        return None

    def _followed(self) -> list[Sensor]:
        before = _sensors(self._flushes, self._clocks.events, self._zeros.events)
        return [
            *before,
            *self.calibrator.calibration.sensors,
            *_sensors(self._baselines.events, self._gains.events),
        ]


def _sensors(*groups: Sequence[Event]) -> list[Sensor]:
    return [sensor for events in groups for event in events for sensor in event.sensors]
