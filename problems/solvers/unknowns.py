"""The CVXPY variables of a problem, and the expressions in them that its parts are written with."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.problems.convolution import ConvolutionModel
from cbp_opt.problems.form import Form
from cbp_opt.problems.model import Arrival
from cbp_opt.problems.parts import takes_scale
from cbp_opt.problems.squares import HIGHEST_ORDER
from cbp_opt.problems.states import StateModel


@dataclass(frozen=True)
class Units:
    """What counts as 1 for the solver, whose absolute tolerances would otherwise swallow microvolts."""

    z: float = 1.0
    scale: float = 1.0
    cost: float = 1.0


class Unknowns:
    """The model's variables over the whole grid, the scale, the modes' coefficients and the offsets.

    `links` tie these together.
    """

    def __init__(self, form: Form, units: Units) -> None:
        self.model, self.units, self._sizes = form.model, units, units.z * form.scales.units
        self.scale: Any = (
            units.scale * cp.Variable(name="scale", nonneg=True) if form.free_scale else cp.Constant(1.0)
        )
        self.links: list[Any] = []
        self.coefficients: Any = None
        self.offsets: dict[int, Any] = {
            on: self._sizes[on] * cp.Variable(name="offset") for on in form.offsets
        }
        self.head: Any = None
        if isinstance(self.model, StateModel):
            self._variables = self._of_states(self.model, form.arrival)
            self._u = self._variables[0]
        else:
            assert isinstance(self.model, ConvolutionModel)
            self._variables = self._of_convolution(self.model, form)
        for on, offset in self.offsets.items():
            self._variables[on] = self._variables[on] + offset
        self.arrival = None if form.arrival is None else self._arrival(form.arrival)

    def variable(self, on: int) -> Any:
        return self._variables[on]

    def seen(self, on: int) -> Any:
        """A variable as the squares and the absolutes see it."""
        return self._variables[on] if on else self._u

    def size(self, on: int) -> float:
        """What counts as 1 in a variable."""
        return float(self._sizes[on])

    def linked_copy(self, variables: Sequence[int]) -> tuple["Unknowns", dict[int, Any]]:
        """These unknowns with copies of some variables, and the links to them.

        The dual of a link is the gradient of what uses the copy.
        """
        twin, links = copy.copy(self), {}
        twin._variables = [*self._variables]
        for on in variables:
            own = cp.Variable(self.model.grid.size)
            twin._variables[on], links[on] = self.size(on) * own, self.variable(on) / self.size(on) == own
        self.links += links.values()
        return twin, links

    def recorded(self, variables: Sequence[int]) -> Any:
        """The recorded samples of one variable, or a row for each of several."""
        rows = [self.variable(on)[self.model.rows(on)] for on in variables]
        return rows[0] if len(rows) == 1 else cp.vstack(rows)

    def given_to(self, function: Callable[..., Any], variables: Sequence[int]) -> Any:
        x = self.recorded(variables)
        arguments = (x, self.scale) if takes_scale(function) else (x,)
        try:
            return function(*arguments)
        except (TypeError, RuntimeError) as error:
            raise InputError(
                f"The function of a Penalty or a Constraint failed: {str(error).strip()} It is given a CVXPY "
                "expression, so write cvxpy.max(x) for numpy.max(x), and so on."
            ) from error

    def sum_squares(self, weights: Array | float, errors: Any) -> Any:
        """The weighted sum of squares, in units of cost."""
        return cp.sum_squares(cp.multiply(np.sqrt(weights / self.units.cost), errors))

    def _of_convolution(self, model: ConvolutionModel, form: Form) -> list[Any]:
        grid, unit = model.grid, self.units.z
        z = u = cp.Variable(grid.size, name="z")
        if form.modes is not None:
            u = cp.Variable(grid.size, name="u")
            self.coefficients = cp.Variable(len(form.shapes), name="coefficients") / np.sqrt(
                form.modes.weight
            )
            self.links.append(z == u + (form.shapes.T / unit) @ self.coefficients)
        self._u, variables = unit * u, [unit * z]
        if form.arrival is not None:
            self.head = model.basis.divided(grid, np.eye(grid.history)).T @ self._u[: grid.history]
        for name in model.recording.names:
            response = model.responses[name]
            b, a = model.fraction(name)
            if len(a) == 1 or np.count_nonzero(b) + np.count_nonzero(a) >= grid.size:
                variables.append(unit * (grid.matrix(response) @ u))
                continue
            # a * output = b * z has a few dozen entries per row where the impulse response has hundreds.
            gain, output = np.linalg.norm(response), cp.Variable(grid.size, name=f"{name} output")
            self.links.append(grid.matrix(a) @ output == grid.matrix(b / gain) @ u)
            variables.append(unit * gain * output)
        return variables

    def _of_states(self, model: StateModel, arrival: Arrival | None) -> list[Any]:
        """One vector holds the inputs and the states of the first sample, then of the second, and so on."""
        own, size, m, count = model.dynamics, model.grid.size, len(model.inputs), model.first_signal
        sizes, signals = self._sizes[:count], len(model.recording.names)
        stacked = cp.multiply(np.tile(sizes, size), cp.Variable(count * size, name="inputs and states"))
        if count > m and size > 1:
            now = _diagonal([own.B, own.A], size - 1) @ stacked[:-count]
            later = _diagonal([own.B_next, -np.eye(count - m)[None]], size - 1) @ stacked[count:]
            missed = now + later + _over(own.drift, size - 1).ravel()
            self.links.append(cp.multiply(np.tile(1 / sizes[m:], size - 1), missed) == 0)
        outputs = _diagonal([own.D, own.C], size) @ stacked + _over(own.bias, size).ravel()
        if arrival is not None:
            inputs = count * np.arange(HIGHEST_ORDER)[:, None] + np.arange(m)
            self.head = stacked[np.append(np.arange(m, count), inputs)[: arrival.size]]
        return [stacked[on::count] for on in range(count)] + [outputs[on::signals] for on in range(signals)]

    def _arrival(self, arrival: Arrival) -> Any:
        """The arrival's cost. Its exact rows become links."""
        errors = arrival.root[:, : arrival.size] @ self.head - arrival.target
        for column, offset in zip(arrival.root[:, arrival.size :].T, self.offsets.values(), strict=False):
            errors = errors + column * offset
        exact = np.zeros(len(arrival.root), bool) if arrival.exact is None else arrival.exact
        if exact.any():
            sizes = self._sizes[len(self.model.inputs) : self.model.first_signal]
            self.links.append(errors[exact] / (np.abs(arrival.root[exact, : len(sizes)]) @ sizes) == 0)
        return cp.Constant(0.0) if exact.all() else self.sum_squares(1.0, errors[~exact])


def _over(values: Array, count: int) -> Array:
    """One entry for each of `count` samples."""
    return values[np.minimum(np.arange(count), len(values) - 1)]


def _diagonal(matrices: Sequence[Array], count: int) -> sparse.csr_array:
    """The block diagonal of `matrices`, side by side, at each of `count` samples."""
    blocks = np.concatenate([_over(each, count) for each in matrices], axis=2)
    diagonal = sparse.csr_array(sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))))
    diagonal.eliminate_zeros()
    return diagonal
