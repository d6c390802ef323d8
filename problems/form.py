"""A declaration reduced to a few kinds of numbers, which every solver reads, and what a solver returns.

Each term and limit acts `on` one variable of the model: an input, a state or a signal. The problem is to
minimise

    squares + absolutes + averages + mode_weight |c - mode_centre|^2 + arrival + expressions

within the limits and the constraints among the expressions. The first input is z = scale * x. With modes and
their coefficients c, the channels, the squares and the absolutes see u = z - c @ modes in its place.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.problems.model import Arrival, Model, Scales
from cbp_opt.problems.squares import Squares

if TYPE_CHECKING:
    from cbp_opt.problems.parts import OnVariables
    from cbp_opt.problems.solvers import SolverReport

TIE_BREAK = "tie_break"


@dataclass(frozen=True, eq=False)
class Limit:
    """sign * (taps * z - scale * bound) <= 0 on the rows of the grid where `bound` is not NaN."""

    taps: Array
    sign: float
    bound: Array
    on: int = 0


@dataclass(frozen=True, eq=False)
class Affine:
    """row'z - scale * level - offset. An average costs its square."""

    row: Array
    level: float
    offset: float = 0.0
    on: int = 0

    def at(self, z: Any, scale: Any) -> Any:
        return self.row @ z - scale * self.level - self.offset


@dataclass(frozen=True, eq=False)
class Modes:
    """The shapes by which the waveform may differ from what the signals show, one per row, on the grid."""

    label: str
    shapes: Array
    weight: float
    centre: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Form:
    """The mappings go by label; the keys of `limits` add a suffix after a full stop.

    Attributes:
        absolutes: Like squares, but weighing absolute values.
        expressions: The parts that only CVXPY can state.
        offsets: The signals that have a free constant, each with a weak weight on its square.
        linear: Further costs, which are not squared.
        likely_scale: About how large the scale is.
    """

    model: Model
    free_scale: bool
    squares: Mapping[str, list[Squares]]
    absolutes: Mapping[str, list[Squares]]
    averages: Mapping[str, list[Affine]]
    limits: Mapping[str, Limit]
    expressions: Mapping[str, "OnVariables"]
    modes: Modes | None
    offsets: Mapping[int, float]
    linear: tuple[Affine, ...] = ()
    arrival: Arrival | None = None
    scales: Scales
    likely_scale: float

    @property
    def fits(self) -> list[Squares]:
        """The squares that are on signals."""
        return [term for terms in self.squares.values() for term in terms if term.signal]

    def energy(self, on: int) -> float:
        """About how much the data fit rises when one sample of a variable is wrong by 1."""
        return float(self.scales.energy / self.scales.units[on] ** 2)

    def seen(self, optimum: "Optimum", on: int) -> Array:
        """A variable as the squares and the absolutes see it."""
        return optimum.variables[on] if on else optimum.variables[0] - optimum.coefficients @ self.shapes

    @property
    def shapes(self) -> Array:
        """The modes, of which there may be none."""
        return np.zeros((0, self.model.grid.size)) if self.modes is None else self.modes.shapes

    def collapsed(self, scale: float) -> bool:
        """Whether `scale` is zero to within a solver's tolerance, so that x = z / scale means nothing."""
        return not scale > 1e-4 * self.likely_scale


def as_squares(form: Form, variance: Callable[[], float]) -> Form:
    """With each absolute value as the square of the same spread. A cost of 1 stands for `variance`."""
    alike = {
        label: [replace(term, weights=term.weights**2 / (8 * variance())) for term in terms]
        for label, terms in form.absolutes.items()
    }
    return replace(form, squares={**form.squares, **alike}, absolutes={})


@dataclass(frozen=True, eq=False, kw_only=True)
class Optimum:
    """A verified optimum of a form.

    Attributes:
        variables: The inputs, states and signals of the model, on the grid.
        multipliers: Those of the limits, and of the losses that are not squares, on the grid.
        duals: Those of the expressions' constraints.
        gradients: What each of the expressions adds to the gradient of the Lagrangian, shaped like those.
    """

    variables: Array
    scale: float
    coefficients: Array
    offsets: Array
    costs: Mapping[str, float]
    multipliers: Mapping[str, Array]
    report: "SolverReport"
    duals: Mapping[str, Any] = field(default_factory=dict)
    gradients: Mapping[str, Array] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def z(self) -> Array:
        """The first input."""
        z: Array = self.variables[0]
        return z
