"""Linear algebra for states: ordered by time, the optimality conditions are banded, and have an LU factor.

Only every few samples' state is an unknown, and the others follow from it and the inputs (partial
condensing). Each block of w holds the multipliers of the equations
for its first state, that state, and the block's inputs. One block comes before them all, and its end holds
the multipliers of the arrival's rows, whose weights are thus never squared.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.problems.model import Arrival, Cache, Scales
from cbp_opt.problems.solvers.algebra import Coordinates, Factor, Hessian
from cbp_opt.problems.squares import HIGHEST_ORDER, UNFILTERED
from cbp_opt.problems.states import StateModel

# LAPACK spends more on starting a column than on one this short.
_LEAST_INPUTS = 8
_LONGEST_BLOCK = 32
_MOST_GROWTH = 10.0
_CACHED_BLOCKS = 512
_BYTES_PER_ENTRY, _MOST_BYTES = 56, 8e9

Places = NDArray[np.intp]


class StateCoordinates(Coordinates):
    """States and inputs are in their units, and the equations are scaled to the energy."""

    def __init__(self, model: StateModel, scales: Scales, arrival: Arrival | None) -> None:
        self.grid, n, m = model.grid, len(model.states), len(model.inputs)
        self._units, self.energy, self.states = scales.units, scales.energy, n
        self.length = length = _block_length(model)
        self.blocks, self.block = math.ceil(self.grid.size / length), 2 * n + length * m
        self.size = (self.blocks + 1) * self.block
        if (needed := _BYTES_PER_ENTRY * self.size * self.block) > _MOST_BYTES:
            raise InputError(
                f"{self.grid.size} samples of a plant of {n} states need about {needed / 1e9:.0f} GB. "
                "Cut the recording, use stream(), or reduce the plant's order."
            )
        self._columns = np.append(scales.units[m : m + n], np.tile(scales.units[:m], length))
        self._condensed = own = model.dynamics.condensed(length, self.blocks)
        # The equations are `onward` on the block before plus `entry` on their own, less `drift`.
        rows, equations = self.energy / self._columns[:n, None], slice(max(self.blocks - 1, 1))
        self.onward = -rows * own.onward[equations] * self._columns
        self.entry = np.zeros((len(own.entry), n, len(self._columns)))[equations]
        self.entry[:, :, :n] = self.energy * np.eye(n)
        self.entry[:, :, n : n + m] = -rows * own.entry[equations] * scales.units[:m]
        self._drift = rows[:, 0] * own.drift[: self.blocks - 1]

        arrival = arrival or Arrival(np.zeros((0, 0)), np.zeros(0), 0)
        root = arrival.root[:, : arrival.size] * self._columns[: arrival.size]
        exact, sizes = (
            np.zeros(len(root), bool) if arrival.exact is None else arrival.exact,
            np.linalg.norm(root, axis=1),
        )
        self._row_scales = self.energy / np.where(exact, sizes, np.maximum(sizes, np.sqrt(self.energy)))
        self.root, self.slack = self._row_scales[:, None] * root, ~exact * self._row_scales**2
        self.first = self.block + n
        self.arrival_rows = slice(self.first - len(root), self.first)
        # Places that stand for nothing: the rest of the first block, and the inputs beyond the grid.
        beyond = (self.blocks * length - self.grid.size) * m
        self.idle = np.append(np.arange(self.arrival_rows.start), np.arange(self.size - beyond, self.size))
        self._operators: dict[tuple[int, bytes], _Operator] = {}
        self._hessians = Cache()

    def operator(self, on: int, taps: Array) -> "_Operator":
        if (key := (on, taps.tobytes())) not in self._operators:
            maps = self._condensed.maps[on] * self._columns
            self._operators[key] = _Operator(
                self, *((maps * taps[0], UNFILTERED) if len(taps) == 1 else (maps, taps))
            )
        return self._operators[key]

    def norm(self, on: int, taps: Array) -> float:
        return float(self._units[on] * np.sqrt(taps @ taps))

    def known(self, on: int) -> Array | None:
        own = self._condensed.constants[on]
        return (
            np.broadcast_to(own, (self.blocks, self.length)).ravel()[: self.grid.size] if own.any() else None
        )

    def by_block(self, w: Array) -> Array:
        return w.reshape(-1, self.block)[1:]

    def links(self, w: Array, shift: Array) -> tuple[Array, Array]:
        gradient, n = np.zeros(self.size), self.states
        given, found = self.by_block(w), self.by_block(gradient)
        found[1:, :n] = _times(self.onward, given[:-1, n:]) + _times(self.entry, given[1:, n:]) - self._drift
        found[:-1, n:] += _times(self.onward.swapaxes(1, 2), given[1:, :n])
        found[1:, n:] += _times(self.entry.swapaxes(1, 2), given[1:, :n])
        head, multipliers = slice(self.first, self.first + self.root.shape[1]), w[self.arrival_rows]
        gradient[self.arrival_rows] = (
            self.root @ w[head] + self._row_scales * shift - self.slack * multipliers
        )
        gradient[head] += multipliers @ self.root
        gradient[self.idle] += self.energy * w[self.idle]
        return gradient, self._row_scales * multipliers

    def hessian(self, squares: Sequence[tuple[Any, Array]], rows: Sequence[Any], typical: float) -> Hessian:
        key = [
            [id(row) for row in rows],
            [id(each) for each, _ in squares],
            *(weights for _, weights in squares),
        ]
        return self._hessians.get(key, lambda: _SaddleHessian(self, squares, rows))


def _block_length(model: StateModel) -> int:
    """Blocks of about as many inputs as states cost least, but an unstable mode must not swamp one."""
    length = min(math.ceil(max(len(model.states), _LEAST_INPUTS) / max(len(model.inputs), 1)), _LONGEST_BLOCK)
    radius = np.abs(np.linalg.eigvals(model.dynamics.typical.A[0])).max(initial=0.0)
    if radius > 1.01:
        length = min(length, int(np.log(_MOST_GROWTH) / np.log(radius)))
    return max(length, HIGHEST_ORDER)


def _times(matrices: Array, rows: Array) -> Array:
    """Each of `rows` times its own matrix, or times the only one."""
    return rows @ matrices[0].T if len(matrices) == 1 else np.einsum("bij,bj->bi", matrices, rows)


@dataclass(frozen=True, eq=False)
class _Operator:
    coordinates: StateCoordinates
    maps: Array
    taps: Array

    def apply(self, w: Array) -> Array:
        own = self.coordinates
        values = _times(self.maps, own.by_block(w)[:, own.states :]).ravel()[: own.grid.size]
        return values if len(self.taps) == 1 else own.grid.filter(self.taps, values)

    def adjoint(self, values: Array) -> Array:
        own, total = self.coordinates, np.zeros(self.coordinates.size)
        values = values if len(self.taps) == 1 else own.grid.adjoint(self.taps, values)
        own.by_block(total)[:, own.states :] = _times(self.maps.swapaxes(1, 2), self.blocked(values))
        return total

    def blocked(self, values: Array) -> Array:
        own = self.coordinates
        missing = own.blocks * own.length - len(values)
        return (np.append(values, np.zeros(missing)) if missing else values).reshape(own.blocks, own.length)

    @cached_property
    def gram(self) -> tuple[Places, Places, Callable[[Array], Array]]:
        """The entries of G'WG, as places in two neighbouring blocks, and their values for weights W."""
        own, length = self.coordinates, self.coordinates.length
        rows = np.zeros((len(self.maps), length, 2 * own.block))
        for lag, tap in enumerate(self.taps):
            rows[:, lag:, own.block + own.states :] += tap * self.maps[:, : length - lag]
            rows[:, :lag, own.states : own.block] += tap * np.roll(self.maps[:, length - lag :], 1, axis=0)
        used = np.array(rows.any(axis=0), dtype=float)
        first, second = np.nonzero(used.T @ used)
        if len(rows) == 1:
            products = rows[0][:, first] * rows[0][:, second]
            return first, second, lambda weights: weights @ products
        # The products of every block's own rows would take ten times the memory of the rows.
        columns, places = np.unique([first, second], return_inverse=True)
        kept = rows.take(columns, 2)
        return first, second, lambda w: ((kept.swapaxes(1, 2) * w[:, None]) @ kept)[:, places[0], places[1]]


class _SaddleHessian(Hessian):
    """`_bands[j, width + i - j]` is the entry in row i of column j."""

    def __init__(
        self,
        coordinates: StateCoordinates,
        squares: Sequence[tuple[_Operator, Array]],
        rows: Sequence[_Operator],
    ) -> None:
        self._rows, self.reach = rows, coordinates.length
        self._block, self._blocks = block, blocks = coordinates.block, coordinates.blocks
        n, equations = coordinates.states, []
        self._sought = 2 * n if block > 2 * n else n  # the inputs, or else the states
        for matrices, start in ((coordinates.onward, n), (coordinates.entry, block + n)):
            equation, column = np.nonzero(matrices.any(axis=0))
            equations.append((block + equation, start + column, matrices[:, equation, column]))
        row, column = np.nonzero(coordinates.root)
        arrival, head = coordinates.arrival_rows.start + row, coordinates.first + column
        pairs = [(arrival, head), *(each[:2] for each in equations)]
        pairs += [each.gram[:2] for each in (*rows, *(each for each, _ in squares))]
        self._width = width = max(int(np.abs(first - second).max(initial=0)) for first, second in pairs)

        self._bands = bands = np.zeros((coordinates.size, 2 * width + 1))
        for first, second, values in equations if blocks > 1 else ():
            self._add(bands[block:], first, second, values)
            self._add(bands[block:], second, first, values)
        bands[head, width + arrival - head] = bands[arrival, width + head - arrival] = coordinates.root[
            row, column
        ]
        bands[coordinates.arrival_rows, width] = -coordinates.slack
        bands[coordinates.idle, width] = coordinates.energy
        for operator, weights in squares:
            self._add_gram(bands, operator, weights)

    def _add(self, bands: Array, rows: Places, columns: Places, values: Array) -> None:
        """Add a row of `values` for each pair of neighbouring blocks, within which the places count."""
        stored, block = bands.shape[1], self._block
        by_block, places = bands.reshape(-1, block * stored), stored - 1 - self._width + rows - columns
        for later, own in enumerate((columns < block, columns >= block)):
            if own.any():
                part = by_block[1:] if later else by_block[:-1]
                at, added = columns[own] % block * stored + places[own], values[:, own]
                # NumPy walks down one column after another, so each piece must fit the cache.
                for some in (slice(k, k + _CACHED_BLOCKS) for k in range(0, len(part), _CACHED_BLOCKS)):
                    part[some, at] += added[some] if len(added) > 1 else added

    def _add_gram(self, bands: Array, operator: _Operator, weights: Array) -> None:
        first, second, values = operator.gram
        self._add(bands, first, second, values(operator.blocked(weights)))

    def times(self, w: Array) -> Array:
        return self._product(self._bands, w)

    def extent(self, w: Array) -> float:
        return float(np.abs(w.reshape(-1, self._block)[1:, self._sought :]).max())

    def rounding(self, w: Array) -> Array:
        return self._product(self._sizes, np.abs(w))

    @cached_property
    def _sizes(self) -> Array:
        return np.abs(self._bands[:, : self._width + 1])

    def _product(self, bands: Array, w: Array) -> Array:
        return blas.dsbmv(self._width, 1.0, bands.T, w)  # it reads the upper bands alone

    def workspace(self) -> Array:
        return np.empty((len(self._bands), 3 * self._width + 1))

    def factor(self, workspace: Array, weights: Sequence[Array], damping: float) -> Factor:
        workspace[:, self._width :] = self._bands
        for operator, own in zip(self._rows, weights, strict=True):
            self._add_gram(workspace, operator, own)
        if damping:
            workspace[:, 2 * self._width] *= 1 + damping
        return _LU(workspace, self._width)


class _LU(Factor):
    def __init__(self, workspace: Array, width: int) -> None:
        self._width = width
        self._factor, self._pivots, failed = lapack.dgbtrf(workspace.T, width, width, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError("the optimality conditions are singular")

    def forward(self, values: Array) -> Array:
        return lapack.dgbtrs(self._factor, self._width, self._width, values, self._pivots, overwrite_b=1)[0]
