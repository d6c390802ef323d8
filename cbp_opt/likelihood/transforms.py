"""Fourier transforms of records that drift, start in mid-motion or have gaps.

A window would hide a blow near the start of a record, and no window would leak the record's level into every
frequency. So each record is continued at both ends by its own autoregression, which then fades.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, linalg, ndimage

from cbp_opt.checks import Array, ComplexArray, Mask

_ORDER, _FILLING_ORDER = 80, 16
_LEARNT_FROM = 4096  # samples at each end
_CONTINUED = 0.2  # of the length, at each end
_SLOW_CYCLES = 20  # per record
_BY_CHANCE = 0.4  # the share of a steady power that a window may leave
# The share of the leakage's decibels that is removed, by length. The rest stands for the error that smoothing
# makes at the ends, which in a short record is slight beside the noise.
_LENGTHS, _REMOVED = (300, 1200), (1.0, 0.6)
_TREND, _TREND_FALL = 0.3, 4
_OVERLAP = 0.3  # of the shortest signal
_FILLINGS = 6
_LONG_GAP, _FAR_APART = 16, 3  # samples
_FEWEST_SPACED = 8


@dataclass(frozen=True, eq=False)
class Transforms:
    """A row per signal at `frequencies`, in cycles per sample and without 0. White noise has its variance.

    A signal that is sampled more slowly has a `stride`, and is known at its first `counts` frequencies only.
    Its `completed` samples have no mean and no gaps, and the `detrended` ones may lack a cubic too.
    `shares` are the fractions of samples present, long gaps apart. A frequency counts as `weight` of one.
    """

    frequencies: Array
    values: ComplexArray
    completed: list[Array]
    detrended: list[Array]
    strides: list[int]
    starts: list[int]
    counts: list[int]
    shares: Array
    weight: float
    size: int
    periodic: bool

    @classmethod
    def of(cls, signals: Array, periodic: bool) -> "Transforms":
        shares = np.array([*map(share_present, ~np.isnan(signals))])
        signals = np.array([*map(_evenly_spaced, signals, shares)])
        length, present = signals.shape[1], [np.flatnonzero(~np.isnan(row)) for row in signals]
        strides = [1 if len(at) == length else max(1, int(np.gcd.reduce(np.diff(at)))) for at in present]
        common = math.lcm(*strides)
        periodic = periodic and length % common == 0
        padded = math.ceil((1 + 2 * _CONTINUED) * length / common) + 2
        size = length if periodic else common * fft.next_fast_len(padded, real=True)
        frequencies = np.arange(1.0, (size + 1) // 2) / size
        values = np.zeros((len(signals), len(frequencies)), complex)
        starts = [int(at[0]) % s if periodic else int(at[0]) for at, s in zip(present, strides, strict=True)]
        completed, detrended, counts = [], [], []
        for row, at, stride, start, out in zip(signals, present, strides, starts, values, strict=True):
            samples = _completed(row[start : None if periodic else at[-1] + 1 : stride])
            detrended.append(rest := _without_trend(samples))
            transform = fft.rfft(samples) if periodic else _continued_transform(rest, size // stride)
            count = (size // stride - 1) // 2
            out[:count] = transform[1 : count + 1] * np.sqrt(stride / len(samples))
            out *= _delay(frequencies, start)
            completed.append(samples)
            counts.append(count)
        weight = float(np.mean([len(at) * s for at, s in zip(present, strides, strict=True)])) / size
        rows = completed, detrended, strides, starts, counts, shares
        return cls(frequencies, values, *rows, weight, size, periodic)

    def without_leakage(self) -> ComplexArray:
        """`values`, but drawn down towards the windowed ones at the lowest frequencies.

        There the fades spread a slow wave further than a window does. A blow near an end has a wider band.
        """
        count, kernel = round(_SLOW_CYCLES / self.weight), np.hanning(7)
        if self.periodic or count <= len(kernel) or len(self.frequencies) <= len(kernel):
            return self.values
        whole, windowed = (
            ndimage.convolve1d(np.abs(each[:, :count]) ** 2, kernel) for each in (self.values, self.windowed)
        )
        shares, values = np.max(windowed / (whole + 1e-300), axis=0), self.values.copy()
        removed = np.interp(self.weight * self.size, _LENGTHS, _REMOVED)
        values[:, :count] *= np.where(shares < _BY_CHANCE, shares, 1) ** (removed / 2)
        return values

    def trends(self) -> ComplexArray:
        """Those of the cubics that `values` lack, kept to the first few cycles of the record.

        An input that is little but a trend would otherwise seem not to move at all.
        """
        values = np.zeros_like(self.values)
        for out, row, rest, stride, start, count in zip(
            values, self.completed, self.detrended, self.strides, self.starts, self.counts, strict=True
        ):
            if not self.periodic and (trend := row - rest).any():
                cycles = self.frequencies[:count] * stride * len(row)
                out[:count] = fft.rfft(trend, self.size // stride)[1 : count + 1] / (1 + cycles**_TREND_FALL)
                out *= _delay(self.frequencies, start) * np.sqrt(stride / len(row))
        return values

    @cached_property
    def windowed(self) -> ComplexArray:
        return self.within((0, 1))

    @property
    def lengths(self) -> Array:
        """The samples of the record that each signal reaches over."""
        return np.asarray(np.multiply(self.strides, [*map(len, self.completed)]))

    @cached_property
    def spans(self) -> Array:
        """The first sample and the end of each signal's window. They are the same if they overlap enough."""
        stops = self.starts + self.lengths
        own, shared = np.column_stack([self.starts, stops]), [max(self.starts), stops.min()]
        return (
            np.tile(shared, (len(own), 1)) if shared[1] - shared[0] > _OVERLAP * self.lengths.min() else own
        )

    def within(self, part: tuple[float, float]) -> ComplexArray:
        """Under one smooth window over `part` of the record, which keeps the relation between the signals."""
        if self.periodic:
            return self.values
        values, spans = np.zeros_like(self.values), self.spans[:, :1] + np.diff(self.spans) * part
        for out, row, stride, start, count, (first, last) in zip(
            values, self.detrended, self.strides, self.starts, self.counts, spans, strict=True
        ):
            place = (start + stride * np.arange(len(row)) - first + 0.5) / max(1, last - first)
            window = np.sin(np.pi * place.clip(0, 1)) ** 2
            out[:count] = fft.rfft(row * window, self.size // stride)[1 : count + 1]
            out *= _delay(self.frequencies, start) * np.sqrt(stride / (window @ window + 1e-300))
        return values


def share_present(present: Mask) -> float:
    """The fraction of the samples, long gaps apart."""
    if present.all() or not len(steps := np.diff(np.flatnonzero(present))):
        return 1.0
    return float(1 / steps[steps <= _LONG_GAP * np.median(steps)].mean())


def _evenly_spaced(samples: Array, share: float) -> Array:
    """Samples that are far apart at uneven times, each moved along their slope to an even grid.

    An autoregression on the record's own grid could not bridge them, and would lose their noise.
    """
    if len(at := np.flatnonzero(~np.isnan(samples))) == len(samples):
        return samples
    if np.median(steps := np.diff(at)) < _FAR_APART * np.gcd.reduce(steps):
        return samples
    stride = round(1 / share)
    offsets = (at - at[0] + stride // 2) % stride - stride // 2
    nearest = np.argsort(np.abs(offsets), kind="stable")
    slots, first = np.unique((at - offsets)[nearest], return_index=True)
    kept, even = at[nearest[first]], np.full(len(samples) + stride, np.nan)
    if len(kept) < _FEWEST_SPACED:
        return samples
    even[slots] = samples[kept] + np.gradient(samples[kept]) / np.gradient(kept) * (slots - kept)
    return even[: len(samples)]


def _delay(frequencies: Array, samples: int) -> ComplexArray | float:
    return np.exp(-2j * np.pi * frequencies * samples) if samples else 1.0


def _autoregression(samples: Array, order: int) -> tuple[Array, float]:
    """Burg's prediction-error filter, which is always stable, and the variance of its errors."""
    taps, forward, backward = np.ones(1), samples[1:], samples[:-1]
    least = 1e-26 * (samples @ samples)
    for _ in range(min(order, len(samples) // 4)):
        if (energy := forward @ forward + backward @ backward) <= least:
            break
        reflection = -2 * (forward @ backward) / energy
        taps = np.append(taps, 0.0)
        taps = taps + reflection * taps[::-1]
        forward, backward = (forward + reflection * backward)[1:], (backward + reflection * forward)[:-1]
    return taps, float(forward @ forward) / len(forward)


def _predicted(taps: Array, samples: Array, count: int) -> Array:
    order = len(taps) - 1
    drive = np.zeros(max(count, order))
    drive[:order] = -np.convolve(samples[len(samples) - order - 1 :], taps)[order + 1 :]
    band = np.broadcast_to(taps[:, None], (order + 1, len(drive)))
    return np.asarray(linalg.blas.dtbsv(order, band, drive, lower=1))[:count]


def _without_trend(samples: Array) -> Array:
    """Less a cubic, if that is most of it. Smoothing passes a cubic, but a fade would spread its power."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(samples)), min(3, len(samples) // 8))
    rest = samples - basis @ np.linalg.solve(basis.T @ basis, samples @ basis)
    return rest if rest @ rest < _TREND * (samples @ samples) else samples


def _continued_transform(samples: Array, size: int) -> ComplexArray:
    extra = min((size - len(samples)) // 2, len(samples))
    last, _ = _autoregression(samples[-_LEARNT_FROM:], _ORDER)
    first = last if len(samples) <= _LEARNT_FROM else _autoregression(samples[:_LEARNT_FROM], _ORDER)[0]
    place = np.arange(1, extra + 1) / (extra + 1)
    fade = 1 - place + np.sin(2 * np.pi * place) / (2 * np.pi)
    longer = np.zeros(size)
    longer[: len(samples)] = samples
    longer[len(samples) : len(samples) + extra] = fade * _predicted(last, samples, extra)
    longer[size - extra :] = (fade * _predicted(first, samples[::-1], extra))[::-1]
    return np.asarray(fft.rfft(longer))


def _completed(samples: Array) -> Array:
    """Without its mean, and with each gap filled by a draw from its autoregression (stochastic EM).

    The likeliest values would be smoother than the rest, and hide some of the noise.
    """
    missing = np.flatnonzero(np.isnan(samples))
    if not len(missing):
        return samples - samples.mean()
    samples, present = samples - np.nanmean(samples), np.flatnonzero(~np.isnan(samples))
    samples[missing] = np.interp(missing, present, samples[present])
    rng = np.random.default_rng(0)
    for _ in range(_FILLINGS):
        taps, variance = _autoregression(samples, _FILLING_ORDER)
        order = len(taps) - 1
        longer = np.concatenate(
            [_predicted(taps, samples[::-1], order)[::-1], samples, _predicted(taps, samples, order)]
        )
        kernel = np.append(np.correlate(taps, taps, "full")[order:], 0.0)
        band = np.zeros((min(order + 1, len(missing)), len(missing)))
        for k, diagonal in enumerate(band):
            diagonal[: len(missing) - k] = kernel[
                np.minimum(missing[k:] - missing[: len(missing) - k], order + 1)
            ]
        band[0] *= 1 + 1e-12
        errors = np.convolve(longer, taps, "valid")
        errors -= np.sqrt(variance) * rng.standard_normal(len(errors))
        samples[missing] -= linalg.solveh_banded(
            band, np.correlate(errors, taps, "valid")[missing], lower=True
        )
    return samples
