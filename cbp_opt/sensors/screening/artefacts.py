"""Artefacts that have a name, each found by a fact of physiology or of a device, against the pulse nearby."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbp_opt.checks import Array, Mask
from cbp_opt.pulse.runs import BRIDGED_S, Indices, local_median, middle, noise_level, odd, run_edges, running
from cbp_opt.sensors.screening.neighbours import USUAL_BEATS

# Where two reasons meet, the earlier is reported.
_NAMED = ("flush", "zeroing", "pressure drop", "recalibration", "clipping", "test pattern", "flat line")
REASONS = ("gap", "dropout", *_NAMED, "no pulse", "noise")
GAP, DROPOUT, FLUSH, ZEROING, DROP, RECALIBRATION, CLIPPING, PATTERN, FLAT, NO_PULSE, NOISE = REASONS

Span = tuple[int, int, str]  # the first sample, the one after the last, and the reason

_COARSE_HZ, _FEWEST_SAMPLES = 30.0, 16

# Thresholds: physiology.
NEAR_PULSES = 0.2  # within this of the usual systolic or diastolic pressure is that pressure
_FAR_PULSES, _FAR_MMHG = 1.25, 50.0  # beyond the usual pulse by both is further than a few beats can go
_STILL_PULSES = 0.04  # above its diastolic value pressure runs off, so it soon moves by this much:
STEP_S, _FLAT_S = 0.25, 0.6  # mostly in the first time, and always in the second
# Thresholds: devices.
ZERO_MMHG = 12.0  # a transducer that is open to the air reads less
_KNOCK_S = 0.15  # a briefer excursion is a knock, and a valve or a finger cuff switches within it
HELD_MULTIPLE = 4.0  # a converter's steps hold a value for at most this multiple of the usual time
_CLIPPED_STEPS = 5  # a rounded top that stays within one step is four lower half its length further out
_CLIPPED_S, _CLIPPED_BEATS = 0.1, 3  # a ceiling is touched for so long, or by so many beats nearby
_PATTERN_MOVING, _PATTERN_JUMP = 0.6, 0.3  # a test signal moves in few samples, each by much of its range
_SMALLEST_CODE = 999.0
_LEVEL_MMHG = (20.0, 250.0)  # among such values, 0 and the codes are no pressures
_DEVIATIONS = 12.0  # no measured sample lies so far from the second around it, or leaps so far in its noise


@dataclass(frozen=True, eq=False)
class Envelope:
    """Finite `samples`, and from each of the samples `starts` the usual extremes of their pulse."""

    samples: Array
    fs: float
    starts: Indices
    high: Array
    low: Array
    in_mmhg: bool

    @property
    def step(self) -> int:
        """The samples in each value of `height`."""
        return max(1, min(int(self.fs / _COARSE_HZ), len(self.samples)))

    @cached_property
    def height(self) -> Array:
        """The signal in usual pulses above the usual diastolic pressure, without what is faster than they."""
        whole = len(self.samples) // self.step * self.step
        height = self.samples[:whole].reshape(-1, self.step) @ np.full(self.step, 1 / self.step)
        lengths = np.diff(
            np.minimum(self.starts[1:] // self.step, len(height)), prepend=0, append=len(height)
        )
        height -= np.repeat(self.low, lengths)
        height /= np.repeat(self.high - self.low + 1e-300, lengths)
        return height

    def beat_at(self, samples: Indices) -> Indices:
        return np.maximum(np.searchsorted(self.starts, samples, side="right") - 1, 0)


def usual(per_beat: Array) -> Array:
    """Over few enough beats to follow a pressor response."""
    return local_median(per_beat, USUAL_BEATS // 2)


def excursions(signal: Envelope) -> Iterator[Span]:
    """Flushes, zeroings and drops: pressures that the arteries cannot reach from where they were."""
    height, step, pulse = signal.height, signal.step, signal.high - signal.low + 1e-300
    far = np.maximum(_FAR_PULSES, signal.in_mmhg * _FAR_MMHG / pulse)
    zero = np.minimum(ZERO_MMHG, signal.low - ZERO_MMHG) if signal.in_mmhg else np.full(len(pulse), -np.inf)
    above, below = height > 1 + NEAR_PULSES, height < -NEAR_PULSES
    for reason, outside, sign, limit in (
        (FLUSH, above, 1, 1 + far),
        (ZEROING, below, -1, (signal.low - zero) / pulse),
        (DROP, below, -1, far),
    ):
        starts, stops = run_edges(outside, _KNOCK_S * signal.fs / step)
        for start, stop, own in zip(starts, stops, limit[signal.beat_at(starts * step)], strict=True):
            if np.count_nonzero(sign * height[start:stop] > own) * step >= _KNOCK_S * signal.fs:
                yield start * step, stop * step, reason


def plateaus(signal: Envelope, finger_cuff: bool) -> Iterator[Span]:
    """Levels that are held above the diastolic pressure, more steadily than in the beats nearby.

    A finger cuff recalibrates by holding two or three in a row, for a beat each.
    """
    height, step, rate = signal.height, signal.step, signal.fs / signal.step
    width = odd(STEP_S * rate)
    moved = running(np.minimum, height, width)
    raised = moved > NEAR_PULSES
    np.subtract(running(np.maximum, height, width), moved, out=moved)
    moved[: width // 2] = moved[len(moved) - width // 2 :] = np.inf
    firsts = np.minimum(signal.starts // step, len(moved) - 1)
    stillest = usual(np.minimum.reduceat(np.where(raised, moved, np.inf), firsts))
    still = moved < _STILL_PULSES
    high_up = np.flatnonzero(still & raised)
    still[high_up] = moved[high_up] < stillest[signal.beat_at(high_up * step)] / 2
    starts, stops = run_edges(still)
    levels, leaps = height[(starts + stops) // 2], np.abs(height[starts[1:]] - height[stops[:-1] - 1])
    raised, starts, stops = raised[starts] & raised[stops - 1], starts - width // 2, stops + width // 2
    # Diastole can be still by itself, so a step to or from it must be twice as abrupt.
    stairs = starts[1:] - stops[:-1] < _KNOCK_S * rate * (0.5 * raised[1:] + 0.5 * raised[:-1])
    stairs &= (raised[1:] | raised[:-1]) & (leaps > 2 * _STILL_PULSES)
    within = (levels > 0) & (levels < 1 + NEAR_PULSES)  # a cuff's steps lie within the pulse
    stairs &= within[1:] & within[:-1]
    for k in np.flatnonzero(stairs):
        yield starts[k] * step, stops[k + 1] * step, RECALIBRATION
    for start, stop, level in zip(starts[raised], stops[raised], levels[raised], strict=True):
        if stop - start >= _FLAT_S * rate and np.ptp(height[start:stop]) < 2 * _STILL_PULSES:
            reason = FLUSH if level > 1 + NEAR_PULSES else RECALIBRATION if finger_cuff else FLAT
            yield start * step, stop * step, reason


def held_values(signal: Envelope) -> Iterator[Span]:
    """Runs of one value that the converter's steps do not explain: a frozen output, or a ceiling."""
    samples, fs = signal.samples, signal.fs
    same = samples[1:] == samples[:-1]
    starts, stops = run_edges(same[1:] & same[:-1])
    stops += 2
    if not len(starts):
        return
    beat, lengths = signal.beat_at(starts), stops - starts
    longest = np.zeros(len(signal.starts))
    np.maximum.at(longest, beat, lengths)
    longest = usual(longest) if len(longest) > 2 else np.full(len(longest), _FLAT_S * fs)
    frozen = lengths > np.maximum(STEP_S * fs, HELD_MULTIPLE * longest[beat])

    values, reach = samples[starts], lengths // 2
    sides = np.maximum(samples[np.maximum(starts - reach, 0)], samples.take(stops - 1 + reach, mode="clip"))
    tops = (values > sides) & (values > (signal.low + signal.high)[beat] / 2) & (lengths < _FLAT_S * fs)
    cut = np.array([k for k in np.flatnonzero(tops) if _is_cut(samples, starts[k], stops[k], fs)], dtype=int)
    clipped = np.zeros(len(starts), dtype=bool)
    for k in cut:
        near = slice(*np.searchsorted(beat, [beat[k] - USUAL_BEATS // 2, beat[k] + USUAL_BEATS // 2]))
        alike = values[cut[slice(*np.searchsorted(cut, [near.start, near.stop]))]] == values[k]
        if lengths[k] >= _CLIPPED_S * fs or alike.sum() >= _CLIPPED_BEATS:
            # Noise may split the top of another beat at that ceiling into runs that look rounded.
            clipped[near] |= values[near] == values[k]
    for k in np.flatnonzero(frozen | clipped):
        yield starts[k], stops[k], CLIPPING if clipped[k] else FLAT


def _is_cut(samples: Array, start: int, stop: int, fs: float) -> bool:
    """Whether a top is met too steeply to be rounded, given the converter's step and repeated samples."""
    moves = np.abs(np.diff(samples[max(0, start - round(fs)) : stop + round(fs)]))
    at, reach = np.flatnonzero(moves), (stop - start) // 2
    if len(at) < 2 or stop - start < 2.5 * np.diff(at).min() or stop - start < 0.02 * fs:
        return False
    side = max(samples[max(0, start - reach)], samples[min(stop - 1 + reach, len(samples) - 1)])
    return bool(samples[start] - side > _CLIPPED_STEPS * moves[at].min())


def patterned(samples: Array, starts: Indices) -> Mask:
    """Whether the stretch from each of `starts` to the next only jumps between fixed levels."""
    moving = np.append(samples[1:] != samples[:-1], False)
    lengths = np.diff(starts, append=len(samples))
    moves = np.add.reduceat(moving, starts, dtype=np.int32)
    found: Mask = (moves > 0) & (moves < _PATTERN_MOVING * lengths)
    if found.any():
        travel = np.add.reduceat(np.abs(np.diff(samples, append=samples[-1])), starts)
        sizes = np.maximum.reduceat(samples, starts) - np.minimum.reduceat(samples, starts)
        found &= travel > _PATTERN_JUMP * moves * sizes
    return found


def find_dropouts(samples: Array, fs: float) -> Mask:
    """Samples that a recorder lost, and wrote as 0 or as a code such as -999 instead of leaving them empty.

    That is a brief leap to one impossible value and straight back; in mmHg, a code of any length too.
    """
    found = np.zeros(len(samples), dtype=bool)
    present = samples[:: max(1, len(samples) // 2000)]
    present = present[np.isfinite(present)]
    if len(present) < _FEWEST_SAMPLES:
        return found
    level = middle(present)
    reach = _DEVIATIONS * middle(np.abs(present - level))
    suspect = (samples > level + reach) | (samples < level - reach)
    if np.any((present > _LEVEL_MMHG[0]) & (present < _LEVEL_MMHG[1])):
        suspect |= (samples == 0) | (samples >= _SMALLEST_CODE) | (samples <= -_SMALLEST_CODE)
    starts, stops = run_edges(suspect)
    constant = samples[starts] == samples[stops - 1]
    for start, stop in zip(starts[constant].tolist(), stops[constant].tolist(), strict=True):
        found[start:stop] = _is_dropout(samples, start, stop, fs)
    return found


def _is_dropout(samples: Array, start: int, stop: int, fs: float) -> bool:
    """Judged against the second on either side, so that the rest of the record has no say."""
    value, second = samples[start], max(round(fs), _FEWEST_SAMPLES)
    brief = stop - start <= max(1, BRIDGED_S * fs)
    if (not brief and abs(value) < _SMALLEST_CODE) or np.ptp(samples[start:stop]):
        return False
    around = np.append(samples[max(0, start - second) : start], samples[stop : stop + second])
    around = around[np.isfinite(around) & (around != value)]
    if not len(around):
        return False
    level = middle(around)
    in_mmhg = _LEVEL_MMHG[0] < level < _LEVEL_MMHG[1]
    if not in_mmhg and not (brief and abs(value - level) > _DEVIATIONS * middle(np.abs(around - level))):
        return False
    beside = samples[[index for index in (start - 1, stop) if 0 <= index < len(samples)]]
    return bool(
        np.all(np.abs(beside - value) > max(_DEVIATIONS * noise_level(around), abs(value - level) / 2.5))
    )
