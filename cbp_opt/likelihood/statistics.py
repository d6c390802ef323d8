"""What the fitted spectra say about weights, bands and smoothers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from cbp_opt.checks import Array, ComplexArray
from cbp_opt.likelihood.whittle import Spectrum

Numbers = Sequence[float] | Array

_STEPS_PER_DECADE = 8
_BANDS = 48
_NARROW = 30.0  # the height of a peak over the mean power
# A sharper resonance would trust a rhythm to stay as it was.
_DAMPING = (0.3, 30.0)


@dataclass(frozen=True, eq=False)
class Statistics:
    """The noise of each signal and the spectrum of each unknown input.

    Weights are those of the cost  sum of precisions[j] |error of signal j|^2 + sum of w[i] |D^order input i|,
    where D takes differences and the last norm is squared or absolute.

    Attributes:
        fs: The sampling rate in hertz.
        noise: The deviation that each signal's noise would have if it were white at its level in band.
        balanced_noise: The same, as the signals are to be weighed against each other.
    """

    fs: float
    noise: Array
    balanced_noise: Array
    _models: list[Spectrum]
    _shares: Array  # of each signal's samples that are present
    # By pool of frequencies, in cycles per sample:
    _frequencies: Array
    _counts: Array
    _gains: ComplexArray
    _cross: ComplexArray
    _densities: Array
    _hidden: Array  # further noise that there may be
    _powers: Array

    def input_power(self, frequencies: Array) -> Array:
        """Each input's power per sample at `frequencies` in hertz."""
        cycles = np.maximum(np.abs(frequencies) / self.fs, self._frequencies[0])
        return np.array([model.input(cycles) for model in self._models])

    @property
    def white_powers(self) -> Array:
        """For each input, the power of white noise that covers its spectrum, tones apart."""
        variances = self._counts @ self._powers / self._counts.sum()
        return np.asarray(np.clip(_NARROW * variances, self._powers[0], self._powers.max(axis=0)))

    def weights(self, order: int, precisions: Numbers) -> Array:
        """The weight on each input's squared differences with the least expected error of that input.

        The weight that is likeliest would be right only for an input whose differences are white.
        """
        roughness, (normal, matched) = self._roughness(order), self._normal(precisions)
        best, count = self._posterior[0], len(self._models)
        weights = np.zeros(count)
        for k in [*range(count)] * (1 if count == 1 else 3):
            weights[k] = 0
            inverse = _inverse(normal + roughness[:, None, None] * np.diag(weights))
            rough, load = np.einsum("fi,fij->fj", inverse[:, k], matched), roughness * inverse[:, k, k].real
            own, shared = self._product(rough, rough), self._product(rough, best[:, k])
            seen = load[self._gains[..., k].any(axis=1)]  # a slow sensor shows only the lower frequencies
            lowest = np.log10(1e-4 / np.quantile(seen if seen.size else load, 0.98))
            highest = np.log10(10 / load.min())
            tried = 10 ** np.arange(lowest, highest, max(1 / _STEPS_PER_DECADE, (highest - lowest) / 400))
            kept = 1 / (1 + tried[:, None] * load)
            # The error less a constant, as a sum of squares so that a small one is not lost in rounding.
            risks = (kept - shared / (own + 1e-300)) ** 2 @ (own * self._counts)
            weights[k] = tried[np.argmin(risks)]
        return weights

    def absolute_weights(self, order: int, precisions: Numbers) -> Array:
        """The weight on each input's absolute differences."""
        scale = float(np.mean(np.asarray(precisions) * self.noise**2))
        return np.asarray(2 * np.sqrt(2 * scale * self.weights(order, precisions)))

    def draw(self, length: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Random inputs and noise with the spectra that were found, as rows of one cycle of `length`."""
        best, spread = self._posterior
        inputs = np.einsum("fki,fij,fkj->fk", best, self._cross, best.conj()).real + spread
        noises = (self._densities + self._hidden) * self._shares
        cycles = np.fft.rfftfreq(length)
        powers = np.array([np.interp(cycles, self._frequencies, row) for row in (*inputs.T, *noises.T)])
        white = np.fft.rfft(rng.standard_normal((len(powers), length)))
        rows = np.fft.irfft(np.sqrt(np.maximum(powers, 0)) * white, length)
        return rows[: len(self._models)], rows[len(self._models) :]

    def autoregression(
        self, index: int = 0, free_level: bool = True
    ) -> tuple[tuple[complex, ...], float, float]:
        """An input as white noise through one resonance, plus white noise: the poles and the two deviations.

        A free level adds a pole at 1. The fit is by Whittle's likelihood, to the spectra that were found: in
        the periodogram, noise that is not quite white would pass for a huge white input. Without a level the
        resonance is not overdamped, since it would then rise where the signals cannot see it.
        """
        variance = _inverse(self._normal(1 / self._densities, present=False)[0])[:, index, index].real
        power = self._powers[:, index] + variance
        edges = np.unique(np.searchsorted(self._frequencies, np.geomspace(self._frequencies[0], 0.5, _BANDS)))
        edges = edges[edges < len(power)]
        widths, angles = np.add.reduceat(self._counts, edges), 2 * np.pi * self._frequencies
        observed = np.add.reduceat(self._counts * power / variance, edges) + 1e-12
        cosines, sines, level = np.cos(angles), np.sin(angles), self._roughness(int(free_level))

        def pair(log_angle: float, log_damping: float) -> ComplexArray:
            damping = np.exp(log_damping)
            roots = np.sqrt(damping**2 - 1 + 0j) * np.array([1, -1]) - damping
            return np.asarray(np.exp(np.exp(log_angle) * roots))

        def shape(log_angle: float, log_damping: float) -> Array:
            poles = pair(log_angle, log_damping)[:, None]
            first, second = (cosines - poles.real) ** 2 + (sines - poles.imag) ** 2
            return np.asarray(1 / (first * second * level))

        def deviance(parameters: Array) -> Array:
            model = np.exp(parameters[0]) * shape(*parameters[2:]) + np.exp(parameters[1])
            ratio = observed / np.add.reduceat(self._counts * (model / variance + 1), edges)
            return np.sign(ratio - 1) * np.sqrt(2 * widths * np.maximum(ratio - 1 - np.log(ratio), 0))

        least = 1e-6 * variance.min()
        excess = self._counts * self._powers[:, index] + least
        middle = np.log(angles[np.searchsorted(np.cumsum(excess), 0.8 * excess.sum())])
        drive = np.log(excess.sum() / (self._counts @ shape(middle, 0.0)))
        lower = [drive - 30, np.log(least), np.log(angles[0] / 2), np.log(_DAMPING[0])]
        upper = [
            drive + 30,
            np.log(excess.max()) + 10,
            np.log(2 * np.pi),
            np.log(_DAMPING[1] if free_level else 1.01),
        ]
        start = [drive, np.log(self._powers[:, index].min() + 1e4 * least), middle, 0.0]
        best = scipy.optimize.least_squares(
            deviance, np.clip(start, lower, upper), bounds=(lower, upper), ftol=1e-4, max_nfev=60
        ).x
        poles = (*pair(*best[2:]).tolist(), *[1 + 0j] * free_level)
        return poles, float(np.exp(best[0] / 2)), float(np.exp(best[1] / 2))

    def _roughness(self, order: int) -> Array:
        return np.asarray((2 * np.sin(np.pi * self._frequencies)) ** (2 * order))

    def _normal(self, precisions: Numbers, *, present: bool = True) -> tuple[ComplexArray, ComplexArray]:
        """H* P H and H* P. A precision counts for the samples that are `present` only."""
        each = np.asarray(precisions) * (self._shares if present else 1)
        matched = (self._gains.conj() * each[..., None]).transpose(0, 2, 1)
        return matched @ self._gains, matched

    def _product(self, first: ComplexArray, second: ComplexArray) -> Array:
        """The cross-spectrum of two combinations of the signals."""
        return np.asarray(np.einsum("fi,fij,fj->f", first, self._cross, second.conj()).real)

    @cached_property
    def _posterior(self) -> tuple[ComplexArray, Array]:
        """The Wiener filter (pool, input, signal), and the power of its error."""
        normal, matched = self._normal(1 / self._densities, present=False)
        inverse = _inverse(normal + np.eye(len(self._models)) / self._powers[:, None])
        return inverse @ matched, np.einsum("fii->fi", inverse).real


def _inverse(matrices: ComplexArray) -> ComplexArray:
    """Of Hermitian matrices in any units, which may be singular."""
    roots = np.sqrt(np.einsum("fii->fi", matrices).real)
    roots = np.maximum(roots, 1e-50 * roots.max(axis=0) + 1e-100)
    units = roots[:, None] * roots[..., None]
    if roots.shape[1] == 1:
        return (1 / units).astype(complex)
    return np.asarray(np.linalg.inv(matrices / units + 1e-12 * np.eye(roots.shape[1])) / units)
