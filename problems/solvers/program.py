"""A quadratic programme with piecewise linear-quadratic rows.

The unknowns v are the many w of `algebra` and a short border: some extras, then a free scale. Minimise

    v'Qv / 2 - linear'v + |Rv - r|^2 / 2 + sum_i max {m_i e_i - softness_i m_i^2 / 2 : |m_i| <= cap_i},

where Q is a `Hessian` with a border, R has a few dense rows, and each e_i = (Gv - h)_i is one sample of a
filter's output. The multiplier m_i makes the row a Huber loss (softness > 0), an absolute value
(softness = 0) or, when it ranges over [0, inf) instead, the limit e_i <= 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cbp_opt.checks import Array
from cbp_opt.problems.solvers.algebra import Hessian, Operator
from cbp_opt.problems.squares import Grid

# For each row: -1 if its multiplier is at its least, 1 at its most, and 0 between, where e = softness * m.
States = NDArray[np.int8]


@dataclass(frozen=True, eq=False)
class Filter:
    """operator(w) + extras @ border."""

    operator: Operator
    border: Array | None = None

    def add_adjoint(self, values: Array, core: Array, extras: Array) -> None:
        core += self.operator.adjoint(values)
        if self.border is not None:
            extras += self.border @ values

    def add_border(self, weights: Array, coupling: Array, corner: Array) -> None:
        """Add the border's share of the weighted squares of this filter."""
        if self.border is not None:
            weighted, count = self.border * weights, len(self.border)
            for row, own in zip(coupling, weighted, strict=False):
                row += self.operator.adjoint(own)
            corner[:count, :count] += weighted @ self.border.T


@dataclass(frozen=True, eq=False)
class Rows:
    """e = sign * outputs[index] - offset, where the outputs of the filters, each of norm 1, lie end to end.

    The losses come first, and `cap` and `softness` have one entry for each. The rest are limits, whose
    offsets grow with a free scale.
    """

    filters: tuple[Filter, ...]
    index: NDArray[np.intp]
    sign: Array
    offset: Array
    cap: Array
    softness: Array

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def losses(self) -> slice:
        return slice(len(self.cap))

    @cached_property
    def limits(self) -> slice:
        return slice(len(self.cap), None)


@dataclass(frozen=True, eq=False)
class Point:
    """A candidate optimum: the unknowns and the rows' multipliers."""

    v: Array
    multipliers: Array


@dataclass(frozen=True, eq=False)
class Program:
    """Q is [[hessian, coupling'], [coupling, corner]], and R is `dense`.

    `curvature` and `magnitude` are typical of Q's diagonal and of w, and set every tolerance. `flatness` is
    the least gain from w to the input over the greatest.
    """

    grid: Grid
    hessian: Hessian
    coupling: Array
    corner: Array
    linear: Array
    dense: Array
    dense_targets: Array
    rows: Rows
    free_scale: bool
    curvature: float
    magnitude: float
    flatness: float = 1.0

    @cached_property
    def size(self) -> int:
        """The length of w."""
        return len(self.linear) - len(self.corner)

    @cached_property
    def extras(self) -> slice:
        return slice(self.size, len(self.linear) - self.free_scale)

    def gradient(self, v: Array) -> Array:
        """The gradient of the quadratic part."""
        w, border = v[: self.size], v[self.size :]
        product = self.hessian.times(w)
        if len(border):
            product = np.append(product + border @ self.coupling, self.coupling @ w + self.corner @ border)
        product -= self.linear
        return product + (self.dense @ v - self.dense_targets) @ self.dense if len(self.dense) else product

    def apply(self, v: Array) -> Array:
        """Gv."""
        rows, outputs = self.rows, np.empty((len(self.rows.filters), self.grid.size))
        for output, each in zip(outputs, rows.filters, strict=True):
            output[:] = each.operator.apply(v[: self.size])
            if each.border is not None:
                output += v[self.extras] @ each.border
        values = outputs.ravel().take(rows.index)
        values *= rows.sign
        if self.free_scale:
            values[rows.limits] -= v[-1] * rows.offset[rows.limits]
        return values

    def adjoint(self, values: Array) -> Array:
        """G'values."""
        rows, total = self.rows, np.zeros(len(self.linear))
        for each, spread in zip(rows.filters, self.by_filter(rows.sign * values), strict=True):
            each.add_adjoint(spread, total[: self.size], total[self.extras])
        if self.free_scale:
            total[-1] = -values[rows.limits] @ rows.offset[rows.limits]
        return total

    def by_filter(self, values: Array) -> Array:
        """One value per row, summed onto the samples of each filter's output."""
        count = len(self.rows.filters) * self.grid.size
        return np.asarray(np.bincount(self.rows.index, values, count), float).reshape(-1, self.grid.size)

    def excess(self, point: Point) -> Array:
        """e - softness * m: zero where a multiplier is strictly inside its range, else of its end's sign."""
        rows, values = self.rows, self.apply(point.v)
        fixed = rows.losses if self.free_scale else slice(None)
        values[fixed] -= rows.offset[fixed]
        values[rows.losses] -= rows.softness * point.multipliers[rows.losses]
        return values

    def stationarity(self, point: Point) -> Array:
        """The gradient of the Lagrangian, which is zero at the optimum."""
        return self.gradient(point.v) + self.adjoint(point.multipliers)

    @cached_property
    def ranges(self) -> tuple[Array, Array]:
        """The least and the most of each multiplier."""
        least, most = np.zeros(len(self.rows)), np.full(len(self.rows), np.inf)
        least[self.rows.losses], most[self.rows.losses] = -self.rows.cap, self.rows.cap
        return least, most

    def error(self, point: Point, stationarity: Array) -> float:
        """The largest relative error in stationarity, feasibility and complementary slackness."""
        size, typical = self.size, self.curvature * self.magnitude
        # A multiplier is right if a step along its row's excess, kept within its range, leaves it in place.
        stepped = np.clip(point.multipliers + self.curvature * self.excess(point), *self.ranges)
        # A gradient in the border counts by what it would gain over the border's own size.
        border = stationarity[size:] * np.maximum(np.abs(point.v[size:]), 0 if self.free_scale else 1)
        # A heavy dense row magnifies the rounding of its own value.
        rounding = 1e-5 * (np.abs(self.dense) @ np.abs(point.v)) @ np.abs(self.dense[:, :size])
        rounding += 1e-3 * self.hessian.rounding(point.v[:size])
        errors = [
            np.abs(stationarity[:size] / (typical + rounding)).max(),
            np.abs(stepped - point.multipliers).max(initial=0.0) / typical,
            np.abs(border).max(initial=0.0) / (typical * self.magnitude * self.grid.size),
        ]
        return float(np.max(errors))
