"""A cuff inflated upstream of the sensor: the pulse fades, is lost for a while, and grows back.

While the cuff is above diastolic pressure it shuts the artery for part of each beat. Those beats are alike,
so their neighbours explain them. But they have another shape than the pulse further away, at the same rate.
Beats that are merely smaller, as after a true pause or from a probe that is set down anew, are kept.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.pulse.beats import Beats
from cbp_opt.pulse.runs import Indices, middle
from cbp_opt.sensors.screening.artefacts import DROP, FLAT, GAP, NO_PULSE, Span
from cbp_opt.sensors.screening.judging import Judgement
from cbp_opt.sensors.screening.neighbours import CELLS, Grid

OCCLUSION = "occlusion"
_CELLS = CELLS * 3 // 4  # an irregular rhythm varies the end of a beat

# Thresholds: physiology.
_RUN_OFF = 0.05  # pulses below the diastolic pressure
_SAME_RATE = 1.25  # a cuff leaves the heart alone
_FULL_PULSE, FEWEST_BEATS = 0.92, 3  # so many beats of five have at least that share of the usual pulse
_UNLIKE, _UNLIKE_USUAL = 0.13, 2.0  # the share of a beat that the usual one may leave; and times the usual
# Thresholds: devices.
_QUICK = 5  # beats
MEASUREMENT_S, _SHORTEST_S = 60.0, 2.0  # a cuff takes at most the first, and stops the pulse for the second


@dataclass(frozen=True)
class Side:
    """The whole beats within a cuff's time on one side of a loss of the pulse, from the nearest outwards."""

    onsets: Indices
    troughs: Array
    pulses: Array
    lengths: Array
    shapes: Array

    @classmethod
    def of(cls, samples: Array, beats: Beats, moment: int, direction: int) -> "Side":
        away = direction * (beats.onsets + 0.5 - moment) / beats.fs
        own = beats.chosen((away > 0) & (away < MEASUREMENT_S) & beats.complete)
        shapes = Grid.of(samples, own).cells(slice(None), _CELLS) if len(own) else np.zeros((0, _CELLS))
        values = own.diastolic, own.systolic - own.diastolic, own.durations, shapes
        return cls(own.onsets[::direction], *(each[::direction] for each in values))

    def __len__(self) -> int:
        return len(self.onsets)


@dataclass(frozen=True)
class Unhindered:
    """The beats without the cuff: their least `pulse`, `interval`, `shape`, and how `unlike` it they get.

    Behind a cuff, pressure runs off to below `floor`.
    """

    floor: float
    pulse: float
    interval: float
    shape: Array
    unlike: float

    @classmethod
    def of(cls, side: Side) -> "Unhindered | None":
        if len(side) < 2 * FEWEST_BEATS:
            return None
        far = slice(len(side) // 2, None)
        shape = np.median(side.shapes[far] - side.shapes[far, :1], axis=0)
        unlike = max(_UNLIKE, _UNLIKE_USUAL * middle(_unlike(side.shapes[far], shape)))
        pulse = min(_FULL_PULSE * middle(side.pulses[far]), float(np.quantile(side.pulses[far], 0.25)))
        floor = float(np.quantile(side.troughs[far], 0.25)) - _RUN_OFF * pulse
        return cls(floor, pulse, middle(side.lengths[far]), shape, unlike)

    def has_run_off(self, lost: Array) -> bool:
        return bool(np.quantile(lost, 0.1) < self.floor)

    def hindered(self, side: Side) -> int:
        """How many beats come before the pulse is back; all of them if it is not."""
        full = (side.pulses >= self.pulse) & (_unlike(side.shapes, self.shape) < self.unlike)
        back = (k for k in np.flatnonzero(full) if full[k : k + 2 * FEWEST_BEATS - 1].sum() >= FEWEST_BEATS)
        return int(next(back, len(side)))

    def is_cuffed(self, side: Side) -> bool:
        """Judged by the nearer half of the hindered beats, in which a cuff is tightest."""
        if (count := self.hindered(side)) < FEWEST_BEATS:
            return False
        near, rate = slice(max(FEWEST_BEATS, count // 2)), self.interval / middle(side.lengths[:count])
        return (
            1 / _SAME_RATE < rate < _SAME_RATE
            and middle(_unlike(side.shapes[near], self.shape)) > self.unlike
        )


def without_occlusions(found: Judgement) -> Judgement:
    """`found` without the hindered beats on either side of each loss of the pulse that a cuff caused."""
    spans, beats = found.spans, found.beats
    for start, stop in losses(found.spans):
        if found.envelope is None or stop - start < _SHORTEST_S * beats.fs:
            continue
        samples = found.envelope.samples
        before, after = Side.of(samples, beats, start, -1), Side.of(samples, beats, stop, 1)
        usual = Unhindered.of(before) or Unhindered.of(after)
        if usual is None or not usual.has_run_off(samples[start:stop]):
            continue
        if not any(cuffed := [usual.is_cuffed(side) for side in (before, after)]):
            continue
        # A cuff that measures one way is quick the other.
        first, last = np.minimum(
            [*map(usual.hindered, (before, after))], np.where(cuffed, len(beats), _QUICK)
        )
        if last < len(after) or len(samples) - stop < MEASUREMENT_S * beats.fs:
            start = int(before.onsets[: first + 1].min(initial=start))
            stop = int(after.onsets[last]) if last < len(after) else len(samples)
            apart = [span for span in spans if span[0] < start or span[1] > stop or span[2] == GAP]
            spans = sorted([*apart, (start, stop, OCCLUSION)])
            beats = beats.chosen((beats.onsets < start) | (beats.onsets >= stop))
    return replace(found, spans=spans, beats=beats)


def losses(spans: Sequence[Span]) -> Iterator[tuple[int, int]]:
    """The artefacts in which the pulse is lost, each with those that touch it."""
    edges = [k for k in range(len(spans) + 1) if not 0 < k < len(spans) or spans[k - 1][1] < spans[k][0]]
    for first, last in pairwise(edges):
        if any(reason in (DROP, FLAT, NO_PULSE) for *_, reason in spans[first:last]):
            yield spans[first][0], spans[last - 1][1]


def _unlike(shapes: Array, usual: Array) -> Array:
    """The share of each beat that the `usual` one leaves, at any size, level, trend and slight shift."""
    time = np.arange(len(usual))
    basis = np.linalg.qr(np.column_stack([time**0, time, usual, np.gradient(usual)])).Q
    left, whole = (shapes - shapes @ basis[:, :count] @ basis[:, :count].T for count in (4, 1))
    return np.asarray(np.linalg.norm(left, axis=1) / (np.linalg.norm(whole, axis=1) + 1e-300))
