"""The numbers that a problem takes from its signals: the noise, the weights, and the width of a band."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from cbp_opt.checks import Array, Mask
from cbp_opt.errors import EstimateWarning, InputError
from cbp_opt.likelihood import Statistics
from cbp_opt.likelihood.fitting import FEWEST_SAMPLES
from cbp_opt.likelihood.transforms import share_present
from cbp_opt.problems.model import Model
from cbp_opt.problems.outliers import outliers
from cbp_opt.problems.squares import Squares
from cbp_opt.problems.terms import DataFit, Regulariser, Smoothness

_UNDERSTATED = 1.5
_KERNEL = 512  # samples


@dataclass(frozen=True, eq=False)
class Settings:
    """The data fits and the regularisers of a problem, by label, with every "auto" worked out on demand.

    Attributes:
        least_noise: An estimated noise counts as at least this share of its signal's deviation.
    """

    model: Model
    data_fits: Mapping[str, DataFit]
    regularisers: Mapping[str, Regulariser]
    least_noise: float = 0.0

    @cached_property
    def stated(self) -> dict[str, dict[str, Squares]]:
        """The squares of each data fit by signal, with a noise of 1 where none is stated."""
        return {label: term._squares(self.model) for label, term in self.data_fits.items()}

    @cached_property
    def noise(self) -> dict[str, dict[str, float]]:
        """What each data fit divides the errors of each signal by."""
        found = {}
        for label, term in self.data_fits.items():
            found[label] = {name: term._stated_noise(name) for name in self.model.recording.names}
            if term.noise == "auto":
                found[label] |= self._with_the_rest(self.estimated_noise)
            elif term.noise is None and term.weights is None and self._balanced and self.estimated_noise:
                found[label] |= self._with_the_rest(self._relative_noise)
        return found

    def _with_the_rest(self, noise: dict[str, float]) -> dict[str, float]:
        """A signal with too few samples to judge is taken to show the inputs as well as the others do."""
        names = self.model.recording.names
        if len(noise) in (0, len(names)):
            return noise
        units = self.model.scales(_flat(self.stated)).units[self.model.first_signal :]
        usual = np.exp(np.log([*noise.values()] / units[self._judged]).mean())
        return dict(zip(names, (usual * units).tolist(), strict=True)) | noise

    @cached_property
    def _relative_noise(self) -> dict[str, float]:
        assert self._statistics is not None
        levels = np.array([*self.estimated_noise.values()])
        levels *= self._statistics.balanced_noise / self._statistics.noise
        return dict(zip(self.estimated_noise, (levels / np.exp(np.log(levels).mean())).tolist(), strict=True))

    @cached_property
    def fits(self) -> dict[str, dict[str, Squares]]:
        def weighed(label: str, name: str, fit: Squares) -> Squares:
            ratio = self.data_fits[label]._stated_noise(name) / self.noise[label][name]
            return fit if ratio == 1 else replace(fit, weights=fit.weights * ratio**2)

        return {
            label: {name: weighed(label, name, fit) for name, fit in fits.items()}
            for label, fits in self.stated.items()
        }

    @cached_property
    def weights(self) -> dict[str, dict[int, float]]:
        """Those of each regulariser by variable, as the spectra of the signals suggest."""
        return {label: self._weights(term) for label, term in self.regularisers.items()}

    @cached_property
    def variance(self) -> float:
        """The variance that a cost of 1 stands for. It is 1 if everything was stated."""
        if self.all_stated or not self._statistics:
            return 1.0
        return float(np.mean(self._precisions[self._judged] * self._statistics.noise**2))

    @property
    def white_powers(self) -> Array:
        """For each input, the power of a white one that strays at least as far; none if unknown."""
        return self._statistics.white_powers if self._statistics else np.zeros(0)

    @property
    def weights_at_cutoff(self) -> Array:
        """What the signals say of each input at the stated cutoff, as a weight; infinite if there is none."""
        terms = (term for term in self.regularisers.values() if isinstance(term, Smoothness))
        weights = [self._halving_at(term.cutoff, 0) for term in terms if term.cutoff is not None]
        return np.asarray(np.min([np.full(len(self.model.inputs), np.inf), *weights], axis=0))

    def drawn(self, rng: np.random.Generator) -> dict[int, Array]:
        """By variable, random inputs and noise on the grid with the spectra of this recording's.

        There are none if everything was stated, or if the inputs are not taken as smooth.
        """
        smooth = all(isinstance(term, Smoothness) for term in self.regularisers.values())
        if self.all_stated or not smooth or not self._statistics:
            return {}
        model, size = self.model, self.model.grid.size
        length = size if model.grid.periodic else scipy.fft.next_fast_len(size + 64, real=True)
        inputs, noises = self._statistics.draw(length, rng)
        signals = (model.first_signal + np.flatnonzero(self._judged)).tolist()
        return dict(enumerate(inputs[:, :size])) | dict(zip(signals, noises[:, :size], strict=True))

    @property
    def all_stated(self) -> bool:
        noise = all(term.noise is not None for term in self.data_fits.values())
        return noise and not any(isinstance(term.weight, str) for term in self.regularisers.values())

    @property
    def _balanced(self) -> bool:
        """Whether signals may count by their noise, since no weight was given against a noise of 1."""
        terms = self.regularisers.values()
        chosen = bool(terms) and all(isinstance(term.weight, str) for term in terms)
        return chosen and len(self.model.recording.names) > 1

    @cached_property
    def _used(self) -> Mask:
        """(signals, samples): those that the fits trust, of the signals that have enough to judge."""
        model = self.model
        used = np.zeros((len(model.recording.names), model.grid.length), bool)
        for fit in _flat(self.stated):
            used[fit.on - model.first_signal] |= fit.trusted[model.rows(fit.on)]
        return np.asarray(used & (used.sum(axis=1) >= FEWEST_SAMPLES)[:, None])

    @cached_property
    def _judged(self) -> Mask:
        return np.asarray(self._used.any(axis=1))

    @cached_property
    def _statistics(self) -> Statistics | None:
        first, *others = self.data_fits.values()
        names = np.array(self.model.recording.names)[self._judged].tolist()
        stated = (
            first.noise.keys() >= set(names)
            if isinstance(first.noise, Mapping)
            else isinstance(first.noise, float)
        )
        noise = (
            np.array([*map(first._stated_noise, names)])
            if stated and not others and not first.weights
            else None
        )
        if not names:
            return None
        found = self.model.statistics(self._used, noise, self._outliers())
        if noise is not None and (ratios := found.noise / noise).max() > _UNDERSTATED:
            warnings.warn(
                f"{names[ratios.argmax()]!r} holds {ratios.max():.2g} times the stated noise in its band, so "
                "the weights and bands follow the signal. Leave out noise=, or give numbers as weights.",
                EstimateWarning,
                stacklevel=2,
            )
        return found

    def _outliers(self) -> Array:
        found, model = np.zeros(self._used.shape), self.model
        for fit in (fit for fit in _flat(self.stated) if fit.huber):
            row = fit.on - model.first_signal
            if len(at := np.flatnonzero(self._used[row])) > 2 * FEWEST_SAMPLES:
                kernels = _kernels(model, row)
                found[row, at] = outliers(model.signal(str(fit.signal))[at], fit.huber or 0, kernels)
        return found

    @cached_property
    def estimated_noise(self) -> dict[str, float]:
        recording = self.model.recording
        names = np.array(recording.names)[self._judged].tolist()
        levels = zip(names, self._statistics.noise if self._statistics else (), strict=True)
        return {
            name: float(max(level, self.least_noise * np.nanstd(recording[name]))) for name, level in levels
        }

    @cached_property
    def _precisions(self) -> Array:
        """The usual weight on each signal's fitted samples."""
        precisions = np.zeros(len(self.model.recording.names))
        for fit in _flat(self.fits):
            precisions[fit.on - self.model.first_signal] += fit.usual_weight
        return precisions

    @cached_property
    def _huber_precisions(self) -> Array:
        """Those of the judged signals. A Huber loss has its curvature only where the noise is within it."""
        assert self._statistics is not None
        thresholds = np.zeros(len(self._judged))
        for fit in _flat(self.fits):
            row = fit.on - self.model.first_signal
            thresholds[row] = max(thresholds[row], fit.huber or np.inf)
        within = scipy.special.erf(thresholds[self._judged] / (np.sqrt(2) * self._statistics.noise))
        return np.asarray(self._precisions[self._judged] * within)

    def _weights(self, term: Regulariser) -> dict[int, float]:
        variables = term._on(self.model)
        if isinstance(term.weight, Mapping):
            return {on: term.weight[self.model.labels[on]] for on in variables}
        if not isinstance(term.weight, str):
            return dict.fromkeys(variables, term.weight)
        if isinstance(term, Smoothness) and term.cutoff is not None:
            weights = self._halving_at(term.cutoff, term.order)
        elif not variables or self._statistics is None:
            weights = np.zeros(len(self.model.inputs))
        else:
            rule = (
                self._statistics.weights
                if isinstance(term, Smoothness)
                else self._statistics.absolute_weights
            )
            weights = rule(term.order, self._huber_precisions)
        return {on: float(weights[on]) for on in variables}

    def _halving_at(self, cutoff: float, order: int) -> Array:
        """The weights at which the roughness counts as much as what the signals say of each input alone."""
        model = self.model
        weights = np.zeros((len(model.recording.names), model.grid.length))
        for fit in _flat(self.fits):
            weights[fit.on - model.first_signal] += fit.weights[model.rows(fit.on)]
        # A slow sensor counts for its own samples only, and a long gap that all share does not count.
        fitted = np.asarray(weights.any(axis=0))
        precisions = weights.sum(axis=1) / fitted.sum() * share_present(fitted)
        gains = model.response(np.array([cutoff]))[0] * np.sqrt(precisions)[:, None]
        sizes = np.linalg.norm(gains, axis=0)
        if not sizes.all():
            raise InputError(
                f"The plant passes nothing at {cutoff:g} Hz, so no weight halves it. Give another cutoff."
            )
        shares = np.sum(np.abs(np.linalg.pinv(gains / sizes)) ** 2, axis=1)
        return np.asarray(
            sizes**2 / shares / (2 * np.sin(np.pi * cutoff / self.model.recording.fs)) ** (2 * order)
        )


def _kernels(model: Model, row: int) -> Array:
    """The impulse response from each input to one signal, as one cycle without its mean."""
    frequencies = np.arange(1.0, _KERNEL // 2 + 1) * model.recording.fs / _KERNEL
    gains = np.pad(model.response(frequencies)[:, row].T, ((0, 0), (1, 0)))
    return np.roll(np.fft.irfft(gains), _KERNEL // 4, axis=1)


def _flat(fits: Mapping[str, Mapping[str, Squares]]) -> Sequence[Squares]:
    return [fit for by_signal in fits.values() for fit in by_signal.values()]
