"""Refining the channels' parameters together with the waveform, by variable projection.

With p the logarithms of the parameters over their given values, minimise J(p) + |p / spread|^2, where J is
the optimum of the problem with those channels. The waveform is optimal, so its own change drops out of the
gradient of J (the envelope theorem), and each step takes one solve.

`Smoothness` and `TotalVariation` are cheaper on a smaller waveform, and would draw the channels towards
higher gains. So they are left out of J, and the signals are smoothed instead. One filter on all of them keeps
their relation, and keeps the channels from fitting the noise above the waveform's band.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cbp_opt.channels import FIR, Channel, Delay, LinearSystem, Series
from cbp_opt.channels.plant import as_plant
from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.problems.convolution import ConvolutionModel
from cbp_opt.problems.declaration import Declaration, labelled
from cbp_opt.problems.descent import Iterate, descend
from cbp_opt.problems.linearised import FreeParameter
from cbp_opt.problems.parameters import Parameter, chosen_names, parameters_from
from cbp_opt.problems.posterior import Solved
from cbp_opt.problems.relinearise import solved
from cbp_opt.problems.solvers.choice import Solver
from cbp_opt.problems.terms import DataFit, Regulariser, Smoothness
from cbp_opt.recording import Recording

_DIFFERENCE, _CURVATURE_STEP, _LONGEST_STEP = 1e-6, 1e-3, 2.0  # in standard deviations
_FLAT, _SUFFICIENT = 0.1, 1e-4
_ITERATIONS = 100
_LONGER_ECHO = 8


def _named(channel: Any, prefix: str) -> dict[str, float]:
    """The numbers of a physical model that are not zero, as "signal.eta1". Taps and matrices have none."""
    if isinstance(channel, Series):
        return {
            k: v for at, part in enumerate(channel.parts) for k, v in _named(part, f"{prefix}.{at}").items()
        }
    if isinstance(channel, FIR | LinearSystem) or not is_dataclass(channel):
        return {}
    values = {f"{prefix}.{each.name}": getattr(channel, each.name) for each in fields(channel)}
    return {name: value for name, value in values.items() if isinstance(value, float) and value}


def _changed(channel: Any, prefix: str, values: Mapping[str, float]) -> Channel:
    if isinstance(channel, Series):
        return Series(*[_changed(part, f"{prefix}.{at}", values) for at, part in enumerate(channel.parts)])
    changes = {name.rpartition(".")[2]: values[name] for name in _named(channel, prefix) if name in values}
    return replace(channel, **changes) if changes else channel


@dataclass(frozen=True, eq=False)
class _Trial(Iterate):
    """The parameters at `steps`, in standard deviations, with the BFGS estimate of the inverse Hessian."""

    declaration: Declaration
    given: Mapping[str, Channel]
    free: Sequence[FreeParameter]
    solver: Solver
    steps: Array
    multipliers: Mapping[str, Array] | None = None
    inverse: Array | None = None

    def channels(self, change: Array | float = 0.0) -> dict[str, Channel]:
        values = {each.name: each.value(at) for each, at in zip(self.free, self.steps + change, strict=True)}
        return {name: _changed(channel, name, values) for name, channel in self.given.items()}

    @cached_property
    def local(self) -> "_Local":
        first = self.declaration.model
        assert isinstance(first, ConvolutionModel)
        model = ConvolutionModel.of(first.recording, as_plant(self.channels()), first.grid.periodic)
        longest = _LONGER_ECHO * max(map(len, first.responses.values())) + first.recording.fs
        if max(map(len, model.responses.values())) > longest:
            raise InputError("The channel is nearly undamped.")
        found = solved(replace(self.declaration, model=model), self.solver, self.multipliers)
        errors, jacobian = _linearised_fit(found, [*map(self.channels, _DIFFERENCE * np.eye(len(self.free)))])
        value = sum(found.optimum.costs.values()) + float(self.steps @ self.steps)
        hessian = 2 * (jacobian @ jacobian.T + np.eye(len(self.free)))
        return _Local(value, 2 * (jacobian @ errors + self.steps), hessian, found.optimum.multipliers)

    @property
    def settled(self) -> bool:
        return bool(np.abs(self.local.gradient).max() <= _FLAT)

    def moved(self, share: float) -> "_Trial | None":
        own = self.local
        inverse: Array = (
            np.linalg.inv(own.held_hessian).astype(float) if self.inverse is None else self.inverse
        )
        step = -share * inverse @ own.gradient
        step /= max(1.0, np.abs(step).max() / (share * _LONGEST_STEP))
        trial = replace(self, steps=self.steps + step, multipliers=own.multipliers)
        if not trial.local.value <= own.value + _SUFFICIENT * step @ own.gradient:
            return None
        change = trial.local.gradient - own.gradient
        if (curvature := step @ change) > 0:
            # The first estimate holds the waveform, and so is too stiff.
            inverse = inverse * max(1.0, float(curvature / (change @ inverse @ change)))
            across = np.eye(len(step)) - np.outer(step, change) / curvature
            inverse = across @ inverse @ across.T + np.outer(step, step) / curvature
        moved = replace(trial, inverse=inverse)
        vars(moved)["local"] = trial.local
        return moved

    def covariance(self) -> Array:
        """From differences of the gradient, which take one solve for each parameter."""
        moves = _CURVATURE_STEP * np.eye(len(self.free))
        rows = [replace(self, steps=self.steps + move).local.gradient - self.local.gradient for move in moves]
        sizes, axes = np.linalg.eigh((np.array(rows) + np.transpose(rows)) / (4 * _CURVATURE_STEP))
        return np.asarray(axes / np.maximum(sizes, 1) @ axes.T)


class _Local(NamedTuple):
    value: float
    gradient: Array
    held_hessian: Array  # with the waveform held, which bounds the true one
    multipliers: Mapping[str, Array]


def refined_channels(
    declaration: Declaration,
    channels: Mapping[str, Channel],
    names: str | Sequence[str] | None,
    spread: float,
    solver: Solver,
) -> tuple[dict[str, Channel], dict[str, Parameter]]:
    """The channels at the minimum, and those of their parameters that have `names`."""
    given = {key: value for name, channel in channels.items() for key, value in _named(channel, name).items()}
    chosen = chosen_names([*given] if names is None else names, [*given])
    free = [FreeParameter(name, given[name], spread) for name in chosen]
    # Only the true noise weighs the signals against the prior.
    fits = {k: replace(f, noise="auto") for k, f in declaration.of_kind(DataFit).items() if f.noise is None}
    declaration = replace(declaration, parts={**declaration.parts, **fits})
    fixed = declaration.with_settings_fixed().items()
    parts = {label: part for label, part in fixed if not isinstance(part, Regulariser)}
    model = ConvolutionModel.of(_smoothed(declaration), as_plant(channels), declaration.model.grid.periodic)
    first = _Trial(
        Declaration(model, parts, declaration.free_scale), channels, free, solver, np.zeros(len(free))
    )
    last, _ = descend(first, _ITERATIONS)
    return last.channels(), {} if names is None else parameters_from(free, last.steps, last.covariance())


def _smoothed(declaration: Declaration) -> Recording:
    """The signals through the lightest of the smoothers that each would choose for itself."""
    recording, periodic = declaration.model.recording, declaration.model.grid.periodic
    hubers = {fit.signal: fit.huber for fit in declaration.all_fits}
    models = {
        name: ConvolutionModel.of(recording.select([name]), as_plant({name: Delay(0.0)}), periodic)
        for name in recording.names
        if name in hubers
    }
    automatic = labelled([DataFit(), Smoothness("auto")])
    weight = min(
        Declaration(model, automatic, False).settings.weights["smoothness"][0] for model in models.values()
    )
    signals = dict(recording.signals)
    for name, model in models.items():
        alone = Declaration(model, labelled([DataFit(huber=hubers[name]), Smoothness(weight)]), False)
        signals[name] = np.where(np.isnan(signals[name]), np.nan, Solver().solve(alone.form).z)
    return Recording(signals, recording.fs, periodic=recording.periodic)


def _linearised_fit(found: Solved, nearby: list[dict[str, Channel]]) -> tuple[Array, Array]:
    """The weighted errors of the data fit, and their derivatives towards each of the `nearby` channels."""
    model, optimum = found.form.model, found.optimum
    assert isinstance(model, ConvolutionModel)
    seen, errors, derivatives = found.form.seen(optimum, 0), [], []
    for fit in found.form.fits:
        name, root, own = str(fit.signal), np.sqrt(fit.weights), optimum.variables[fit.on] - fit.target
        errors.append(root * (own if fit.huber is None else own.clip(-fit.huber, fit.huber)))
        # Longer than the response, since a nearby delay may reach further.
        impulse = np.eye(1, len(model.responses[name]) + 12)[0]
        centre = model.sampled[name].filter(impulse)
        changes = [each[name].sample(model.recording.fs).filter(impulse) - centre for each in nearby]
        derivatives.append([root * model.grid.filter(change / _DIFFERENCE, seen) for change in changes])
    return np.concatenate(errors), np.hstack(derivatives)
