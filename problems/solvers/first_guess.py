"""Which samples will sit on a box or be outliers, guessed by FFT for less than a factorisation costs.

With level weights the Hessian P is circulant but for its ends. A few steps of the alternating direction
method of multipliers (ADMM) on that circulant then find nearly all the active limits:

    x = (P + rho)^-1 (q + rho (clipped - dual)),    clipped = clip(x + dual),    dual += x - clipped.

A signal with a Huber loss is split off in the same way, with the loss's proximal map in place of the clip.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cbp_opt.checks import Array
from cbp_opt.problems.convolution import ConvolutionModel
from cbp_opt.problems.form import Form
from cbp_opt.problems.squares import Squares

# A Huber loss takes many more steps, which pay as far as they spare factorisations of wide bands.
_STEPS, _ROBUST_STEPS, _MOST_STEPS = 6, 20, 150
_HUBER_STIFFNESS = 0.3
_RELAXATION = 1.7
_FEWEST_SAMPLES = 2000


def first_guess(form: Form) -> dict[str, Array]:
    """Rough multipliers of Huber losses and of boxes; none if the problem is not nearly circulant."""
    model, grid, energy = form.model, form.model.grid, form.scales.energy
    if not isinstance(model, ConvolutionModel) or grid.future or form.offsets:
        return {}
    boxes = {key: limit for key, limit in form.limits.items() if len(limit.taps) == 1 and not limit.on}
    mean = next((own[0] for own in form.averages.values()), None)
    robust = {
        f"{label}.{term.on}": term for label, terms in form.squares.items() for term in terms if term.huber
    }
    if not (boxes or robust) or grid.length < _FEWEST_SAMPLES or form.modes or form.absolutes:
        return {}
    if (form.free_scale and mean is None) or any(
        np.ptp(fit.weights[grid.history :]) for fit in form.fits if not fit.huber
    ):
        return {}

    size = grid.size if grid.periodic else fft.next_fast_len(grid.size + grid.history + 16, real=True)
    hessian, linear = _circulant(form, model, size)
    rho = np.sqrt(np.exp(np.log(hessian).mean()) * hessian[0])
    rho *= bool(boxes)
    shifted = x = fft.irfft(linear / hessian, size)  # x + dual
    signals = {key: _Robust(form, model, term, x) for key, term in robust.items()}
    for each in signals.values():
        hessian -= (1 - _HUBER_STIFFNESS) * np.abs(each.gains) ** 2
        linear -= each.gains.conj() * fft.rfft(each.target)
    free, gain = linear / (hessian + rho), rho / (hessian + rho)
    inverse = _HUBER_STIFFNESS / (hessian + rho)
    bounds = np.array([[-np.inf], [np.inf]], np.float32).repeat(size, axis=1)
    for limit in boxes.values():
        side = bounds[int(limit.sign > 0), : grid.size]
        (np.fmin if limit.sign > 0 else np.fmax)(side, limit.bound.astype(np.float32), out=side)

    scale, imbalance = 1 / form.scales.magnitude, 0.0
    for _ in range(min(_ROBUST_STEPS + model.basis.width // 2, _MOST_STEPS) if signals else _STEPS):
        if mean is not None and form.free_scale:
            # The limits' multipliers draw the scale away from the mean, and the mean term draws x after it.
            scale = float(mean.row @ x[: grid.size] + imbalance) / mean.level
            free[0] = (linear[0] + imbalance * mean.row.sum() / energy) / (hessian[0] + rho)
        clipped = np.minimum(np.maximum(shifted, scale * bounds[0]), scale * bounds[1])
        dual = shifted - clipped
        if mean is not None and form.free_scale:
            imbalance += (float(rho * energy * (dual @ clipped) / (scale * mean.level)) - imbalance) / 2
        spectrum = free + gain * fft.rfft(clipped - dual)
        if signals:
            spectrum += inverse * sum(each.pull() for each in signals.values())
        for each in signals.values():
            each.follow(spectrum)
        x = fft.irfft(spectrum, size)
        shifted = shifted + _RELAXATION * (x - clipped)
    dual[: grid.history] = 0.0  # the padding is no guide there
    return {key: each.multipliers(robust[key]) for key, each in signals.items()} | {
        key: np.maximum(limit.sign * dual[: grid.size], 0.0)
        * (limit.bound.astype(np.float32) == bounds[int(limit.sign > 0), : grid.size])
        for key, limit in boxes.items()
    }


class _Robust:
    """A signal with a Huber loss, scaled as in `_circulant`. Its gaps and its padding cost nothing."""

    def __init__(self, form: Form, model: ConvolutionModel, term: Squares, x: NDArray[np.float32]) -> None:
        root, self.gains = _gains(form, model, term, len(x))
        self.target = _padded(form, term, root, len(x))
        shares = np.pad(term.weights / term.weights.max(), (0, len(x) - model.grid.size)).astype(np.float32)
        self._yield = shares / (shares + _HUBER_STIFFNESS)
        self._cap = shares * float(root * (term.huber or 0) / form.scales.magnitude / _HUBER_STIFFNESS)
        self._shifted = fft.irfft(self.gains * fft.rfft(x), len(x))

    def pull(self) -> NDArray[np.complex64]:
        self._dual = np.minimum(
            np.maximum(self._yield * (self._shifted - self.target), -self._cap), self._cap
        )
        return np.asarray(self.gains.conj() * fft.rfft(self._shifted - 2 * self._dual))

    def follow(self, spectrum: NDArray[np.complex64]) -> None:
        output = fft.irfft(self.gains * spectrum, len(self.target))
        self._shifted += _RELAXATION * (output - self._shifted + self._dual)

    def multipliers(self, term: Squares) -> Array:
        outliers = np.sign(self._dual) * (np.abs(self._dual) >= self._cap)
        return np.asarray(2 * (term.huber or 0) * term.weights * outliers[: len(term.weights)])


def _circulant(
    form: Form, model: ConvolutionModel, size: int
) -> tuple[NDArray[np.float32], NDArray[np.complex64]]:
    """The spectra of P and q with every loss a square, scaled to about 1 so that single precision will do."""
    hessian, linear = np.full(size // 2 + 1, 1e-6, np.float32), np.zeros(size // 2 + 1, np.complex64)
    for term in (term for terms in form.squares.values() for term in terms):
        if term.signal or term.weights[-model.grid.length // 2] > 1e-6 * form.scales.energy:
            root, gains = _gains(form, model, term, size)
            hessian += gains.real**2 + gains.imag**2
            if term.signal:
                linear += gains.conj() * fft.rfft(_padded(form, term, root, size))
    return hessian, linear


def _gains(
    form: Form, model: ConvolutionModel, term: Squares, size: int
) -> tuple[float, NDArray[np.complex64]]:
    """The root of a term's level weight, and the spectrum of its filter of the input times that."""
    weight = term.weights.max() if term.signal else term.weights[-model.grid.length // 2]
    root = float(weight / form.scales.energy) ** 0.5
    taps = np.convolve(term.taps, model.responses[model.labels[term.on]]) if term.on else term.taps
    return root, fft.rfft((root * taps).astype(np.float32), size)


def _padded(form: Form, term: Squares, root: float, size: int) -> NDArray[np.float32]:
    grid = form.model.grid
    signal = np.asarray(term.target)[grid.history :] * (root / form.scales.magnitude)
    return np.pad(signal.astype(np.float32), (grid.history, size - grid.size), mode="edge")
