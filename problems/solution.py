"""What a solved problem returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbp_opt import checks
from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.problems.constraints import Periodic
from cbp_opt.problems.declaration import Declaration
from cbp_opt.problems.form import TIE_BREAK, Optimum
from cbp_opt.problems.model import Model
from cbp_opt.problems.parts import OnVariables
from cbp_opt.problems.posterior import Solved
from cbp_opt.problems.terms import Regulariser


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """A verified optimum.

    Attributes:
        inputs: The unknown inputs, as (inputs, samples). `waveform` is the first.
        states: The plant's states, as (states, samples). Channels show none.
        offsets: The constant of each signal that has an `Offset`.
        weights: The weight of each `Smoothness`, `TotalVariation` and `Sparsity` by its label, and then by
            the label of what it acts on.
        history: The input's samples before the recording that channels still echo; otherwise empty.
        scale: The factor on the channels' gains; 1 unless the scale was free.
        fitted: Each signal as the plant reproduces it, gaps included.
        costs: The value of each term, by label.
        duals: The multiplier of each constraint, by label, in CVXPY's convention. Those of built-in
            constraints have one value per recorded sample, and a row per variable if there are several.
        history_duals: The earlier values of those.
        solver: The solver that gave this result.
        iterations: How many it took, in its last solve.
        residual: The largest relative error in the optimality conditions.
        notes: Choices made on the user's behalf, such as a change of solver.
        coefficients: How far the waveform moved along each mode of `ChannelUncertainty`, in standard
            deviations; empty without that term.
    """

    inputs: Array
    states: Array
    offsets: Mapping[str, float]
    weights: Mapping[str, Mapping[str, float]]
    history: Array
    scale: float
    fitted: Mapping[str, Array]
    costs: Mapping[str, float]
    duals: Mapping[str, Any]
    history_duals: Mapping[str, Array]
    solver: str
    iterations: int
    residual: float
    notes: tuple[str, ...] = ()
    coefficients: Array = field(default_factory=lambda: np.zeros(0))
    _multipliers: Mapping[str, Array] | None = None
    _solved: Solved | None = None
    _declaration: Declaration | None = None

    @property
    def waveform(self) -> Array:
        """The first unknown input."""
        if not len(self.inputs):
            raise InputError("Every input of this problem is known, so it has no waveform. Read its states.")
        return np.asarray(self.inputs[0])

    @property
    def objective(self) -> float:
        """The sum of the costs."""
        return sum(self.costs.values())

    def draws(self, count: int = 100, seed: int = 0, *, on: str | Sequence[str] | None = None) -> Array:
        """Plausible solutions, each of which meets every constraint. Each takes another solve or two.

        They vary by the noise, which is estimated unless `DataFit` states it, by what the smoothing hides,
        and by the channels' error if the problem has a `ChannelUncertainty`.

        Args:
            count: How many.
            seed: Of the random numbers.
            on: The label of an input, a state or a signal, or several. The default is every unknown input.

        Returns:
            (count, samples) for one variable, and (count, variables, samples) for several.
        """
        return self._sampled(count, seed, on)[1]

    def band(
        self, level: float = 0.9, *, count: int = 100, seed: int = 0, on: str | Sequence[str] | None = None
    ) -> tuple[Array, Array]:
        """An interval for each sample, from the quantiles of `draws`.

        Args:
            level: The probability that an interval holds the true sample, between 0 and 1.
            count: How many draws to take.
            seed: Of the random numbers.
            on: As for `draws`.

        Returns:
            The lower and the upper edge, each with a row per variable if there are several.
        """
        if not 0 < checks.number("level", level) < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.9, not {level:g}.")
        centre, draws = self._sampled(count, seed, on)
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
        return np.minimum(lower, centre), np.maximum(upper, centre)

    def _sampled(self, count: int, seed: int, on: str | Sequence[str] | None) -> tuple[Array, Array]:
        """The variables `on` at the optimum, and their draws."""
        solved, count = self._posterior(), checks.whole_number("count", count)
        assert self._declaration is not None
        model, labels = solved.form.model, OnVariables(on=on)._labels()
        every = (*model.inputs, *model.plant.states, *model.recording.names)
        rows = [
            every.index(checks.choice("input, state or signal", each, every))
            for each in labels or model.inputs
        ]
        settings = self._declaration.settings
        found = (_recorded(model, draw)[rows] for draw in solved.draws(count, _generator(seed), settings))
        centre, draws = _recorded(model, solved.optimum)[rows], np.array([*found])
        return (centre[0], draws[:, 0]) if len(rows) == 1 else (centre, draws)

    def coefficient_draws(self, count: int = 200, seed: int = 0, *, prior: Array | None = None) -> Array:
        """Plausible `coefficients`, found without solving again.

        `Measured` and `MeanMatch` narrow them, and they keep a `Box` or `SlopeLimit` to within the noise.
        A part that needs CVXPY moves their centre but does not narrow them.

        Args:
            count: How many.
            seed: Of the random numbers.
            prior: (count, modes) draws of the coefficients before any knowledge, if they are not normal.

        Returns:
            (count, modes), in standard deviations.
        """
        shape = checks.whole_number("count", count), len(self.coefficients)
        steps = _generator(seed).standard_normal(shape) if prior is None else np.array(prior, dtype=float)
        if steps.ndim != 2 or steps.shape[1] != shape[1]:
            raise InputError(
                f"prior must have a column for each of {shape[1]} modes, not shape {steps.shape}."
            )
        return self._posterior().coefficient_draws(steps)

    def contradictions(self) -> dict[str, float]:
        """How far each piece of knowledge is from what the signals say, by label.

        Returns:
            Standard deviations of the noise, the channels' error and the measurement together, for every
            constraint, `Measured` and `Penalty`. Above about 3, the knowledge or the signals are wrong.
        """
        solved = self._posterior()
        assert self._declaration is not None
        return solved.contradictions(self._declaration.settings.variance)

    def _posterior(self) -> Solved:
        if self._solved is None:
            raise InputError("This copy of a solution does not hold its problem. Solve the problem again.")
        return self._solved

    def __getstate__(self) -> dict[str, Any]:
        """A user's functions may not pickle, so a problem that holds any stays behind."""
        form = None if self._solved is None else self._solved.form
        portable = form is None or not (form.expressions or form.model.plant.dynamics)
        return vars(self) if portable else vars(self) | {"_solved": None, "_declaration": None}

    def __repr__(self) -> str:
        span = f" from {self.inputs.min():.4g} to {self.inputs.max():.4g}" if self.inputs.size else ""
        return (
            f"<Solution by {self.solver}: {self.inputs.shape[1]} samples{span}, "
            f"objective {self.objective:.6g}, {self.iterations} iterations>"
        )


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(checks.whole_number("seed", seed, at_least=0))


def _recorded(model: Model, optimum: Optimum) -> Array:
    """The inputs, the plant's states and the signals over the recorded samples."""
    variables, first = optimum.variables, model.first_signal
    inputs = variables[: len(model.inputs), model.grid.recorded] / optimum.scale
    return np.vstack([inputs, model.plant_states(variables), variables[first:, model.rows(first)]])


def solution_of(declaration: Declaration, solved: Solved) -> Solution:
    """What a solver found on the grid, by label and over the recorded samples."""
    form, optimum, model = solved.form, solved.optimum, solved.form.model
    declaration = solved.stated or declaration
    recorded, count, names = _recorded(model, optimum), len(model.inputs), model.recording.names
    duals, history_duals = _duals(declaration, solved)
    weights = {
        label: {model.labels[on]: weight for on, weight in own.items()}
        for label, own in declaration.weights.items()
    }
    chosen = [
        f"{label!r} has the weight {weight:.3g}" + (f" on {name!r}." if count > 1 else ".")
        for label, term in declaration.of_kind(Regulariser).items()
        if isinstance(term.weight, str)
        for name, weight in weights[label].items()
    ]
    chosen += ["The input jumps at the first sample."] * (declaration.jump is not None)
    return Solution(
        inputs=recorded[:count],
        states=recorded[count : -len(names)],
        offsets={model.labels[on]: float(own) for on, own in zip(form.offsets, optimum.offsets, strict=True)},
        weights=weights,
        history=optimum.z[model.first_own(0) : model.grid.history] / optimum.scale,
        scale=optimum.scale,
        fitted=dict(zip(names, recorded[-len(names) :], strict=True)),
        costs={key: optimum.costs[key] for key in (*declaration.parts, TIE_BREAK) if key in optimum.costs},
        duals=duals,
        history_duals=history_duals,
        solver=optimum.report.solver,
        iterations=optimum.report.iterations,
        residual=optimum.report.residual,
        notes=(*chosen, *model.notes(declaration.all_fits, form.scales), *optimum.notes),
        coefficients=optimum.coefficients / optimum.scale,
        _multipliers=optimum.multipliers,
        _solved=solved,
        _declaration=declaration,
    )


def _duals(declaration: Declaration, solved: Solved) -> tuple[dict[str, Any], dict[str, Array]]:
    """Those over the recorded samples and those over the history, with the variables of a part stacked."""
    model, optimum, own = solved.form.model, solved.optimum, dict(solved.optimum.duals)
    on_grid: dict[str, list[tuple[Array, slice]]] = {}
    for key, limit in solved.form.limits.items():
        label = ".".join(key.split(".")[:2])
        on_grid.setdefault(label, []).append((optimum.multipliers[key], model.rows(limit.on)))
    for label, part in declaration.of_kind(Periodic).items():
        for on, suffix in part._suffixes(model).items():
            if label + suffix in own:
                dual = np.ravel(own.pop(label + suffix))
                on_grid.setdefault(label, []).append(
                    (np.pad(dual, (model.grid.size - len(dual), 0)), model.rows(on))
                )

    def stacked(rows: list[Array]) -> Array:
        return rows[0] if len(rows) == 1 else np.array(rows)

    return (
        {label: stacked([dual[rows] for dual, rows in each]) for label, each in on_grid.items()} | own,
        {label: stacked([dual[: model.grid.history] for dual, _ in each]) for label, each in on_grid.items()},
    )
