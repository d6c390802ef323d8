"""Weighted squares of a filtered input: the one shape that every quadratic term takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # scipy.signal is slow to import, and this way loads on first use
from scipy import sparse

from cbp_opt.channels.base import convolution_matrix
from cbp_opt.checks import Array, Mask

UNFILTERED = np.ones(1)
HIGHEST_ORDER = 4
"""Of the differences in any term."""

_FEW_TAPS, _DIRECT_TAPS, _MANY_SAMPLES = 12, 100, 3000
_TRUSTED = 0.25  # of the upper quartile of the weights


def difference_taps(order: int) -> Array:
    return np.array([(-1.0) ** lag * math.comb(order, lag) for lag in range(order + 1)])


def wrapped(taps: Array, length: int) -> Array:
    """`taps` as they act on a cycle of `length` samples."""
    return np.bincount(np.arange(len(taps)) % length, taps).astype(float)


def _convolved(values: Array, taps: Array) -> Array:
    """The full convolution. NumPy's is quick for a few taps, and a product of blocks for a few dozen."""
    if len(taps) > _DIRECT_TAPS:
        return scipy.signal.oaconvolve(values, taps)
    if len(taps) < _FEW_TAPS or len(values) < _MANY_SAMPLES:
        return np.convolve(values, taps)
    width = len(taps) - 1
    blocks = np.zeros((len(values) // width + 2, width))
    blocks.ravel()[: len(values)] = values
    lags = np.arange(2 * width) - np.arange(width)[:, None]
    toeplitz = np.append(taps, np.zeros(2 * width))[lags]
    full = blocks @ toeplitz[:, :width]
    full[1:] += blocks[:-1] @ toeplitz[:, width:]
    return full.ravel()[: len(values) + width]


@dataclass(frozen=True)
class Grid:
    """The unknown samples: `history` earlier ones that the channels still echo, `length` recorded ones, and
    `future` later ones that a kernel which is not causal reads.

    A filter's output has one row per unknown, at the newest sample that the row reads. On a `periodic` grid
    it wraps around; otherwise its first rows read zeros from before the grid.
    """

    length: int
    history: int
    periodic: bool
    future: int = 0

    @classmethod
    def of(cls, length: int, responses: Sequence[Array], periodic: bool) -> "Grid":
        taps = max(map(len, responses))
        return cls(length, 0 if periodic else taps - 1, periodic)

    @cached_property
    def size(self) -> int:
        return self.history + self.length + self.future

    @cached_property
    def recorded(self) -> slice:
        return slice(self.history, self.history + self.length)

    def placed(self, values: Array, rows: slice | None = None) -> Array:
        """`values` on `rows`, by default the recorded ones, and zeros elsewhere."""
        placed = np.zeros(self.size)
        placed[rows or self.recorded] = values
        return placed

    def first_row(self, taps: Array) -> int:
        """The first row that reads only samples on the grid."""
        return 0 if self.periodic else min(len(taps) - 1, self.size)

    def filter(self, taps: Array, values: Array) -> Array:
        if len(taps) == 1:
            return taps[0] * values
        if self.periodic:
            taps = wrapped(taps, self.size)
        full = _convolved(values, taps)
        if self.periodic:
            full[: len(taps) - 1] += full[self.size :]
        return full[: self.size]

    def adjoint(self, taps: Array, values: Array) -> Array:
        """The transpose of `filter`."""
        return taps[0] * values if len(taps) == 1 else self.filter(taps, values[::-1])[::-1]

    def matrix(self, taps: Array) -> sparse.csr_array:
        """`filter` as a sparse matrix."""
        if self.periodic:
            return convolution_matrix(wrapped(taps, self.size), self.size, periodic=True)
        return convolution_matrix(taps, self.size)[:, len(taps) - 1 :]


@dataclass(frozen=True, eq=False)
class Squares:
    """The sum over the rows of a grid of weights * (taps * z - target)^2, where z is the variable `on`.

    With `huber`, an error beyond that size costs the square's tangent. A data fit names its `signal`.
    """

    taps: Array
    weights: Array
    target: Array | float = 0.0
    huber: float | None = None
    signal: str | None = None
    on: int = 0

    @classmethod
    def on_every_row(cls, grid: Grid, taps: Array, weights: Array | float, on: int = 0) -> "Squares":
        """Squares of taps * z on the rows that read only samples on the grid."""
        row_weights = np.full(grid.size, weights)
        row_weights[: grid.first_row(taps)] = 0.0
        return cls(taps, row_weights, on=on)

    @cached_property
    def trusted(self) -> Mask:
        """The rows whose weights are about as high as any, and so show the noise that a weight stands for."""
        if self.weights.max() == (own := self.weights[self.weights > 0]).min():
            return self.weights > 0
        return np.asarray(self.weights > _TRUSTED * np.quantile(own, 0.75))

    @cached_property
    def usual_weight(self) -> float:
        """That of the `trusted` rows. Their noise has the mean of their variances."""
        return float(1 / np.mean(1 / self.weights[self.trusted]))

    def errors(self, grid: Grid, z: Array) -> Array:
        return grid.filter(self.taps, z) - self.target

    def cost(self, errors: Array) -> float:
        inner = errors if self.huber is None else np.clip(errors, -self.huber, self.huber)
        return float(self.weights @ (inner * (2 * errors - inner)))

    def half_gradient(self, grid: Grid, z: Array) -> Array:
        return grid.adjoint(self.taps, self.weights * self.errors(grid, z))


def linear_term(grid: Grid, squares: Sequence[Squares]) -> Array:
    """The q for which the sum of `squares` is z'Pz - 2 q'z plus a constant."""
    total = np.zeros(grid.size)
    for term in squares:
        if np.any(term.target):
            total += grid.adjoint(term.taps, term.weights * term.target)
    return total
