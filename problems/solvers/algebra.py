"""What the solvers ask of the linear algebra beneath them, which is by taps, by states or by FFTs.

Each variable of a model is a known sequence plus a linear function of the unknowns w. For a plant with
states, w also holds the multipliers of its equations, so that the "Hessian" is that of a saddle point.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from cbp_opt.checks import Array

# The largest relative error in the optimality conditions that counts as solved.
TOLERANCE = 1e-9


class Operator(Protocol):
    """From w to a sequence on the grid: a variable, filtered by a few taps."""

    def apply(self, w: Array) -> Array: ...

    def adjoint(self, values: Array) -> Array: ...


class Factor(ABC):
    """The inverse of a Hessian as two halves, `backward` after `forward`."""

    @abstractmethod
    def forward(self, values: Array) -> Array:
        """`values` may be overwritten."""

    def settle_for(self, error: float) -> None:
        """Allow an iterative solve to leave this relative error in the gradient."""
        return

    def backward(self, half: Array) -> Array:
        return half

    def split(self, columns: Array) -> tuple[Array, Array]:
        """L and R, with a row for each column c, such that c' Q^-1 b = L @ forward(b) and R = forward(c)."""
        divided = columns.copy()
        for row in divided:
            row[:] = self.forward(row)
        return columns, divided


class Hessian(ABC):
    """The Q of the squares and the links, with room for the operators of the rows.

    Attributes:
        reach: About how many samples away a change of one is felt directly.
        dear: Whether an exact solve costs so much that none is to be spent on a poor guess.
    """

    reach: int
    tolerance = TOLERANCE
    dear = False
    _plain: Factor | None = None

    @abstractmethod
    def times(self, w: Array) -> Array: ...

    @abstractmethod
    def workspace(self) -> Array:
        """Memory that successive factors can share."""

    @abstractmethod
    def factor(self, workspace: Array, weights: Sequence[Array], damping: float) -> Factor:
        """Q plus G'WG for each operator G of the rows, with the diagonal raised by the share `damping`.

        Raises `LinAlgError` if that is singular.
        """

    def plain_factor(self) -> Factor:
        """That of a problem without rows. It is kept, since draws solve for many right sides."""
        self._plain = self._plain or self.factor(self.workspace(), [], 0.0)
        return self._plain

    def extent(self, w: Array) -> float:
        """The largest of the unknowns that the problem is to find."""
        return float(np.abs(w).max())

    def rounding(self, w: Array) -> Array | float:
        """The size of the terms that cancel in `times`, where that may far exceed the typical gradient."""
        return 0.0


class Coordinates(ABC):
    """The unknowns w of a model, of which there are `size`. `flatness` is as in `Program`."""

    size: int
    flatness = 1.0

    @abstractmethod
    def operator(self, on: int, taps: Array) -> Operator:
        """The part of taps * (variable `on`) that depends on w."""

    @abstractmethod
    def norm(self, on: int, taps: Array) -> float:
        """About how much that changes when one input sample changes by 1 in w."""

    def known(self, on: int) -> Array | None:
        """The part of a variable that does not depend on w."""
        return None

    @abstractmethod
    def hessian(
        self, squares: Sequence[tuple[Operator, Array]], rows: Sequence[Operator], typical: float
    ) -> Hessian:
        """`squares` pairs operators with their weights, and `typical` is the size of a gradient."""

    @abstractmethod
    def links(self, w: Array, shift: Array) -> tuple[Array, Array]:
        """The gradient in w of the arrival cost and the plant's equations, and the arrival's errors.

        Those are root @ head + `shift`, or for an exact row its multiplier.
        """

    def behind(self, shapes: Array) -> Array:
        """The w for which the first input is each row of `shapes`."""
        return shapes.reshape(0, self.size)
