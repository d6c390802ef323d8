"""Linear algebra for long kernels: products by FFTs, and solves by preconditioned conjugate gradients.

The preconditioner is L K L'. L is the Cholesky factor of the short filters with their true weights, plus a
diagonal in place of the long ones. K is circulant, and puts back the spectrum of the long ones. So with level
weights it is exact but for the ends, and no weight on a limit or a difference can spoil it. Where
the iterations come to cost more than bands would, those take over.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import fft

from cbp_opt.checks import Array, ComplexArray
from cbp_opt.dsp import minimum_phase
from cbp_opt.problems.errors import SolverError
from cbp_opt.problems.solvers.algebra import TOLERANCE, Factor, Hessian
from cbp_opt.problems.solvers.bands import MOST_BAND_ENTRIES, add_gram, gram_bands, operations
from cbp_opt.problems.solvers.by_taps import BandedHessian, Cholesky, Convolution
from cbp_opt.problems.squares import HIGHEST_ORDER, Grid, Squares, wrapped

_SHORT = HIGHEST_ORDER + 1
# After the first number of iterations the looser tolerance will do.
_PATIENCE, _ITERATIONS = 30, 5000
# An iteration takes as long as this many operations of a factorisation, for each point of its FFTs.
_OPERATIONS_PER_POINT = 1000

Terms = Sequence[tuple[Convolution, Array]]


class FourierHessian(Hessian):
    """`typical` is the size of a gradient, against which residuals are judged."""

    # The ends of a recording hold barely determined samples, on which conjugate gradients gain slowly.
    tolerance = 1e-6
    reach = 4 * _SHORT
    dear = True

    def __init__(self, grid: Grid, squares: Terms, rows: Sequence[Convolution], typical: float) -> None:
        self.grid, self.squares, self.rows, self.typical = grid, squares, rows, typical
        longest = min(max(len(each.taps) for each in (*(each for each, _ in squares), *rows)), grid.size)
        # The rows of the history have no weight, so what wraps around into them does no harm.
        padding = max(longest - 1 - grid.history - grid.future, 0)
        self.length = grid.size if grid.periodic else fft.next_fast_len(grid.size + padding, real=True)
        self.fits_memory = grid.size * longest <= MOST_BAND_ENTRIES / 2
        self._exact: BandedHessian | None = None
        worth = operations(grid, longest) / (_OPERATIONS_PER_POINT * self.length)
        self.iterations = (
            round(np.clip(worth, 2 * _PATIENCE, _ITERATIONS)) if self.fits_memory else _ITERATIONS
        )
        self._spectra: dict[Convolution, ComplexArray] = {}
        short = [Squares(each.taps, weights) for each, weights in squares if len(each.taps) <= _SHORT]
        width = max((len(each.taps) for each in rows if len(each.taps) <= _SHORT), default=1)
        self.bands = gram_bands(grid, short, width)

    def spectrum(self, operator: Convolution) -> ComplexArray:
        if operator not in self._spectra:
            self._spectra[operator] = self.transform(operator.taps)
        return self._spectra[operator]

    def transform(self, taps: Array) -> ComplexArray:
        return fft.rfft(
            wrapped(taps, self.length) if self.grid.periodic else taps[: self.grid.size], self.length
        )

    def product(self, short: BandedHessian, terms: Terms, w: Array) -> Array:
        spectrum, total = fft.rfft(w, self.length), np.zeros(self.length // 2 + 1, complex)
        for operator, weights in terms:
            if len(operator.taps) > _SHORT:
                output = fft.irfft(self.spectrum(operator) * spectrum, self.length)[: len(w)]
                total += self.spectrum(operator).conj() * fft.rfft(weights * output, self.length)
        return np.asarray(fft.irfft(total, self.length)[: len(w)] + short.times(w))

    def times(self, w: Array) -> Array:
        return self.product(BandedHessian(self.grid, self.bands, ()), self.squares, w)

    def workspace(self) -> Array:
        return np.empty_like(self.bands)

    def by_bands(self, weights: Sequence[Array], damping: float) -> Factor:
        self._exact = self._exact or BandedHessian.of(self.grid, self.squares, self.rows)
        return self._exact.factor(self._exact.workspace(), weights, damping)

    def factor(self, workspace: Array, weights: Sequence[Array], damping: float) -> Factor:
        if self._exact:
            return self.by_bands(weights, damping)
        rows = [*zip(self.rows, weights, strict=True)]
        np.copyto(workspace, self.bands)
        for operator, own in rows:
            if len(operator.taps) <= _SHORT:
                add_gram(workspace, self.grid, operator.taps, own)
        short = BandedHessian(self.grid, workspace, ())
        return _ConjugateGradients(
            self, short, [*self.squares, *rows], lambda: self.by_bands(weights, damping)
        )


class _ConjugateGradients(Factor):
    def __init__(
        self, hessian: FourierHessian, short: BandedHessian, terms: Terms, exact: Callable[[], Factor]
    ) -> None:
        grid, length = hessian.grid, hessian.length
        self._hessian, self._short, self._terms = hessian, short, terms
        self._exact, self._gave_up = cache(exact), False
        self._rough = 0.1 * TOLERANCE
        long, rest = np.zeros((2, length // 2 + 1))
        diagonal, seen = np.zeros((2, grid.size))
        for operator, weights in terms:
            power = np.abs(hessian.spectrum(operator)) ** 2
            if len(operator.taps) <= _SHORT:
                rest += np.median(weights[grid.recorded]) * power
                continue
            energy = np.cumsum(operator.taps**2)
            delay = int(np.argmax(energy > 0.01 * energy[-1]))
            long += weights.sum() / grid.length * power
            seen += energy[-1] * (
                np.roll(weights, -delay) if grid.periodic else np.pad(weights, (0, delay))[delay:]
            )
            diagonal += fft.irfft(
                hessian.transform(operator.taps**2).conj() * fft.rfft(weights, length), length
            )[: grid.size]
        level = np.exp(np.log(long + 1e-6 * long.max()).mean())
        bands = short.bands.copy()
        bands[:, 0] *= 1 + 1e-14
        add_gram(bands, grid, np.ones(1), level / long.mean() * np.maximum(seen, diagonal))
        self._cholesky = Cholesky(grid, bands)
        correction = (level + rest) / (long + rest + 1e-14 * long.max())
        # From rest, a causal filter after its transpose is exact at the start too.
        root = minimum_phase(correction, length) if grid.history <= _SHORT and not grid.periodic else None
        self._corrections = [correction] if root is None else [root.conj(), root]
        inside = np.flatnonzero(seen)
        self._inside = (
            np.argsort(np.arange(grid.size)[short.order])
            if grid.periodic
            else slice(inside[0], inside[-1] + 1)
        )

    def settle_for(self, error: float) -> None:
        self._rough = max(error, 0.2 * self._hessian.tolerance)

    def split(self, columns: Array) -> tuple[Array, Array]:
        sizes = np.abs(columns).max(axis=1, keepdims=True) / self._hessian.typical + 1e-300
        return columns, super().split(columns / sizes)[1] * sizes

    def forward(self, values: Array) -> Array:
        solution = None if self._gave_up else self._iterated(values)
        if solution is not None:
            return solution
        if not self._hessian.fits_memory:
            raise SolverError(
                "Conjugate gradients did not converge, since the signals barely determine the input. Add or "
                "raise Smoothness, or give initial='rest' if that holds."
            )
        self._gave_up = True
        return self._exact().backward(self._exact().forward(values))

    def _iterated(self, values: Array) -> Array | None:
        typical, solution, residual = self._hessian.typical, np.zeros(len(values)), values.copy()
        direction, size, enough = solution, 1.0, 0.5 * self._hessian.tolerance * typical
        for iteration in range(self._hessian.iterations):
            error = np.abs(residual).max()
            if not error > self._rough * typical:
                return solution
            if iteration >= _PATIENCE and np.abs(values).max() <= enough:
                return np.zeros(len(values))
            if iteration >= _PATIENCE and error <= 0.8 * enough:
                return solution
            newest = self._preconditioned(residual)
            size, last = float(residual @ newest), size
            direction = newest + size / last * direction
            product = self._hessian.product(self._short, self._terms, direction)
            length = size / (direction @ product)
            solution += length * direction
            residual -= length * product
        return None

    def _preconditioned(self, residual: Array) -> Array:
        length, half = self._hessian.length, self._cholesky.forward(residual.copy())
        for gains in self._corrections:
            inside = half[self._inside]
            half[self._inside] = fft.irfft(gains * fft.rfft(inside, length), length)[: len(inside)]
        return self._cholesky.backward(half)
