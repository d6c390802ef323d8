"""Screening one signal without seeing its future.

A beat can only be judged when it is over. So the offline verdict is taken on the recent past now and then,
and sets limits from the pulse that it accepts. Each new sample is held against those limits. Either can
take the signal out; only a review lets it back in.
"""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cbp_opt.channels import Channel
from cbp_opt.checks import Array
from cbp_opt.findings import Finding, caution
from cbp_opt.pulse.beats import Beats
from cbp_opt.pulse.runs import BRIDGED_S, run_edges
from cbp_opt.sensors.screening import artefacts
from cbp_opt.sensors.screening.artefacts import DROP, FLAT, FLUSH, GAP, NO_PULSE, NOISE, ZEROING
from cbp_opt.sensors.screening.flush import LineResponse, line_response
from cbp_opt.sensors.screening.history import History, Log
from cbp_opt.sensors.screening.judging import BAG_MMHG, LOWEST_RATE_HZ, Judgement, judge
from cbp_opt.sensors.screening.occlusion import (
    FEWEST_BEATS,
    MEASUREMENT_S,
    OCCLUSION,
    Side,
    Unhindered,
    losses,
)
from cbp_opt.sensors.screening.plausibility import implausibilities
from cbp_opt.sites import site_of

# Seconds: between reviews, and while the signal is out; what a review sees; what sets the limits; and how
# long the signal must be clean before it is used again.
_REVIEW_S, _REVIEW_WHILE_OUT_S, _REVIEWED_S, _LEARNED_S, _CLEAN_S = 3.0, 0.5, 20.0, 8.0, 2.5

# Thresholds: physiology. One beat goes no further beyond the recent ones than these.
_REACH_PULSES, _REACH_MMHG = 0.7, 27.0
_LEAP, _LEAP_PULSES = 2.5, 0.4  # times the largest recent step, and of the pulse
_STILL_S, _STILL_SHARE = 0.5, 0.35  # of the least that the pulse moves in that time
_PAUSE_S = 1.9  # diastole at 30 beats/min
_HIGHEST_MEAN = 0.55  # of the range: a pulse is peaked, and a train of flushes is not


@dataclass(frozen=True)
class Limits:
    """What the next samples of a pulse stay within, in its own unit. The defaults pass any number."""

    floor: float = -np.finfo(float).max
    ceiling: float = np.finfo(float).max
    zero: float = -math.inf
    leap: float = math.inf  # from one sample to the next
    resting: float = math.inf  # below this, pressure may level out in a pause
    held: float = math.inf  # samples of one value, and `held_resting` below that level
    held_resting: float = math.inf
    movement: float = 0.0

    @classmethod
    def of(cls, pulse: Array, fs: float, in_mmhg: bool, step: int, steps: int) -> "Limits":
        """From a clean `pulse`. Movement is that of the means of `steps` runs of `step` samples."""
        low, high, moves = float(pulse.min()), float(pulse.max()), np.abs(np.diff(pulse))
        size, reach = high - low, max(_REACH_PULSES * (high - low), in_mmhg * _REACH_MMHG)
        zero = min(artefacts.ZERO_MMHG, low - artefacts.ZERO_MMHG) if in_mmhg else -math.inf
        starts, stops = run_edges(moves == 0)
        repeats = int((stops - starts).max(initial=0))
        held = max(BRIDGED_S * fs, repeats + 1) * artefacts.HELD_MULTIPLE
        means = pulse[len(pulse) % step :].reshape(-1, step).mean(axis=1)
        stillest = float(np.ptp(sliding_window_view(means, steps), axis=1).min())
        return cls(
            floor=max(zero, low - reach),
            ceiling=high + reach,
            zero=zero,
            leap=max(_LEAP * float(moves.max()), _LEAP_PULSES * size),
            resting=low + artefacts.NEAR_PULSES * size,
            held=held,
            held_resting=max(held, _STILL_S * fs) if repeats > 1 else held,
            movement=min(_STILL_SHARE * stillest, artefacts.NEAR_PULSES * size),
        )

    def breach(self, value: float) -> str:
        if not math.isfinite(value):
            return GAP
        if value < self.floor:
            return ZEROING if value < self.zero else DROP
        return FLUSH if value > self.ceiling else NOISE


class Watch:
    """One signal's recent samples, and whether they can be used.

    Attributes:
        history: The samples, with the briefest gaps and spikes bridged.
        usable: Whether the latest samples are a pulse.
        lines: What its last flushes showed of its line, timed from the first sample.
        any_unit: Whether a cuff calibrates the signal, so that its unit is not doubted.
        channel: The signal's, if it is known.
    """

    def __init__(self, name: str, fs: float, step: int, kept_s: float, log: Log, *, screen: bool):
        self.name, self.usable, self.any_unit = name, False, False
        self.channel: Channel | None = None
        self.history = History(round(kept_s * fs) + step)
        self._fs, self._step, self._log = fs, step, log
        self._screened = screen and bool(site_of(name)) and fs >= LOWEST_RATE_HZ
        self._limits, self._bridged = Limits(), max(1, int(BRIDGED_S * fs))
        self._last, self._held, self._still = math.nan, 0, 0
        self._doubted: list[float] = []  # the latest samples, if they may yet prove a brief dropout
        self._means: deque[float] = deque(maxlen=max(2, round(_STILL_S * fs / step)))
        self._reason, self._reason_since, self._out_since = "", 0, 0
        # The first sample after the last that the limits refused, and after the last that a review did.
        self._passed_since = self._accepted_since = 0
        self.lines: list[LineResponse] = []
        self._beats: tuple[int, Beats] | None = None  # with the sample that they count from
        self._usual: Unhindered | None = None  # the pulse before it was lost
        self._lost_until = self._released = 0
        self._ran_off = self._cuffed = False
        self._flush_read = 0  # the end of the last flush that was measured
        self._reviewed, self._due = 0, round(_CLEAN_S * fs)

    @property
    def clean_since(self) -> int:
        return max(self._passed_since, self._accepted_since, self._released)

    def beats(self, start: int) -> Beats | None:
        """Those of the last review, from sample `start` on and counted from it."""
        if self._beats is None:
            return None
        return self._beats[1].between(start - self._beats[0], self._reviewed - self._beats[0])

    def take(self, samples: Array) -> None:
        """Add the samples of one step, and judge them."""
        first = self.history.stop
        self.history.extend(samples)
        for index, value in enumerate(samples.tolist(), first):
            self._judge(index, value)
        self._judge_movement(float(self.history.last(len(samples)).sum()) / len(samples))
        if self.history.stop >= self._due:
            self._review()

    def _judge(self, index: int, value: float) -> None:
        known, doubted = self._limits, self._doubted
        if not known.floor <= value <= known.ceiling or abs(value - self._last) > known.leap:
            if len(doubted) < self._bridged and not math.isnan(self._last):
                doubted.append(value)
                self.history.between(index, index + 1)[0] = self._last
                return
            self.history.between(index - len(doubted), index)[:] = doubted
            self._refuse(known.breach(value), index - len(doubted), index + 1)
            self._last = math.nan
            doubted.clear()
            return
        if doubted:
            bridge = np.linspace(self._last, value, len(doubted) + 2)[1:-1]
            self.history.between(index - len(doubted), index)[:] = bridge
            doubted.clear()
        self._held, self._last = self._held + 1 if value == self._last else 1, value
        if self._held > (known.held if value > known.resting else known.held_resting):
            self._refuse(FLAT, index + 1 - self._held, index + 1)

    def _judge_movement(self, mean: float) -> None:
        self._means.append(mean)
        now, span = self.history.stop, len(self._means) * self._step
        still = max(self._means) - min(self._means) < self._limits.movement
        self._still = self._still + self._step if still else 0
        pause = _PAUSE_S * self._fs
        if still and (mean > self._limits.resting or self._still + span > pause):
            self._refuse(NO_PULSE, now - span, now)

    def _refuse(self, reason: str, start: int, stop: int) -> None:
        self._passed_since = stop
        # A leap is only how most artefacts begin.
        if not self._reason or (self._reason == NOISE and start - self._out_since < _STILL_S * self._fs):
            self._leave(reason, start)

    def _leave(self, reason: str, start: int) -> None:
        if self.usable:
            self._out_since, self._due = start, start + round(_CLEAN_S * self._fs)
        if reason != self._reason:
            self._reason_since = start
            self._log.hold(f"out {self.name}", [self._caution(reason, f"is left out: {reason}")], start)
        self.usable, self._reason = False, reason

    def _caution(self, kind: str, words: str) -> Finding:
        return caution(kind, f"Signal {self.name!r} {words}.", signal=self.name, about="signal")

    def _review(self) -> None:
        now, fs = self.history.stop, self._fs
        pulsing, doubts = True, []
        if self._screened:
            found = self._screen(first := max(0, now - round(_REVIEWED_S * fs)))
            pulsing = not self._is_occluded(found, first) and self._learn(found)
            doubts = implausibilities(self.name, found, self.any_unit, 0.0)
        else:
            self._accepted_since = self._passed_since
        self.usable = pulsing and now - self.clean_since >= _CLEAN_S * fs
        if self.usable:
            self._reason = ""
            self._log.hold(f"out {self.name}", [], now)
        self._log.hold(f"pulse {self.name}", {each.kind: each for each in doubts * self.usable}.values(), now)
        self._reviewed = now
        self._due = now + round((_REVIEW_S if self.usable else _REVIEW_WHILE_OUT_S) * fs)

    def _learn(self, found: Judgement) -> bool:
        """Whether the accepted samples hold a pulse. If so they set the limits, even if they broke them."""
        now, fs = self.history.stop, self._fs
        start = max(self._accepted_since, self._out_since, now - round(_LEARNED_S * fs))
        recent = self.history.between(min(start, now), now)
        if found.envelope is None or len(recent) < _CLEAN_S * fs or not np.isfinite(recent).all():
            return self.usable
        # The model says little of a few beats.
        peaked = recent.mean() - recent.min() < _HIGHEST_MEAN * np.ptp(recent) and len(found.beats) > 1
        peaked &= found.envelope.low[-1] < recent.mean() < found.envelope.high[-1]
        if pulsing := bool(self.usable or peaked or len(recent) >= round(_LEARNED_S * fs)):
            self._limits = Limits.of(recent, fs, found.envelope.in_mmhg, self._step, self._means.maxlen or 2)
        return pulsing

    def _screen(self, first: int) -> Judgement:
        """Act on the offline verdict on the samples from `first`."""
        recent = self.history.between(first, self.history.stop)
        found = judge(recent, self._fs, periodic=False, any_unit=self.any_unit, channel=self.channel)
        self._beats = first, found.beats
        if found.spans:
            start, stop, reason = found.spans[-1]
            self._exclude(reason, first + start, first + stop)
        else:
            self._accepted_since = min(self._accepted_since, first)
        for start, stop, reason in found.spans:
            settled = len(recent) - stop >= _CLEAN_S * self._fs
            if reason == FLUSH and settled and first + start > self._flush_read:
                self._flush_read = first + stop
                if line := line_response(self.name, recent, self._fs, start, stop):
                    self.lines = [*self.lines[-1:], replace(line, time_s=first / self._fs + line.time_s)]
        return found

    def _is_occluded(self, found: Judgement, first: int) -> bool:
        """Whether a cuff upstream may still hinder the pulse that was lost. That outlasts a review."""
        now, fs = self.history.stop, self._fs
        recent = self.history.between(first, now)
        for start, stop in losses(found.spans):
            if len(recent) - stop < _CLEAN_S * fs and not self._cuffed:
                self._usual = self._usual or Unhindered.of(Side.of(recent, found.beats, start, -1))
                self._lost_until = first + stop
                self._ran_off = bool(self._usual and self._usual.has_run_off(recent[start:stop]))
        if (usual := self._usual) is None or now - self._lost_until > MEASUREMENT_S * fs:
            self._usual, self._cuffed = None, False
            return False
        after = Side.of(recent, found.beats, self._lost_until - first, 1)
        self._cuffed, held = self._cuffed or (self._ran_off and usual.is_cuffed(after)), usual.hindered(after)
        if not self._cuffed and len(after) <= FEWEST_BEATS:
            return self._ran_off and held == len(after)
        if self._cuffed and held == len(after):
            self._leave(OCCLUSION, self._reason_since)
            return True
        if self._cuffed:
            self._released = first + int(after.onsets[held])
        self._usual, self._cuffed = None, False
        return False

    def _exclude(self, reason: str, start: int, stop: int) -> None:
        self._accepted_since, unseen = stop, max(start, self._reviewed)
        if self.history.stop - stop >= _CLEAN_S * self._fs:
            if self.usable and stop > unseen:
                late = self._caution("late artefact", f"was used before its artefact was seen: {reason}")
                self._log.add(late, unseen, stop)
            return
        # With no pulse to compare it with, the screen does not know a flush by name.
        if stop > unseen and BAG_MMHG[0] < np.median(self.history.between(unseen, stop)) < BAG_MMHG[1]:
            self._leave(FLUSH, unseen)
        elif reason == artefacts.RECALIBRATION and self._reason in (NO_PULSE, NOISE, FLAT):
            self._leave(reason, self._reason_since)  # the first step only looked like that
        elif not self._reason or (reason != NO_PULSE and start > self._reason_since + _STILL_S * self._fs):
            self._leave(reason, start)
