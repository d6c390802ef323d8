"""Faults that come and go: a clock that drifts, a zero that slips, a line that changes.

A mean beat would blur these, so they are sought along the whole recording. What is left in each steady part
is a constant fault, for `diagnose` to weigh.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, special

from cbp_opt.checks import Array, ComplexArray, Mask
from cbp_opt.pulse.runs import local_median, middle, runs
from cbp_opt.sensors.faults.kinds import gap_evidence

if TYPE_CHECKING:
    from cbp_opt.identification.atlas.prior import LevelDensity

BLOCK_S = 2.5  # at least one beat
_COMPARED_BLOCKS, _BAND_HZ = 3, (0.5, 9.0)
_PAIRED_BEATS, _PAIRED_S = 32, 0.14  # so many are paired at one lag, within under half of the shortest beat
# What a body can do. The difference of two transit times moves by this much as the pressure changes, ...
_LARGEST_WANDER_S = 0.05
# ... and within seconds by less. Nor does one pulse grow by more than a quarter against the other.
_SUDDEN_LAG_S, _SUDDEN_GAIN = 0.03, 0.25
_SIGNIFICANT = 1.5  # what a change leaves unexplained, over what is so on either side. Noise gives a third
_LEVEL_WANDER_MMHG = 1.5  # of the aortic mean in one second; it grows with the root of the time
_MAYER_WAVE_S = 10  # the level swings with this period, so it is averaged over as long
_SETTLED_MMHG, _SETTLED_MMHG_PER_S = 2.5, 2.0
_SHORTEST_SPELL_S = 3
_STRAIGHTNESS = 8.0  # a drift over the scatter about it; a step reaches 4
# After ectopic beats a real patient's level moved by 17 mmHg within seconds, and sank back over the next 20.
_SUDDEN_LEVEL_MMHG, _STEP_S, _PLATEAU_S = 20.0, 5, 15
_FLATNESS = 8.0  # a step over the deviation within its plateaus


def foot_lags(first: Array, other: Array, lag: float) -> Array:
    """Two rows: feet of `first`, and the seconds by which those of `other` follow, from about `lag` on."""
    between, found = (other[1:] + other[:-1]) / 2, [np.zeros((2, 0))]
    for start in range(0, len(first) * bool(len(other)), _PAIRED_BEATS):
        feet = first[start : start + _PAIRED_BEATS]
        lags = other[np.searchsorted(between, feet + lag)] - feet
        if (paired := np.abs(lags - middle(lags)) < _PAIRED_S).mean() > 0.75:
            lag = middle(lags)
            found.append(np.array([feet[paired], lags[paired]]))
    return np.hstack(found)


def clock_drift(times: Array, lags: Array) -> float:
    """The seconds per second by which the signal falls behind, if its lag grows steadily; else 0."""
    if (half := len(times) // 2) < 8 or np.ptp(lags) < _LARGEST_WANDER_S:
        return 0.0
    rate = float(np.median((lags[-half:] - lags[:half]) / (times[-half:] - times[:half])))
    residuals = local_median(lags - rate * times, 5)
    scatter = float(np.percentile(np.abs(residuals - np.median(residuals)), 90))
    return rate if abs(rate) * np.ptp(times) > max(_LARGEST_WANDER_S, _STRAIGHTNESS * scatter) else 0.0


class Jump(NamedTuple):
    """A signal's change against another, between two samples. `lag` is None unless it only moved."""

    start: int
    stop: int
    gain: float
    lag: float | None


def pulse_jumps(first: Array, other: Array, fs: float) -> Iterator[Jump]:
    """Where the filter that makes `other` out of `first` changes, in samples without a gap.

    Whatever the heart does, that filter stays. So one is fitted to the blocks before each moment, one to
    those after it, and one to both, which at a change leaves far more unexplained (Chow's test).
    """
    size, reach = round(BLOCK_S * fs), _COMPARED_BLOCKS
    if (blocks := len(first) // size) <= 2 * reach:
        return
    hertz = fft.rfftfreq(size, 1 / fs)
    band = (hertz > _BAND_HZ[0]) & (hertz < _BAND_HZ[1])
    rows = (each[: blocks * size].reshape(blocks, size) for each in (first, other))
    a, b = (fft.rfft((x - x.mean(axis=1, keepdims=True)) * np.hanning(size))[:, band] for x in rows)
    spectra = np.array([a * a.conj(), b * b.conj(), b * a.conj()]) * hertz[band] ** 2  # of the slopes
    sums = sliding_window_view(spectra, reach, axis=1).sum(axis=3)
    before, after = sums[:, : -reach - 1], sums[:, reach + 1 :]  # the block between them holds the change
    apart = np.array([_unexplained(*before), _unexplained(*after)])
    # What the largest gain that a body can make would leave, or else what noise might.
    allowed = np.maximum(_SUDDEN_GAIN**2 / 2, _SIGNIFICANT * np.sqrt(apart.prod(axis=0))) + apart.mean(axis=0)
    excess, lags = _unexplained(*(before + after)) / allowed, np.arange(-50, 51) / 100
    for start, stop in runs(excess > 1):
        at = start + int(excess[start:stop].argmax())
        (aa, bb, ba), later = before[:, at], after[:, at]
        moved = later[2] * np.exp(2j * np.pi * np.outer(lags, hertz[band]))
        left = _unexplained(aa + later[0], bb + later[1], ba + moved)
        if left[np.abs(lags) <= _SUDDEN_LAG_S].min() > allowed[at]:
            gain = float(np.sqrt(abs(later[1].sum() * aa.sum() / (later[0].sum() * bb.sum()))))
            lag = float(lags[left.argmin()]) if abs(np.log(gain)) < _SUDDEN_GAIN else 0.0
            # It lies between the blocks that follow the earlier filter and those that follow the later.
            own = slice(at, at + 2 * reach + 1)
            errors = (
                np.abs(b[own] - a[own] * h) ** 2 @ hertz[band] ** 2 for h in (ba / aa, later[2] / later[0])
            )
            edge = (at + 1 + int(np.cumsum(np.subtract(*errors))[:-1].argmin())) * size
            yield Jump(edge - size, edge + size, gain, lag if abs(lag) > _SUDDEN_LAG_S else None)


def _unexplained(first: ComplexArray, other: ComplexArray, cross: ComplexArray) -> Array:
    """The shares of two signals' power that no filter on the other gives, summed, from their spectra."""
    incoherent = np.abs(1 - cross * cross.conj() / (first * other + 1e-300))
    return np.asarray(
        sum((incoherent * own.real).sum(axis=-1) / own.real.sum(axis=-1) for own in (first, other))
    )


@dataclass(frozen=True)
class Slip:
    """The seconds `first` up to `last` of a level track, in which one signal's mean left the others'.

    Attributes:
        row: The signal that most likely moved.
        probability: That it was this one, and that its usual level is the right one.
        offsets: By how much it was too high in each of those seconds, in mmHg.
    """

    first: int
    last: int
    row: int
    probability: float
    offsets: Array

    @property
    def size(self) -> float:
        """The offset once it is fully there."""
        sizes = np.abs(self.offsets)
        return float(np.median(self.offsets[sizes >= sizes.max() / 2]))

    def moving(self) -> Sequence[tuple[int, int]]:
        """The runs of seconds in which the offset changes too quickly to be taken off."""
        quick = np.abs(np.gradient(self.offsets)) > _SETTLED_MMHG_PER_S
        return [(self.first + start, self.first + stop) for start, stop in runs(quick)]


def zero_slips(seconds: Array, levels: Array, density: "LevelDensity") -> list[Slip]:
    """The spells in which `levels[second, signal]` differ from each other as they do not elsewhere."""

    def sound(means: Array) -> Mask:
        return density.fit(means) > gap_evidence(np.ptp(means + density.falls, axis=1))

    if (
        len(levels) < 2 * _SHORTEST_SPELL_S
        or np.ptp(levels - levels[:, :1], axis=0).max() < 2 * _SETTLED_MMHG
    ):
        return []
    gaps = ndimage.median_filter(levels - levels[:, :1], (2 * _SHORTEST_SPELL_S - 1, 1), mode="nearest")
    usual = sound(gaps)
    trusted = usual.sum() >= _SHORTEST_SPELL_S
    gaps -= np.median(gaps[usual] if trusted else gaps, axis=0)
    apart = ~sound(gaps - density.falls)
    slips = []
    for first, last in runs(np.ptp(gaps, axis=1) > _SETTLED_MMHG):
        if apart[first:last].sum() < _SHORTEST_SPELL_S:
            continue
        first, last = max(0, first - 1), min(len(gaps), last + 1)
        scores, offsets = [], []
        for row in range(levels.shape[1]):
            others = np.delete(gaps[first:last], row, axis=1)
            offsets.append(gaps[first:last, row] - np.median(others, axis=1))
            body = np.delete(levels, row, axis=1).mean(axis=1)
            disagreement = np.mean(np.ptp(others, axis=1) ** 2) / (2 * _SETTLED_MMHG**2)
            scores.append(_steadiness(seconds, body, np.abs(offsets[-1]), first) - disagreement)
        chance = special.softmax(scores)
        row = int(chance.argmax())
        slips.append(Slip(first, last, row, float(chance[row]) * bool(trusted), offsets[row]))
    return slips


def _steadiness(seconds: Array, body: Array, offsets: Array, first: int) -> float:
    """The log density of the moves of the true level `body` as the `offsets` from `first` come and go."""
    full = first + np.flatnonzero(offsets >= 0.9 * np.median(offsets[offsets >= offsets.max() / 2]))
    score, last, reach = 0.0, first + len(offsets) - 1, np.arange(_MAYER_WAVE_S)
    for outer, inner in ((first - reach, full[:_MAYER_WAVE_S]), (last + reach, full[::-1][:_MAYER_WAVE_S])):
        if 0 < outer[0] < len(body) - 1:
            outer = outer[(outer >= 0) & (outer < len(body))]
            wandered = 1 + abs(seconds[inner[0]] - seconds[outer[0]]) + (len(inner) + len(outer)) / 3
            moved = (body[inner].mean() - body[outer].mean()) / _LEVEL_WANDER_MMHG
            score -= 2.5 * np.log1p(moved**2 / wandered / 4)  # Student, 4 degrees
    return score


def level_steps(starts: Array, level: Array) -> list[tuple[int, float]]:
    """Each second at which `level` steps from one plateau to another, and by how many mmHg.

    A reflex or a drug takes longer, and a strain does not hold its level.
    """
    span = 2 * _PLATEAU_S + _STEP_S
    if len(level) < span or np.ptp(level) < _SUDDEN_LEVEL_MMHG:
        return []
    spans = sliding_window_view(level, span)
    before, after = spans[:, :_PLATEAU_S], spans[:, -_PLATEAU_S:]
    steps = after.mean(axis=1) - before.mean(axis=1)
    flat = np.abs(steps) > np.maximum(
        _SUDDEN_LEVEL_MMHG, _FLATNESS * np.maximum(before.std(axis=1), after.std(axis=1))
    )
    lengths = starts[span - 1 :] - starts[: len(steps)]
    found = [(a + b) // 2 for a, b in runs(flat & (lengths <= 1.2 * lengths.min()))]
    return [(at + span // 2, float(steps[at])) for at in found]
