"""Deciding which signals need calibrating, from what and by which rule; and which cannot be."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cbp_opt import sites
from cbp_opt.channels.sensor import undo
from cbp_opt.checks import Mask
from cbp_opt.cuff_readings import CUFF_ONLY, CUFF_SCALE, SCHEMES, Readings, scale_note
from cbp_opt.errors import EstimationError, InputError
from cbp_opt.findings import Finding, caution, note
from cbp_opt.recording import Recording
from cbp_opt.sensors import kinds, schemes
from cbp_opt.sensors.calibration import Calibration, by_model, find_walls, unlike_pressures
from cbp_opt.steps import Needs

if TYPE_CHECKING:
    from cbp_opt.identification.atlas.prior import AtlasPrior

_READING_S = 8.0  # a monitor applies a reading to the beats from so long before it, and for twice as long
_UNLIKE = (
    "it is not in mmHg, and no gain and offset make it a pressure that fits the other signals. If it is a "
    "pressure, check its site and state its sensor (--sensor)."
)
_PLETH = (
    "it comes from a finger and is not in mmHg, so it is taken for a photoplethysmogram, which is no "
    "pressure. If it is a finger cuff's, state that: sensors={'finger': 'finger-cuff'} (--sensor "
    "finger=finger-cuff)."
)
_UNREAD = "it had no pulse when the cuff was read. Give a new reading."


class Calibrator:
    """Keeps the `calibration` of some signals up to date, for a method with these `needs`.

    `kinds` holds each kind of sensor that was stated or recognised, and `left_out` a caution for each signal
    that cannot be calibrated. The readings hold for the signals `since` that second.
    """

    def __init__(self, recording: Recording, needs: Needs, prior: "AtlasPrior", readings: Readings) -> None:
        self.calibration, self.readings, self.kinds = Calibration(), readings, dict(recording.sensors)
        self.left_out: dict[str, Finding] = {}
        self._names, self._needs, self._prior = recording.names, needs, prior
        self._unitless, self._seen = set(recording.uncalibrated), set[str]()
        self._stated, self._inflations = set(self.kinds), dict[str, float]()
        self.since, self._seconds_used = -np.inf, 0.0
        self.anchors(recording)

    @property
    def uncalibrated(self) -> tuple[str, ...]:
        """The signals whose values say nothing by themselves, so that screening is not to doubt them."""
        anchors = self._anchors(self._names)
        if self._needs.raw_cuffs:
            return self._names
        if self.readings and self._by_scheme:
            return tuple(schemes.assign(self._names, anchors, self.readings)[0])
        calibrated = self.readings or (self._needs.blind and (anchors or self._inflations))
        return tuple(name for name in self._names if calibrated and name not in anchors)

    @property
    def rests_on_reading(self) -> bool:
        """Whether a reading sets the scale, since no signal has one."""
        return bool(self.readings) and len(self.uncalibrated) == len(self._names)

    @property
    def keeps_walls(self) -> bool:
        """Whether there is a cuff's signal that the method takes as it is, having its own model of it."""
        needs, cuffs = self._needs, [name for name, kind in self.kinds.items() if kind == sites.CUFF]
        own = needs.plain_cuff or needs.choose is not None
        return needs.raw_cuffs or any(own or sites.site_of(name) in needs.cuff_sites for name in cuffs)

    def read(self, readings: Readings, seconds: float) -> None:
        """Take readings of that moment in place of any earlier ones. They act at the next `calibrate`."""
        self.readings, self.since, self._seconds_used = readings, seconds - _READING_S, 0.0

    def anchors(self, recording: Recording) -> list[str]:
        """The signals that have a scale of their own. Of a new one, it first learns what its values show."""
        for name in (name for name in recording.names if name not in self._seen and len(recording) > 1):
            self._seen.add(name)
            self._seconds_used *= bool(self.readings)
            may_be_air = name not in self._unitless and self.kinds.get(name, sites.CUFF) == sites.CUFF
            if may_be_air and (level := kinds.inflation(self.marked(recording), name, self.readings)):
                self.kinds[name], self._inflations[name] = sites.CUFF, level
            if name in self._inflations or not kinds.looks_like_mmhg(recording[name]):
                self._unitless.add(name)
        return self._anchors(recording.names)

    def is_due(self, recording: Recording) -> bool:
        """Whether there is a new reading, a new signal, or much more of the signals than was used."""
        return self._seconds_used < min(2 * _READING_S, self._seconds_of(recording) / 1.5)

    def calibrate(self, recording: Recording, usable: Mask) -> None:
        """From the signals since the reading was taken."""
        seconds = self._seconds_of(recording)
        first = len(recording) - round(seconds * recording.fs)
        recording, usable = (
            self.marked(recording.cut(first, len(recording)) if first else recording),
            usable[first:],
        )
        needs, readings, anchors = self._needs, self.readings, self._anchors(recording.names)
        others, said = [name for name in recording.names if name not in anchors], list[Finding]()
        for name in (name for name in recording.names if name in self._inflations):
            said += kinds.of_raw_cuff(name, self._inflations[name], readings, stated=name in self._stated)
        self.left_out = {}
        if needs.raw_cuffs:  # the method applies the readings itself
            found = Calibration(scale=readings.scale or CUFF_SCALE)
        elif readings:
            found = self._found(recording, usable, anchors)
        elif not others or not needs.blind or needs.choose is not None:  # a trained model knows its units
            found = Calibration()
        elif self._prior.covered(anchors) and not self.keeps_walls:
            found = self._found(recording, usable, anchors)
        else:
            found = Calibration(findings=tuple(kinds.without_scale(recording, others)))
            if self._prior.covered(anchors):
                self._leave_out(others, _UNLIKE)
        said += [*found.findings, *([scale_note(found.scale)] if found.scale else [])]
        self.calibration = replace(found, findings=tuple(said))
        self._seconds_used = seconds

    def leave_out_unread(self, names: Sequence[str]) -> None:
        """Leave out the signals that were missing when the reading was applied."""
        if self.readings and (known := self.calibration.means):
            self._leave_out([name for name in names if name not in (*known, *self.left_out)], _UNREAD)

    def marked(self, recording: Recording) -> Recording:
        """`recording` with the kind of each sensor that is known."""
        own = {name: self.kinds[name] for name in recording.names if name in self.kinds}
        return recording if own == dict(recording.sensors) else replace(recording, sensors=own)

    def in_use(self, recording: Recording) -> Recording:
        if not (names := [name for name in recording.names if name not in self.left_out]):
            raise EstimationError(str(self.left_out[recording.names[0]]))
        return recording if len(names) == len(recording.names) else recording.select(names)

    @property
    def _by_scheme(self) -> bool:
        scheme, places = self.readings.scheme, map(sites.site_of, (*self._names, *self.readings.cuffs))
        plain = scheme in SCHEMES or (scheme is None and self._needs.plain_cuff)
        return plain or self.keeps_walls or not (self._needs.blind and set(places) <= set(self._prior.sites))

    def _anchors(self, names: Sequence[str]) -> list[str]:
        """The signals that have a scale of their own."""
        if self.readings.scheme == CUFF_ONLY or self.readings.scale == CUFF_SCALE:
            return []
        scaleless = (sites.TONOMETER,) if self.keeps_walls else (sites.TONOMETER, sites.CUFF)
        return [n for n in names if n not in self._unitless and self.kinds.get(n) not in scaleless]

    def _seconds_of(self, recording: Recording) -> float:
        return min(recording.duration, recording.start_time + recording.duration - self.since)

    def _found(self, recording: Recording, usable: Mask, anchors: Sequence[str]) -> Calibration:
        """First the walls, and then the gains and offsets."""
        readings, prior, walls = self.readings, self._prior, {}
        if self._needs.blind and not anchors:  # beside a pressure, the shape tells
            vague = [name for name in recording.names if name in self._unitless and name not in self.kinds]
            self._leave_out([name for name in vague if sites.site_of(name) == "finger"], _PLETH)
            recording = self.in_use(recording)
        if not self.keeps_walls and (self._needs.blind or sites.CUFF in self.kinds.values()):
            walls = find_walls(recording, usable, anchors, readings, prior, guess=not self._by_scheme)
        sensors, known = [wall.sensor for wall in walls.values()], (*self._stated, *self._inflations)
        said = [kinds.wall_finding(each, guessed=each.signal not in known) for each in sensors]
        self.kinds |= {each.signal: each.kind for each in sensors if each.kind}
        recording, found = undo(self.marked(recording), sensors, usable), None
        if not (readings and self._by_scheme):
            names = prior.covered(recording.names)
            self._leave_out([name for name in recording.uncalibrated if name not in names], _UNLIKE)
            recording, anchors = recording.select(names), [name for name in names if name in anchors]
            try:
                self._leave_out(
                    unlike_pressures(recording, usable, anchors, prior) if anchors else [], _UNLIKE
                )
                recording, found = self.in_use(recording), Calibration()
                if readings or len(anchors) < len(recording.names):
                    found = by_model(recording, usable, anchors, readings, walls, prior)
            except EstimationError as error:
                if not readings:
                    self._leave_out([name for name in names if name not in anchors], _UNLIKE)
                    return Calibration()
                said.append(note("scheme", f"The cuff was applied without a model of the arteries. {error}"))
                found = None
        found = found or schemes.by_scheme(recording, usable, anchors, readings)
        said = [each for each in said if each.signal not in self.left_out]
        return replace(found, sensors=(*sensors, *found.sensors), findings=(*said, *found.findings))

    def _leave_out(self, names: Sequence[str], why: str) -> None:
        for name in names:
            message = f"Signal {name!r} was left out: {why}"
            self.left_out[name] = caution("no scale", message, signal=name, corrected=True, about="signal")
            if len(self._names) - len(self.left_out) < self._needs.min_signals:
                raise InputError(f"{message} Without it, the method has too few signals.")
