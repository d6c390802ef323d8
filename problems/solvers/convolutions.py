"""The unknowns of a convolution model, and the choice between bands and FFTs for their Hessian."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.problems.convolution import ConvolutionModel
from cbp_opt.problems.model import Arrival
from cbp_opt.problems.solvers.algebra import Coordinates, Hessian
from cbp_opt.problems.solvers.bands import operations
from cbp_opt.problems.solvers.by_fft import FourierHessian
from cbp_opt.problems.solvers.by_taps import BandedHessian, Convolution

# Bands are exact, so they are used while they are this narrow or take this few operations to factorise.
_NARROW, _FEW_OPERATIONS = 600, 1e10


class ConvolutionCoordinates(Coordinates):
    """w is the input in the model's basis."""

    def __init__(self, model: ConvolutionModel, arrival: Arrival | None) -> None:
        self._model, self.size, self.flatness = model, model.grid.size, model.basis.flatness
        self._root = np.zeros((0, 0)) if arrival is None else arrival.root[:, : arrival.size]

    def operator(self, on: int, taps: Array) -> Convolution:
        return Convolution(self._model.grid, self._model.taps(on, taps))

    def norm(self, on: int, taps: Array) -> float:
        own = self._model.taps(on, taps)
        return float(np.sqrt(own @ own))

    def behind(self, shapes: Array) -> Array:
        return self._model.basis.divided(self._model.grid, shapes)

    def links(self, w: Array, shift: Array) -> tuple[Array, Array]:
        head, gradient = self._root.shape[1], np.zeros(self.size)
        errors = self._root @ w[:head] + shift
        gradient[:head] = errors @ self._root
        return gradient, errors

    def hessian(self, squares: Sequence[tuple[Any, Array]], rows: Sequence[Any], typical: float) -> Hessian:
        model, head = self._model, self._root.shape[1]
        grid, width = model.grid, min(model.basis.width, model.grid.size)
        key = [np.array([len(rows), head]), *(row.taps for row in rows)]
        key += [array for operator, weights in squares for array in (operator.taps, weights)]
        if width > _NARROW and operations(grid, width) > _FEW_OPERATIONS and not head:
            return model.hessians.get([typical, *key], lambda: FourierHessian(grid, squares, rows, typical))

        hessian = model.hessians.get(key, lambda: BandedHessian.of(grid, squares, rows, head))
        if not head:
            return hessian
        bands, (below, column) = hessian.bands.copy(), np.tril_indices(head)
        bands[column, below - column] += (self._root.T @ self._root)[below, column]
        return BandedHessian(grid, bands, rows)
