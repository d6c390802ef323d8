"""The route through CVXPY, which defines what a declaration means."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cbp_opt.errors import EstimationError
from cbp_opt.problems.errors import InfeasibleError, SolverError, collapsed_scale, in_conflict
from cbp_opt.problems.form import TIE_BREAK, Form, Optimum
from cbp_opt.problems.solvers.unknowns import Units, Unknowns
from cbp_opt.problems.solvers.verified import solve_verified
from cbp_opt.problems.squares import Squares

# Weakly held samples move a long way for a small change in the objective, so the solvers are asked for
# about as much as each can give.
_TOLERANCES = {"clarabel": 1e-12, "osqp": 1e-9, "scs": 1e-9}
# Clarabel needs about 20 iterations, or else stalls in rounding at a point that passes the check.
_ITERATIONS = {"clarabel": 60}
_ACCEPTED = 1e-6
_TYPICAL_Z = 100.0
_FAR_LEVEL = 10.0  # deviations


@dataclass(frozen=True, eq=False)
class CvxpyForm:
    """A declaration in CVXPY.

    Attributes:
        problem: The whole problem.
        z: scale * x over the recorded samples, with a row per input if several are unknown.
        scale: The scale; the constant 1 unless it is free.
        costs: Each term, by label.
        constraints: Each constraint, by the label of its dual.
    """

    problem: cp.Problem
    z: Any
    scale: Any
    costs: Mapping[str, Any]
    constraints: Mapping[str, Any]


def cvxpy_form(form: Form) -> CvxpyForm:
    """The form in the user's own units."""
    unknowns = Unknowns(form, Units())
    views = dict.fromkeys(form.expressions, unknowns)
    costs, constraints = _costs(form, unknowns, views), _constraints(form, unknowns, views)
    problem = cp.Problem(cp.Minimize(sum(costs.values())), [*constraints.values(), *unknowns.links])
    return CvxpyForm(
        problem, unknowns.recorded(form.model.variables(None) or [0]), unknowns.scale, costs, constraints
    )


def solve_general(form: Form, solver: str, max_iterations: int | None) -> Optimum:
    z_unit = form.scales.magnitude / _TYPICAL_Z
    # On a far level every cost is slight, and a first-order solver would stop anywhere.
    swing = 1.0 if solver == "clarabel" else min(_FAR_LEVEL * _relative_swing(form), 1.0) or 1.0
    units = Units(z_unit, form.likely_scale / _TYPICAL_Z, form.scales.energy * (swing * z_unit) ** 2)
    unknowns = Unknowns(form, units)
    copies = {label: unknowns.linked_copy(part._on(form.model)) for label, part in form.expressions.items()}
    views = {label: view for label, (view, _) in copies.items()}
    costs = _costs(form, unknowns, views)
    constraints = {
        key: _rescaled(c, _size(form, unknowns, key))
        for key, c in _constraints(form, unknowns, views).items()
    }
    linear = sum(each.at(unknowns.variable(each.on), unknowns.scale) for each in form.linear) / units.cost
    problem = cp.Problem(
        cp.Minimize(sum(costs.values()) + linear), [*(c for c, _ in constraints.values()), *unknowns.links]
    )
    try:
        report = solve_verified(
            problem,
            solver,
            tolerance=_TOLERANCES[solver],
            accepted=_ACCEPTED,
            max_iterations=max_iterations or _ITERATIONS.get(solver),
        )
        if form.collapsed(float(unknowns.scale.value)):
            raise collapsed_scale()
    except EstimationError as error:
        # A free scale turns a conflict into z = 0, and a first-order solver may just run out of iterations.
        _raise_conflict(form, units)
        if isinstance(error, InfeasibleError):
            raise SolverError(
                f"{solver} called the problem infeasible, but no conflict between its constraints could be "
                "confirmed. Try another solver."
            ) from None
        raise

    duals = {key: _times(c.dual_value, units.cost / divisor) for key, (c, divisor) in constraints.items()}
    multipliers = {key: np.zeros(form.model.grid.size) for key in form.limits}
    for key, limit in form.limits.items():
        multipliers[key][~np.isnan(limit.bound)] = duals.pop(key, 0.0)
    variables = np.array([unknowns.variable(on).value for on in range(len(form.model.labels))])
    gradients = {label: np.zeros_like(variables) for label in copies}
    for label, (_, links) in copies.items():
        for on, link in links.items():
            gradients[label][on] = link.dual_value * units.cost / unknowns.size(on)
    return Optimum(
        variables=variables,
        offsets=np.array([offset.value for offset in unknowns.offsets.values()]),
        scale=float(unknowns.scale.value),
        coefficients=np.zeros(0) if form.modes is None else unknowns.coefficients.value,
        costs={label: float(cost.value) * units.cost for label, cost in costs.items()},
        multipliers=multipliers,
        duals=duals,
        gradients=gradients,
        report=report,
    )


def _relative_swing(form: Form) -> float:
    """The largest deviation of a signal over its RMS."""
    signals = (np.asarray(fit.target)[fit.weights > 0] for fit in form.fits)
    return max(float(each.std() / (np.sqrt(np.mean(each**2)) or 1.0)) for each in signals)


def _costs(form: Form, unknowns: Unknowns, views: Mapping[str, Unknowns]) -> dict[str, Any]:
    """In units of cost. `views` are the unknowns as each of the expressions sees them."""
    zero = cp.Constant(0.0)
    costs = {
        label: sum((_squares(term, unknowns) for term in terms if term.weights.any()), zero)
        for label, terms in form.squares.items()
    }
    for label, terms in form.absolutes.items():
        costs[label] = sum((_absolutes(term, unknowns) for term in terms if term.weights.any()), zero)
    for on, weight in form.offsets.items():
        costs[TIE_BREAK] += unknowns.sum_squares(weight, unknowns.offsets[on])
    for label, averages in form.averages.items():
        costs[label] = sum(
            unknowns.sum_squares(1.0, each.at(unknowns.variable(each.on), unknowns.scale))
            for each in averages
        )
    if form.modes is not None:
        away = unknowns.coefficients - form.modes.centre
        costs[form.modes.label] = unknowns.sum_squares(form.modes.weight, away)
    if unknowns.arrival is not None:
        costs["arrival"] = unknowns.arrival
    own = {label: part._cost(views[label]) for label, part in form.expressions.items()}
    return costs | {label: cost for label, cost in own.items() if cost is not None}


def _errors(term: Squares, unknowns: Unknowns) -> tuple[Any, Any]:
    """The weights that are not zero, and the errors on their rows."""
    grid, rows = unknowns.model.grid, np.flatnonzero(term.weights)
    output = grid.matrix(term.taps)[rows] @ unknowns.seen(term.on)
    return term.weights[rows], output - np.broadcast_to(term.target, grid.size)[rows]


def _absolutes(term: Squares, unknowns: Unknowns) -> Any:
    (weights, errors), size = _errors(term, unknowns), unknowns.size(term.on)
    return (weights * size / unknowns.units.cost) @ cp.abs(errors / size)


def _squares(term: Squares, unknowns: Unknowns) -> Any:
    weights, errors = _errors(term, unknowns)
    if term.huber is None:
        return unknowns.sum_squares(weights, errors)
    unit = np.sqrt(unknowns.units.cost / weights.max())
    return (weights / weights.max()) @ cp.huber(errors / unit, term.huber / unit)


def _constraints(form: Form, unknowns: Unknowns, views: Mapping[str, Unknowns]) -> dict[str, Any]:
    constraints = {}
    for key, limit in form.limits.items():
        rows = np.flatnonzero(~np.isnan(limit.bound))
        if len(rows):
            output = form.model.grid.matrix(limit.taps)[rows] @ unknowns.variable(limit.on)
            constraints[key] = limit.sign * output <= limit.sign * limit.bound[rows] * unknowns.scale
    for label, part in form.expressions.items():
        constraints |= {label + suffix: c for suffix, c in part._constraints(views[label]).items()}
    return constraints


def _size(form: Form, unknowns: Unknowns, key: str) -> float:
    """What counts as 1 in the variable on which a constraint or a part acts."""
    limit = form.limits.get(key)
    return unknowns.size(limit.on if limit else form.expressions[key.partition(".")[0]]._on(form.model)[0])


def _rescaled(constraint: Any, size: float) -> tuple[Any, float]:
    """`constraint` in the solver's units, and what it was divided by."""
    if isinstance(constraint, cp.constraints.Inequality):
        return constraint.args[0] / size <= constraint.args[1] / size, size
    if isinstance(constraint, cp.constraints.Equality):
        return constraint.args[0] / size == constraint.args[1] / size, size
    return constraint, 1.0


def _times(dual: Any, factor: float) -> Any:
    return [part * factor for part in dual] if isinstance(dual, list) else dual * factor


def _raise_conflict(form: Form, units: Units) -> None:
    """If the constraints clash, name a set that clashes and from which none can be spared."""
    unknowns = Unknowns(replace(form, free_scale=False, modes=None), Units(z=units.z / form.likely_scale))
    views = dict.fromkeys(form.expressions, unknowns)
    groups = {label: [c] for label, c in _constraints(form, unknowns, views).items()}
    costs = {label: part._cost(unknowns) for label, part in form.expressions.items()}
    groups |= {label: cost.domain for label, cost in costs.items() if cost is not None}

    def clash(labels: list[str]) -> bool:
        constraints = [
            _rescaled(c, _size(form, unknowns, label))[0] for label in labels for c in groups[label]
        ]
        try:
            solve_verified(cp.Problem(cp.Minimize(0 * unknowns.variable(0)[0]), constraints + unknowns.links))
        except (InfeasibleError, SolverError) as error:
            return isinstance(error, InfeasibleError)
        return False

    conflict = list(groups)
    if not conflict or not clash(conflict):
        return
    for label in groups:
        rest = [other for other in conflict if other != label]
        if rest and clash(rest):
            conflict = rest
    raise in_conflict(conflict) from None
