"""Continuing the signals of channels beyond the ends of a recording, so that an observer meets no transient.

The first estimates depend on samples from before the recording, and the last on samples after it. Holding
the end values would contradict the channels and ring through the observer. Instead the missing samples are
predicted from those near the end, as a Gaussian process: one smooth input seen through the channels, plus a
share that the channels do not explain, plus white noise. At the start there may also be a free response, from
a past that was unlike the input that follows; it is taken out of the signals. The parameters maximise the
likelihood, so exact data are continued exactly, and the process says how doubtful each estimate is.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, signal

from cbp_opt.checks import Array
from cbp_opt.errors import InputError

if TYPE_CHECKING:
    from cbp_opt.channels.sampled import SampledChannel

_POINTS, _LONGEST_WINDOW, _LONGEST_PAST = (112, 160), 2**14, 2048
_FEWEST_SAMPLES, _PROBES = 8, 32
# A long response would ring on, so signals that start this flat beside what follows have been steady.
_QUIET, _QUIET_SAMPLES = 0.01, 12
_SWEEPS = 2
_LEVEL_VARIANCE = 10.0
_KAISER_BETA = 12.0
_EVIDENCE = 10.0  # the deviance that a free response must save

# What the search may choose from: the variances of the noise, of the unexplained share and of a free
# response, relative to the signal's, and a smooth input's roll-off (powers of f^2) and corner (cycles per
# window).
_GRIDS = (
    (1e-11, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0),
    (0.0, 1e-6, 1e-4, 1e-2, 1.0),
    (0.0, 1e-2, 1.0, 1e2, 1e4),
    (0.0, 1.0, 2.0, 4.0, 8.0),
    tuple(3.0 * 2 ** np.arange(9)),
)
_FIRST_GUESSES = (5, 2, 0, 2, 2), (5, 2, 3, 2, 2)

Choice = tuple[int, ...]


class Continued(NamedTuple):
    """From an end outwards the `samples`, and inwards the `free` response and the estimates' `doubts`."""

    samples: Array
    free: Array
    doubts: Array
    spread: float  # of the input
    noise: Array  # of each signal


class Continuation:
    """Predicts the samples beyond an end from the `window` samples next to it."""

    def __init__(self, channels: Sequence["SampledChannel"]) -> None:
        self._order = max(abs(int(c.delay_samples)) + sum(one.order for one in c.stages) for c in channels)
        # So few points cannot follow a response that outlasts the longest window, so it is left out.
        self._long = 12 * self._order > _LONGEST_WINDOW
        self.window = max(12 * self._order * (not self._long), 4 * _POINTS[0])
        self._period = 2 * fft.next_fast_len(2 * self.window, real=True)
        self._cycles = np.fft.rfftfreq(self._period)
        # An integrator's gain is infinite at rest, so it is read at the next frequency.
        lowest = [self._cycles[1] * np.any(np.abs(c.poles() - 1) < 1e-6) for c in channels]
        frequencies = np.maximum.outer(lowest, self._cycles) * channels[0].fs
        gains = np.array([c.frequency_response(f) for c, f in zip(channels, frequencies, strict=True)])
        if self._long:
            gains[:] = np.sqrt(np.mean(np.abs(gains) ** 2, axis=1, keepdims=True))
        self._scales = np.abs(gains[:, 1 : 48 * self._period // self.window]).max(axis=1, keepdims=True)
        self._gains, self._responses = gains / self._scales, np.zeros((len(gains), 0))
        with suppress(InputError):  # a response that does not die away has no place in the process
            tails = [taps[lead + 1 :] for taps, lead in (c.kernel() for c in channels if not self._long)]
            length = max(map(len, tails), default=0)
            if length:
                self._responses = np.array([np.pad(h, (0, length - len(h))) for h in tails]) / self._scales

    def predict(self, inward: Array, taps: Array, own: int, *, start: bool) -> Continued:
        """For signals that run `inward` from an end. `taps` (signal, lag) reach past it after lag `own`."""
        inward, scales, count = inward[:, : self.window], self._scales, taps.shape[1] - 1 - own
        levels, first = inward.mean(axis=1, keepdims=True), inward[:, :_QUIET_SAMPLES]
        signals, nothing, length = (inward - levels) / scales, inward[:, :0], inward.shape[1]
        quiet = self._long and np.all(first.std(axis=1) < _QUIET * inward.std(axis=1))
        if quiet or not count or length < _FEWEST_SAMPLES or not np.ptp(inward, axis=1).any():
            held = np.median(first, axis=1, keepdims=True) if quiet else inward[:, :1]
            return Continued(np.repeat(held, count, axis=1), nothing, np.zeros(0), 0.0, np.zeros(len(held)))
        # Every sample next to the end, and fewer farther in, keeps the cost the same at any rate.
        steps = np.arange(min(length, np.clip(2 * self._order, *_POINTS)))
        points = steps + np.rint((length - len(steps)) * (steps / steps[-1]) ** 3).astype(int)
        size, gains = np.abs(signals).max(), self._gains if start else self._gains.conj()
        data, lags, same = signals[:, points].ravel() / size, points[:, None] - points, np.eye(len(gains))
        cross = gains[:, None] * gains.conj() * (same[..., None] if self._long else 1)
        responses = self._responses if start and self._responses.any() else nothing
        past, padded = min(responses.shape[1], _LONGEST_PAST), np.pad(responses, ((0, 0), (0, length)))
        hankel = _with_level(sliding_window_view(padded, past, axis=1)[:, points].reshape(data.size, past))
        transients, measured = hankel @ hankel.T, self._measured_spectrum(signals)

        @cache
        def process(unexplained: float, *shape: float) -> tuple[Array, Array]:
            spectrum = (1 + (self._cycles * self.window / shape[1]) ** 2) ** -shape[0] if shape else measured
            covariance = np.fft.irfft(cross * spectrum * (1 + unexplained * same[..., None]))
            covariance /= covariance[:, :, 0].diagonal().mean()
            covariance += _LEVEL_VARIANCE * same[..., None]
            return covariance, _blocks(covariance, lags)

        @cache
        def fit(choice: Choice) -> tuple[float, Array, Array, Array]:
            noise, unexplained, free, *shape = (grid[i] for grid, i in zip(_GRIDS, choice, strict=False))
            if free and not responses.size:
                return np.inf, data, data, data
            covariance, gram = process(unexplained, *shape)
            gram = gram + free * transients if free else gram.copy()
            gram.flat[:: data.size + 1] += noise
            deviance, weights, factor = _deviance(gram, data)
            return deviance + _EVIDENCE * bool(free), weights, factor, covariance

        def cost(choice: Choice) -> float:
            return fit(choice)[0]

        smooth = _descend(cost, min(_FIRST_GUESSES, key=cost))
        best = min(smooth, _descend(cost, smooth[:3]), key=cost)
        (_, weights, factor, covariance), near = fit(best), min(count, self.window)
        beyond = _blocks(covariance, -1 - np.arange(near)[:, None] - points) @ weights
        predicted = levels + size * scales * beyond.reshape(len(gains), near)
        predicted = np.pad(predicted, ((0, 0), (0, count - near)), mode="edge")

        # An estimate's error is what the taps make of the errors of these samples and of the free response.
        variance, taps = _GRIDS[2][best[2]], taps * scales
        reach = count + responses.shape[1] * bool(variance)
        probes = np.unique(np.geomspace(1, reach, _PROBES).round().astype(int) - 1)
        variances, shared = self._of_samples(taps[:, own + 1 :], covariance, probes, points)
        free = nothing
        if variance:
            *white, level = variance * weights @ hankel
            free = size * scales * signal.fftconvolve(responses, [level + white[::-1]])[:, past - 1 :]
            felt = _with_level(_of_past(taps, own, responses, probes)[:, :past])
            variances, shared = variances + variance * np.sum(felt**2, 1), shared - variance * felt @ hankel.T
        variances = np.abs(variances - np.sum(linalg.solve_triangular(factor, shared.T, lower=True) ** 2, 0))
        unit = size * np.sqrt(data @ weights / data.size)
        doubts = unit * np.sqrt(np.maximum.accumulate(variances[::-1])[::-1])
        rest = (inward - np.pad(free, ((0, 0), (0, length)))[:, :length]) / scales
        noise = unit * np.sqrt(_GRIDS[0][best[0]]) * scales[:, 0]
        doubts = np.repeat(doubts, np.diff(probes, append=reach))
        return Continued(predicted, free, doubts, float(rest[:, length // 3 :].std(axis=1).mean()), noise)

    def _of_samples(
        self, taps: Array, covariance: Array, probes: np.ndarray, points: np.ndarray
    ) -> tuple[Array, Array]:
        """The variance of what the samples beyond add to some estimates, and its covariance with the data."""
        # The process repeats after a period, so the remote past is wrapped where that is far from the data.
        window, period, steps = self.window, self._period, np.arange(taps.shape[1])
        places = period - 1 - np.where(steps < window, steps, window + (steps - window) % window)
        weights = np.array([[np.bincount(places[: len(w[k:])], w[k:], period) for w in taps] for k in probes])
        shared = np.fft.irfft(np.einsum("stf,ktf->ksf", np.fft.rfft(covariance), np.fft.rfft(weights)))
        return np.sum(weights * shared, axis=(1, 2)), shared[..., points].reshape(len(probes), -1)

    def _measured_spectrum(self, signals: Array) -> Array:
        """The input's spectrum as the window shows it: what lets a band-limited input be continued far."""
        taper = np.kaiser(signals.shape[1], _KAISER_BETA)
        power = (np.abs(np.fft.rfft(signals * taper, self._period)) ** 2).sum(axis=0)
        return power / ((np.abs(self._gains) ** 2).sum(axis=0) + 1e-6) + 1e-300


def _with_level(columns: Array) -> Array:
    """The past input is white noise about a level, so it has a source for each sample and one for all."""
    return np.column_stack([columns, columns.sum(axis=1)])


def _of_past(taps: Array, own: int, responses: Array, probes: Array) -> Array:
    """From each past input to some estimates, through the signals from the start on."""
    size = fft.next_fast_len(2 * responses.shape[1], real=True)
    lags = own + probes[:, None] - np.arange(responses.shape[1])
    weights = np.where((lags >= 0) & (lags < taps.shape[1]), taps[:, lags.clip(0, taps.shape[1] - 1)], 0)
    spectra = fft.rfft(weights, size).conj() * fft.rfft(responses, size)[:, None]
    return fft.irfft(spectra.sum(axis=0), size)


def _descend(cost: Callable[[Choice], float], best: Choice) -> Choice:
    """Step along one grid at a time for as long as the cost falls."""
    for axis in list(range(len(best))) * _SWEEPS:
        for step in (-1, 1):
            while 0 <= best[axis] + step < len(_GRIDS[axis]):
                neighbour = (*best[:axis], best[axis] + step, *best[axis + 1 :])
                if not cost(neighbour) < cost(best):
                    break
                best = neighbour
    return best


def _blocks(covariance: Array, lags: np.ndarray) -> Array:
    """The covariance matrix between samples `lags` apart, one block per pair of signals."""
    return np.block([[pair[lags] for pair in row] for row in covariance])


def _deviance(gram: Array, data: Array) -> tuple[float, Array, Array]:
    """Minus twice the log-likelihood at the best overall scale, gram^-1 data, and gram's lower factor."""
    try:
        factor = linalg.cho_factor(gram.T, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return np.inf, np.zeros(len(data)), gram
    weights = linalg.cho_solve(factor, data, check_finite=False)
    return len(data) * np.log(data @ weights) + 2 * np.log(np.diag(factor[0])).sum(), weights, factor[0]
