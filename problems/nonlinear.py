"""A problem on a nonlinear plant, as a sequence of convex ones.

This is sequential convex programming with multiple shooting. Each point has its own states, which need not
follow the plant yet, and the plant is linearised along them. A step must lower the cost plus a penalty on the
defects (Nocedal and Wright's exact penalty), though not below the worst of the last few points, since the way
to the optimum is curved. Automatic weights are chosen again until the trajectory has found its shape.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from cbp_opt.channels.collocation import IntegrationError
from cbp_opt.channels.dynamics import UndefinedError
from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.problems.declaration import Declaration
from cbp_opt.problems.descent import Iterate, descend
from cbp_opt.problems.errors import InfeasibleError, SolverError
from cbp_opt.problems.form import Form
from cbp_opt.problems.linearised import NonlinearModel
from cbp_opt.problems.posterior import Solved
from cbp_opt.problems.squares import UNFILTERED, Squares
from cbp_opt.problems.starts import box_bounds, starts, tracked

Convex = Callable[[Declaration, Form, Mapping[str, Array] | None], Solved]

_STEPS, _FREE_STEPS, _RESTATED_STEPS, _REMEMBERED = 100, 2, 12, 4
_ATTEMPTS, _REFINEMENTS, _FAILED_INTEGRATIONS = 3, 4, 6
# Relative to each variable's range: the step below which the weights stay, and that at which a point has.
_SHAPED, _SETTLED = 0.02, 1e-6
_NEGLIGIBLE_GAIN, _EXACT = 1e-8, 3e-10  # of the cost, and of the signals
# Relative to how far a state moves in a sample.
_DEFECT, _INTEGRATED, _WORST_INTEGRATION = 1e-5, 1e-9, 1e-2
_ROUGHER = 100.0  # on the tolerances, for a plant whose corners need damping
_BLOWN_UP, _SUFFICIENT, _TOWARDS_BOUND = 10.0, 1e-4, 0.9
_DAMPING, _CURVED, _RELAXED = "damping.", 0.02, 0.7
_AT_CORNERS = 1e-3  # the share of the cost that an undamped step may promise
_LEAST_SIZE = 1e-6

LOCAL = "The plant is nonlinear, so this optimum is local: another start= may find a better one."


@dataclass(frozen=True, eq=False)
class _Search:
    """What all points of one search share. `adjusted` changes each form that the declaration states."""

    declaration: Declaration
    convex: Convex
    bounds: Array
    adjusted: Callable[[Form], Form]
    _failed: list[IntegrationError] = field(default_factory=list)

    def linearised(self, model: NonlinearModel, variables: Array) -> NonlinearModel:
        """A shorter step may avoid a failed integration, but failures are slow, so a few end the search."""
        try:
            return model.about(variables, model.substeps)
        except IntegrationError as error:
            self._failed.append(error)
            if len(self._failed) > _FAILED_INTEGRATIONS:
                raise SolverError(str(error)) from None
            raise


@dataclass(frozen=True, eq=False)
class _Point(Iterate):
    """A trajectory and the model along it.

    Attributes:
        stated: The declaration whose weights and scales are in force, and `form` is its form.
        rest: At least the cost of the parts that are not sums over samples. None until it is known.
        recent: The cost and the defect of the points before, under the same form.
        damping: The weight on the square of the step in each sample of the inputs and states, if any.
    """

    search: _Search
    stated: Declaration
    form: Form
    model: NonlinearModel
    variables: Array
    offsets: Array
    multipliers: Mapping[str, Array] | None = None
    turn: int = 0
    rest: float | None = None
    penalty: float = 0.0
    recent: tuple[tuple[float, float], ...] = ()
    damping: Array | None = None

    @cached_property
    def solved(self) -> Solved:
        rows = enumerate(() if self.damping is None else self.damping)
        held = [
            Squares(UNFILTERED, weights, self.variables[on], on=on) for on, weights in rows if weights.any()
        ]
        form = replace(self.form, model=self.model, squares={**self.form.squares, _DAMPING: held})
        return self.search.convex(self.stated, form, self.multipliers)

    @cached_property
    def step(self) -> float:
        """The RMS of the step in the input or state that moves most, relative to its range."""
        first = self.model.first_signal
        now, later = self.variables[:first], self.solved.optimum.variables[:first]
        ranges = np.ptp(later, axis=1) + 1e-3 * np.abs(later).max(axis=1) + self._floors[:first]
        ranges[first - len(self.model.free) :] = 1.0
        return float(np.max(np.sqrt(np.mean((later - now) ** 2, axis=1)) / ranges, initial=0.0))

    @cached_property
    def worst_defect(self) -> float:
        signals = self.variables[self.model.first_signal :]
        ranges = np.ptp(signals, axis=1) + self._floors[self.model.first_signal :]
        of_states = np.abs(self.model.defects) / self.model.motion[:, None]
        return float(max(of_states.max(initial=0.0), np.max(np.abs(self._misses) / ranges[:, None])))

    @property
    def settled(self) -> bool:
        if self.rest is None or not self.worst_defect <= _DEFECT:
            return False
        negligible = _NEGLIGIBLE_GAIN * (1 if self.damping is None and self.turn < _STEPS // 4 else _ROUGHER)
        return (
            self.step <= _SETTLED or abs(self._cost - self._best) <= negligible * self._best + self._rounding
        )

    def moved(self, share: float) -> "_Point | None":
        optimum, free = self.solved.optimum, self.turn < _FREE_STEPS
        if free and self._meets_bound:
            share *= _TOWARDS_BOUND
        variables = np.where(np.isnan(self.variables), optimum.variables, self.variables)
        variables += share * (optimum.variables - variables)
        rest = self._best - _summed(self.form, optimum.variables)
        trial = replace(
            self,
            model=self.search.linearised(replace(self.model, floors=self._floors), variables),
            variables=variables,
            offsets=self.offsets + share * (optimum.offsets - self.offsets),
            multipliers=optimum.multipliers,
            turn=self.turn + 1,
            rest=rest if self.rest is None else self.rest + share * (rest - self.rest),
        )
        if free or self.rest is None:
            if not (trial._defect <= _BLOWN_UP * self._defect or trial.worst_defect < 1):
                return None
        else:
            rise = self._best - self._cost
            penalty = max(2 * rise / (self._defect + 1e-300), self.penalty / 2)
            recent = (*self.recent[1 - _REMEMBERED :], (self._cost, self._defect))
            worst = max(cost + penalty * defect for cost, defect in recent)
            wanted = worst + _SUFFICIENT * share * (rise - penalty * self._defect)
            if not (trial._cost + penalty * trial._defect <= wanted or trial.worst_defect < _DEFECT):
                return None
            trial = replace(trial, penalty=penalty, recent=recent)
        if self.turn < _RESTATED_STEPS and (free or self.step > _SHAPED):
            stated = replace(self.search.declaration, model=trial.model)
            return replace(
                trial, stated=stated, form=self.search.adjusted(stated.form), penalty=0.0, recent=()
            )
        if trial.worst_defect > _DEFECT and (share < 1 or trial.worst_defect > self.worst_defect / 2):
            return replace(trial, damping=self._firmer(trial.model))
        return trial if self.damping is None else replace(trial, damping=_RELAXED * self.damping)

    def _firmer(self, later: NonlinearModel) -> Array:
        """More damping where the derivatives changed most: about twice the step's own curvature in all."""
        grid, first, steps = (
            self.model.grid,
            self.model.first_signal,
            self.solved.optimum.variables - self.variables,
        )
        terms = [term for terms in self.solved.form.squares.values() for term in terms]
        curvature = sum(term.weights @ grid.filter(term.taps, steps[term.on]) ** 2 for term in terms)
        errors = self.model.changes(later, self.form.scales.units) * np.abs(steps[:first])
        errors[errors < _CURVED * errors.max()] = 0.0
        added = 2 * curvature * errors / (errors.sum() * steps[:first] ** 2 + 1e-300)
        return np.asarray(added if self.damping is None else added + self.damping)

    @property
    def _rounding(self) -> float:
        """The cost of missing the signals in their tenth digit, which is all that exact ones leave."""
        return float(_EXACT**2 * sum(term.weights @ np.square(term.target) for term in self.form.fits))

    @property
    def _floors(self) -> Array:
        return np.asarray(_LEAST_SIZE * self.form.scales.magnitude * self.form.scales.units)

    @property
    def _meets_bound(self) -> bool:
        states = slice(len(self.model.inputs), self.model.first_signal)
        found, bounds = self.solved.optimum.variables[states], self.search.bounds[:, states, None]
        return bool(np.any(np.abs(found - bounds) <= 1e-9 * np.abs(found).max(axis=1, keepdims=True)))

    @cached_property
    def _misses(self) -> Array:
        """By how much each signal misses the plant's output."""
        assert self.model.tangent is not None
        misses = np.nan_to_num(self.variables[self.model.first_signal :] - self.model.tangent.outputs)
        for on, offset in zip(self.form.offsets, self.offsets, strict=True):
            misses[on - self.model.first_signal] -= offset
        return np.asarray(misses)

    @cached_property
    def _defect(self) -> float:
        units, model = self.form.scales.units, self.model
        of_states = np.abs(model.defects).sum(axis=1) / units[len(model.inputs) :][: len(model.defects)]
        return float(of_states.sum() + np.sum(np.abs(self._misses).sum(axis=1) / units[model.first_signal :]))

    @cached_property
    def _cost(self) -> float:
        return _summed(self.form, self.variables) + (self.rest or 0.0)

    @property
    def _best(self) -> float:
        return sum(cost for label, cost in self.solved.optimum.costs.items() if label != _DAMPING)


def _summed(form: Form, variables: Array) -> float:
    """The cost of the squares and the absolute values."""
    grid = form.model.grid
    squares = (t.cost(t.errors(grid, variables[t.on])) for terms in form.squares.values() for t in terms)
    sizes = (
        t.weights @ np.abs(t.errors(grid, variables[t.on])) for ts in form.absolutes.values() for t in ts
    )
    return float(sum(squares) + sum(sizes))


def solved_along(
    declaration: Declaration,
    convex: Convex,
    start: Mapping[str, Any],
    adjusted: Callable[[Form], Form] = lambda form: form,
) -> Solved:
    """A point that follows the plant and meets the first-order conditions. `start` holds samples by label."""
    search = _Search(declaration, convex, box_bounds(declaration), adjusted)
    failures: list[Exception] = []
    for point in islice(_firsts(search, start), _ATTEMPTS):
        try:
            return _optimum(point)
        except InfeasibleError as error:
            message = f"{error} That holds for the plant as linearised: if the limits are right, give start=."
            failures.append(InfeasibleError(message, error.conflict))
        except (SolverError, UndefinedError) as error:
            failures.append(error)
    raise failures[0]


def _optimum(point: _Point) -> Solved:
    for _ in range(_REFINEMENTS):
        point, obstacle = descend(point, _STEPS)
        if not point.settled:
            raise _unsettled(point, obstacle)
        # A linear plant is to give the very answer that its matrices would.
        roughness = 1 if point.model.is_linear else _ROUGHER ** (1.5 if point.damping is None else 2.5)
        substeps, errors = point.model.enough_substeps(_INTEGRATED * roughness)
        if np.array_equal(substeps, point.model.substeps):
            break
        settled, point = (
            point,
            replace(point, model=point.model.about(point.variables, substeps), penalty=0.0, recent=()),
        )
    else:
        point = settled
    if errors.max(initial=0.0) > _WORST_INTEGRATION:
        raise SolverError(
            f"The plant cannot be integrated to better than {errors.max():.0%} of a step after "
            f"t = {point.model.recording.time[errors.argmax()]:g} s. Smooth any jump in its update function."
        )
    return _verified(point)


def trajectory_of(found: Solved) -> dict[str, Array]:
    """The unknown inputs and the plant's states, by label."""
    model = found.form.model
    return dict(zip((*model.inputs, *model.plant.states), found.optimum.variables, strict=False))


def _firsts(search: _Search, given: Mapping[str, Any]) -> Iterator[_Point]:
    """The starts at which the plant is defined and shows its inputs."""
    blank, refusals = search.declaration.model, []
    assert isinstance(blank, NonlinearModel)
    m, n = len(blank.inputs), len(blank.plant.states)
    unbounded = np.outer([-np.inf, np.inf], np.ones(len(blank.known)))
    bounds = np.hstack([np.roll(search.bounds[:, : m + n], n, axis=1), unbounded])
    blank = blank.with_functions(
        replace(blank.functions, bounds=bounds if np.isfinite(bounds).any() else None)
    )
    complete, usable = given.keys() >= {*blank.inputs, *blank.plant.states}, False
    for variables in starts(blank, search.bounds, given):
        try:
            model = blank.about(variables)
            if (
                given.keys().isdisjoint(blank.plant.states)
                and (along := tracked(model, variables)) is not variables
            ):
                variables = along.clip(*search.bounds[..., None])
                model = blank.about(variables)
            stated = replace(search.declaration, model=model)
        except InputError as refusal:
            refusals.append(refusal)
        else:
            form, usable = search.adjusted(stated.form), True
            yield _Point(
                search,
                stated,
                form,
                model,
                variables,
                np.zeros(len(form.offsets)),
                turn=_FREE_STEPS * complete,
            )
        if complete:
            break
    if not usable:
        raise refusals[0]


def _verified(point: _Point) -> Solved:
    """The last convex optimum, if the true plant bears it out, and else the settled point beside it."""
    damped, point = (
        point.damping is not None,
        replace(point, damping=None) if point.damping is not None else point,
    )
    found, optimum = point.solved, point.solved.optimum
    model = point.model.about(optimum.variables, point.model.substeps)
    last = replace(point, model=model, variables=optimum.variables, offsets=optimum.offsets)
    last = last if last.worst_defect <= _DEFECT else point
    gain = max(abs(point._cost - point._best) - point._rounding, 0.0) / (point._best or 1.0)
    if damped and min(point.step, gain) > _AT_CORNERS:
        raise _unsettled(point, None)
    residual = max(optimum.report.residual, last.worst_defect, min(point.step, gain))
    optimum = replace(
        optimum,
        variables=last.variables,
        offsets=last.offsets,
        costs={label: cost for label, cost in optimum.costs.items() if label != _DAMPING},
        report=replace(optimum.report, residual=residual),
        notes=(*optimum.notes, LOCAL),
    )
    return replace(found, optimum=optimum, stated=point.stated)


def _unsettled(point: _Point, obstacle: InputError | None) -> Exception:
    reached = (
        f"The search stopped after {point.turn} steps: the trajectory misses the plant's dynamics by "
        f"{point.worst_defect:.1e} of a sample's motion, and would still move by {point.step:.1e} of its "
        "range."
    )
    if obstacle is not None:
        return type(obstacle)(f"{obstacle} {reached}")
    return SolverError(
        f"{reached} Give start= with rough samples of the states, bound them with Box(..., on=...), smooth "
        "more, or round off any corner or jump in the plant's functions."
    )
