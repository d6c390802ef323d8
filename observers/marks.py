"""Which estimates are too doubtful to give.

A doubt is the deviation of an estimate's error from anything but the usual noise: an unknown past or future,
a missing sample, or a jump between two samples. An estimate is NaN unless its doubt is small beside its
spread or beside its usual error.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cbp_opt.checks import Array, Mask
from cbp_opt.observers.recursion import convolve
from cbp_opt.observers.runtime import Runtime
from cbp_opt.observers.signals import Recent

JUMP, JUMP_SAMPLES, SMALLEST_JUMP = 30.0, 15, 1e-3

_JUDGED, _RENEWED = 256, 16  # the limits come from so many rows, and hold for so many
_HALF_LIFE = 1000  # of a limit, once the estimates have come to rest


class Doubts:
    """Carries the errors of samples through a filter's taps, and marks the estimates that they spoil."""

    def __init__(self, runtime: Runtime, rows: int) -> None:
        self._runtime, self._past = runtime, Recent(np.zeros((rows, 0)), _JUDGED + _RENEWED)
        self._first, self._errors = 0, np.zeros((len(runtime.filter.leads), 0))  # from that sample on
        self._limits, self._judged = np.zeros(runtime.filter.estimates), 0

    def add(self, start: int, errors: Array) -> None:
        """Those of the samples from `start` on."""
        self._first = self._first if self._errors.size else start
        between = np.zeros((len(errors), start - self._first - self._errors.shape[1]))
        self._errors = np.hstack([self._errors, between, errors])

    def mark(self, rows: Array, newest: int) -> None:
        """In place. The first column took the sample `newest` last."""
        if not self._errors.size:
            self._past.add(rows)
            return
        taps, count, E = self._runtime.sensitivities, rows.shape[1], self._runtime.filter.estimates
        spent = (oldest := newest + 1 - taps.shape[2]) - self._first
        errors = np.pad(self._errors[:, max(0, spent) :], ((0, 0), (max(0, -spent), 0)))
        window = np.pad(errors, ((0, 0), (0, max(0, taps.shape[2] - 1 + count - errors.shape[1]))))
        doubts = np.zeros_like(rows)
        doubts[: len(taps)] = convolve(taps[: len(rows)], window[:, : taps.shape[2] - 1 + count])
        doubts[doubts < 1e-13 * doubts.max(axis=1, keepdims=True, initial=0)] = 0  # the rounding of the FFT
        self._first, self._errors = oldest + count, errors[:, count : None if errors[:, count:].any() else 0]

        past = self._past.get(_JUDGED + _RENEWED)
        trusted = np.where(doubts > 0.1 * np.abs(rows), np.nan, rows)
        self._past.add(trusted)
        trusted, doubtful = np.hstack([past, trusted]), (doubts[:E] > 0) & np.isfinite(rows[:E])
        blocks = np.unique((newest + np.flatnonzero(doubtful.any(axis=0))) // _RENEWED)
        for start in blocks * _RENEWED - newest:
            stop, block = max(0, past.shape[1] + start), slice(max(0, start), start + _RENEWED)
            limits = self._runtime.limits(trusted[:, max(0, stop - _JUDGED) : stop], bound=True)
            faded = self._limits * 0.5 ** (abs(newest + start - self._judged) / _HALF_LIFE)
            self._limits, self._judged = np.maximum(limits, faded), newest + start
            rows[:E, block][doubts[:E, block] > self._limits[:, None]] = np.nan


class Reach:
    """Marks the outputs of a filter that lie between two `lags` after some samples."""

    def __init__(self, lags: Callable[[], tuple[int, int]], *times: int) -> None:
        self._lags, self._times = lags, np.array(times, int)

    def add(self, start: int, marked: Array | Mask) -> None:
        """The samples from `start` on at which any row is nonzero."""
        self._times = np.union1d(self._times, start + np.nonzero(marked)[1])

    def mark(self, rows: Array, newest: int) -> None:
        if len(self._times):
            (first, last), now = self._lags(), newest + np.arange(rows.shape[1])
            self._times = times = self._times[self._times >= newest - last]
            reached = np.searchsorted(times, now - first, "right") > np.searchsorted(times, now - last)
            rows[:, reached] = np.nan


class Jumps:
    """Finds where a known input bends far more than it did: the samples do not say when it jumped."""

    def __init__(self, inputs: int) -> None:
        self._recent, self._sizes = np.full((inputs, JUMP_SAMPLES + 2), np.nan), np.zeros((inputs, 1))

    def find(self, known: Array) -> Array:
        """The size of the bend at each jump, and zero elsewhere."""
        joined = np.hstack([self._recent, known])
        sizes = np.maximum.accumulate(np.hstack([self._sizes, np.abs(known)]), axis=1)
        self._recent, self._sizes = joined[:, -JUMP_SAMPLES - 2 :], sizes[:, -1:]
        bends, found = np.abs(np.diff(joined, 2)), np.zeros_like(known)
        rows, times = np.nonzero(bends[:, JUMP_SAMPLES:] > SMALLEST_JUMP * sizes[:, 1:])
        if len(times):
            near = sliding_window_view(bends, JUMP_SAMPLES + 1, axis=1)[rows, times]
            smaller, larger = JUMP * near[:, :-1] < near[:, -1:], JUMP * near[:, :-1] >= near[:, -1:]
            found[rows, times] = near[:, -1] * (smaller.sum(axis=1) > larger.sum(axis=1))
        return found
