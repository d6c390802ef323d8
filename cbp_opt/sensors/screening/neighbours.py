"""The model by which screening decides: a heart repeats itself, so its other beats explain each one.

Every beat is laid on a grid from its foot, and compared with sixteen of its neighbours. That settles two
questions, each as evidence per beat, in nats:

- Is there a pulse? Ripple on an open line has upstrokes too, but they differ in size and shape, and it rises
  no faster than it falls.
- Is this beat the pulse alone? It is fitted by its most similar neighbour, which may differ in level, trend,
  size, timing and length of systole. Failing that, it may hold a second ejection that the detector missed,
  be the rest of the beat before, or lie midway between the two beside it. An unusual heart does all that.
  The slope that is still unexplained counts as evidence of an artefact.

Faults come in spells, so a two-state Markov chain joins the evidence along the beats. One odd beat must be
far odder than a run of them before a fault is likelier than an unusual heart.

The constants were set on simulated subjects and on the intensive-care lines of docs/signal-quality.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from cbp_opt.checks import Array, Mask
from cbp_opt.pulse.beats import Beats
from cbp_opt.pulse.runs import Indices, local_median, running, runs

CELLS = 32  # of the grid, in a usual beat or in a second, whichever is shorter
LEAD = 2  # cells before the foot
USUAL_BEATS = 41  # over which "usual" is a median

_OFFSETS = np.outer([1, -1], [1, 2, 3, 4, 6, 9, 13, 18]).ravel()
_ROUNDS = 3
_BATCH = 512  # beats at a time, so that memory does not grow with the recording
_TINY = 1e-300

# Thresholds: the heart.
_LONGEST_BEATS = 4  # usual beats: a longer pause is no pulse
_RIPPLE_DISTANCE = 0.16  # the share of its slope by which a symmetric wave differs from its like, if no pulse
_RIPPLE_SKEW = 0.2  # what the slope of one cycle of ripple has by chance
_PULSE_ONSET = 6.0  # nats against a pulse's starting or stopping at a given beat
_LEAST_MISFIT = 0.028  # pulse pressures per cell: any heart's beats may differ by this much
_MISFIT_SPREAD = 2.3  # and by this multiple of what is usual for the subject
_ARTEFACT_ONSET = 0.5  # nats against an artefact's starting or stopping at a given beat


@dataclass(frozen=True, eq=False)
class Grid:
    """Stretches of `samples` from their `feet` to their `stops`, in cells of `steps`; all count samples."""

    samples: Array
    feet: Array
    stops: Indices
    steps: Array

    @classmethod
    def of(cls, samples: Array, beats: Beats) -> "Grid":
        """With cells to suit the usual length of the `beats`."""
        lengths = local_median(beats.stops - beats.feet * beats.fs, USUAL_BEATS, beats.complete)
        return cls(samples, beats.feet * beats.fs, beats.stops, np.minimum(lengths, beats.fs) / CELLS)

    @property
    def longest(self) -> Array:
        """The most samples that each beat may last."""
        return _LONGEST_BEATS * CELLS * self.steps

    def cells(self, beats: slice, count: int) -> Array:
        """(beats, count): the mean of each cell. Averaging suits any rate."""
        edges = self.feet[beats, None] + 0.5 + self.steps[beats, None] * np.arange(-LEAD, count + 1 - LEAD)
        first = min(max(0, int(edges.min())), len(self.samples) - 1)
        samples = self.samples[first : max(first, int(edges.max())) + 1]
        edges -= first
        whole = edges.astype(np.intp).clip(0, len(samples) - 1)
        sums = np.cumsum(samples)[whole] + (edges - whole - 1) * samples[whole]
        return np.diff(sums) / self.steps[beats, None]

    def batches(self, wanted: Mask | None = None) -> Iterator[tuple[slice, slice]]:
        """Some of the `wanted` beats with all their neighbours, and where among those they lie."""
        reach = int(_OFFSETS.max())
        for begin, end in [(0, len(self.feet))] if wanted is None else runs(wanted):
            for start in range(begin, end, _BATCH):
                first, stop = max(0, start - reach), min(start + _BATCH, end)
                yield slice(first, stop + reach), slice(start - first, stop - first)


def pulsatile(grid: Grid, prior: Array) -> Mask:
    """Which beats are a heart's and no ripple. `prior` is other evidence for each, and may be -inf."""
    evidence = np.concatenate([_pulse_evidence(grid, beats)[own] for beats, own in grid.batches()])
    unseen = (grid.stops - grid.feet < CELLS / 2 * grid.steps) | (len(evidence) < 3)
    evidence[unseen] = 0
    return _log_odds((evidence + prior).clip(-_PULSE_ONSET / 2, _PULSE_ONSET / 2), _PULSE_ONSET, 0.0) >= 0


def _pulse_evidence(grid: Grid, beats: slice) -> Array:
    """By how alike the smoothed slopes of neighbours are, and how much faster they rise than they fall."""
    cells = grid.cells(beats, LEAD + CELLS)
    early = cells[:, : -CELLS // 6]  # an irregular rhythm varies the end of a beat
    slopes = _centred(early[:, 4:] + early[:, 3:-1] - early[:, 1:-3] - early[:, :-4])
    energy, (others, exist) = np.einsum("km,km->k", slopes, slopes), _neighbours(len(slopes))
    shared = 2 * np.einsum("km,kjm->kj", slopes, slopes[others]) / (energy[:, None] + energy[others] + _TINY)
    ranked = np.sort(np.where(exist, 1 - shared, 1), axis=1)
    # A third of the neighbours suffice: the others may be ectopic, or lie beyond the end of the pulse.
    distances = ranked[np.arange(len(ranked)), exist.sum(axis=1) // 3].clip(_TINY)
    skew = np.abs(skewness(cells[:, 2:] - cells[:, :-2]))
    return np.asarray(np.log(_RIPPLE_DISTANCE / distances) + skew - _RIPPLE_SKEW)


def skewness(rows: Array) -> Array:
    rows = _centred(rows)
    squares = rows * rows
    return np.asarray(np.mean(squares * rows, axis=1) / (squares.mean(axis=1) ** 1.5 + _TINY))


def unexplained(grid: Grid, whole: Mask, pulses: Array) -> Mask:
    """Which stretches hold an artefact. `whole` marks the complete beats, and `pulses` gives their sizes."""
    found = np.zeros(len(whole), dtype=bool)
    if np.count_nonzero(whole) < 3:
        return found
    usual, cut = local_median(pulses, USUAL_BEATS, whole) + _TINY, np.isnan(pulses)
    # A fragment is easily fitted, so it says little for itself.
    most_sound = _ARTEFACT_ONSET * ((grid.stops - grid.feet) / (CELLS * grid.steps)).clip(0, 1) ** 2

    def found_by(misfits: Array, allowed: Array | float) -> Mask:
        evidence = np.maximum(np.log(misfits / allowed + _TINY), -most_sound)
        return _log_odds(evidence, _ARTEFACT_ONSET, -_ARTEFACT_ONSET) > 0

    # Most beats are so like the one before or after as it stands that they need no fit.
    misfits = np.concatenate([_plain_misfits(grid, some, usual[some])[own] for some, own in grid.batches()])
    changed = found_by(misfits, _LEAST_MISFIT)
    for _ in range(_ROUNDS):  # a beat that is found wanting explains no other, and is not usual
        if not changed.any():
            break
        sound = whole & ~found
        for some, own in grid.batches(running(np.maximum, changed.astype(float), 2 * USUAL_BEATS + 1) > 0):
            misfits[some][own] = _misfits(grid, some, sound[some], cut[some], usual[some])[own]
        before, found = found, found_by(misfits, _allowed(misfits, sound))
        changed = found != before
    return found


def _allowed(misfits: Array, sound: Mask) -> Array:
    return np.maximum(_LEAST_MISFIT, _MISFIT_SPREAD * local_median(misfits, USUAL_BEATS, sound))


def _laid_out(grid: Grid, beats: slice, scales: Array) -> tuple[Array, Mask]:
    """The cells of each beat above its first, in units of `scales`; and which lie before the next foot."""
    lengths = ((grid.stops[beats] - grid.feet[beats]) / grid.steps[beats]).astype(np.intp) + LEAD - 1
    lengths = lengths.clip(2, _LONGEST_BEATS * CELLS)
    cells = grid.cells(beats, max(CELLS, int(lengths.max())))
    return (cells - cells[:, :1]) / scales[:, None], np.arange(cells.shape[1]) < lengths[:, None]


def _plain_misfits(grid: Grid, beats: slice, scales: Array) -> Array:
    cells, inside = _laid_out(grid, beats, scales)
    held = np.where(inside, cells, cells[np.arange(len(cells)), inside.sum(axis=1) - 1, None])
    return np.minimum(*(_roughness(held - np.roll(held, side, axis=0), inside) for side in (1, -1)))


def _misfits(grid: Grid, beats: slice, whole: Mask, cut: Mask, scales: Array) -> Array:
    """The RMS change from cell to cell that the neighbours leave unexplained, in units of `scales`."""
    cells, inside = _laid_out(grid, beats, scales)
    rows, time, lengths = np.arange(len(cells)), np.arange(cells.shape[1]) / CELLS, inside.sum(axis=1)
    ends = lengths - 1
    # To explain a longer beat, each goes on as in a pause: it runs off by a third of the pulse.
    runoff = cells[rows, ends, None] + np.expm1(time[ends, None] - time) / 3
    templates, seen = np.where(inside, cells, runoff), cells * inside
    seen -= inside * (seen.sum(axis=1) / lengths)[:, None]

    others, exist = _neighbours(len(cells))
    sums, squares = (np.cumsum(power, axis=1)[others, ends[:, None]] for power in (templates, templates**2))
    products = np.einsum("km,kjm->kj", seen, templates[others]).clip(0)
    explained = products**2 / (squares - sums**2 / lengths[:, None] + 1e-9)
    best = templates[others[rows, np.where(exist & whole[others], explained, -1).argmax(axis=1)]]
    shift = np.gradient(best, axis=1)
    basis = np.stack([inside, inside * time, inside * best, inside * shift, inside * shift * time], axis=1)
    residuals = _residuals(basis, seen[:, None])[:, 0]
    misfits = _roughness(residuals, inside)

    for k in np.flatnonzero(misfits > _allowed(misfits, whole)):
        usable, own = exist[k] & whole[others[k]], slice(lengths[k])
        if usable.any():
            usual = np.median(templates[others[k, usable]], axis=0)
            adjacent = others[k, usable & (np.abs(_OFFSETS) == 1)]
            between = [np.interp(time[own] * lengths[j] / lengths[k], time, templates[j]) for j in adjacent]
            options = [_second_ejection(basis[k, :, own], residuals[k, own], usual, cut[k]), between]
            if lengths[k - 1] + lengths[k] < 1.25 * np.median(lengths[others[k]]):
                rest = usual.take(np.arange(lengths[k]) + lengths[k - 1] - LEAD + 1, mode="clip")
                options.append([rest, np.gradient(rest)])
            for more in options:
                left = _residuals(np.vstack([basis[k, :, own], *more]), residuals[k, None, own])
                misfits[k] = min(misfits[k], _roughness(left, inside[k, own])[0])
    return misfits


def _second_ejection(basis: Array, residuals: Array, beat: Array, cut: bool) -> list[Array]:
    """`beat` at the delay that best explains the `residuals`. If they are `cut`, it may have begun before."""
    delays = np.arange(-CELLS if cut else CELLS // 4, max(len(residuals), CELLS // 2))
    copies = beat[(np.arange(len(residuals)) - delays[:, None]).clip(0, len(beat) - 1)]
    new = _residuals(basis, copies)
    best = copies[np.argmax(new @ residuals / np.sqrt(np.sum(new * new, axis=1) + 1e-6))]
    return [best, np.gradient(best)] if cut else [best]


def _residuals(basis: Array, rows: Array) -> Array:
    """`rows` less their least-squares fits by the rows of `basis`. Leading axes count separate problems."""
    normal = basis @ basis.swapaxes(-1, -2) + 1e-7 * np.eye(basis.shape[-2])
    return np.asarray(rows - np.linalg.solve(normal, basis @ rows.swapaxes(-1, -2)).swapaxes(-1, -2) @ basis)


def _roughness(residuals: Array, inside: Mask) -> Array:
    squares = np.sum((np.diff(residuals) * inside[..., 1:]) ** 2, axis=-1)
    return np.asarray(np.sqrt(squares / np.maximum(inside.sum(axis=-1), CELLS / 2)))


def _neighbours(count: int) -> tuple[Indices, Mask]:
    """(count, 16): the neighbours of each beat, and whether they exist."""
    others = np.arange(count)[:, None] + _OFFSETS
    return others.clip(0, count - 1), (others >= 0) & (others < count)


def _centred(rows: Array) -> Array:
    return np.asarray(rows - rows.mean(axis=1, keepdims=True))


def _log_odds(evidence: Array, onset: float, prior: float) -> Array:
    """For each beat, by how much the best history with it in a state beats the best without (Viterbi).

    A change of state costs `onset`, and `prior` is the evidence beyond either end.
    """

    def passed_on(values: Array) -> Array:
        def step(total: float, value: float) -> float:
            return max(-onset, min(onset, total + value))

        return np.fromiter(accumulate(values[:-1].tolist(), step, initial=prior), float, len(values))

    return evidence + passed_on(evidence) + passed_on(evidence[::-1])[::-1]
