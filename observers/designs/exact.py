"""From a model and a request to an observer that is exact for any input."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cbp_opt import checks
from cbp_opt.channels.system import System
from cbp_opt.checks import Array
from cbp_opt.errors import EstimateWarning, InputError
from cbp_opt.observers.designs import sampling
from cbp_opt.observers.designs.gains import Designer, Gain, Request
from cbp_opt.observers.errors import DesignError
from cbp_opt.observers.feasibility import Feasibility, driving_order, inverse_noise, require_feasible
from cbp_opt.observers.filters import Filter
from cbp_opt.observers.model import Model
from cbp_opt.observers.modes import describe
from cbp_opt.observers.observer import Observer
from cbp_opt.observers.reduction import Reduction, reduce_channels, reduce_system
from cbp_opt.observers.runtime import Runtime

_WAITS, _LONGEST_WAIT = (0, 2, 4, 8, 16), 64
_GOOD_ENOUGH, _FAR_NOISIER = 3.0, 10.0
# A norm may be minimised on a truncated model, so the whole observer's may be this much larger.
_BOUND_SLACK = 1.1
_GRID = 1024

Rated = tuple[float, Observer]


def exact_observer(name: str, model: Model, request: Request) -> Observer:
    """The first design that succeeds, with each driving signal of channels or each delay of a plant.

    A design that is noisy gives way to a quieter one with another driving signal.
    """
    if request.delay is not None and (request.vertices or model.plant.channels or model.continuous):
        raise InputError("delay belongs to a discrete plant without vertices. Leave it out.")
    if whole := model.plant.channels is None and require_feasible(model):
        attempts = [(request.driving, wait) for wait in _waits(model, whole.delay or 0, request)]
    else:
        own = request.driving or request.poles is not None or request.L is not None
        attempts = [(driver, 0) for driver in ([request.driving] if own else driving_order(model))]
    designs, refusals = [], []
    for driver, wait in attempts:
        try:
            found = whole or require_feasible(model, driver, request.form)
            excess, observer = _designed(name, model, request, found, wait)
            if whole:
                sampling.require_accurate(observer, strict=wait != attempts[-1][1])
        except DesignError as error:
            refusals.append(error)
            continue
        designs.append((excess, observer))
        if whole or excess <= _GOOD_ENOUGH:
            break
    if not designs:
        raise refusals[0]
    excess, observer = min(designs, key=lambda design: design[0])
    cautions = sampling.cautions(observer) if model.continuous else []
    if wait != attempts[0][1]:
        cautions.append(
            f"At the least delay, {found.delay}, this design fails in floating point, so it waits "
            f"{observer.delay} samples. Give delay= to choose."
        )
    warn(excess, request, cautions)
    return observer


def warn(excess: float, request: Request, cautions: list[str]) -> None:
    if excess > _FAR_NOISIER:
        mend = "Leave out driving" if request.driving else "Move fewer modes"
        cautions.append(
            f"This design passes {excess:.3g} times the noise of the minimum-variance one. {mend}, ask for a "
            "slower decay, or use uio_kalman without sigma."
        )
    for message in cautions:
        warnings.warn(message, EstimateWarning, stacklevel=4)


def _waits(model: Model, least: int, request: Request) -> Sequence[int]:
    """The samples to wait beyond the least delay, in the order to try."""
    if (delay := request.delay) is None:
        if model.continuous or request.vertices or len(model.R) == len(model.plant.unknown):
            return [0]
        return [model.stagger + wait for wait in _WAITS[: None if request.L is None else 1]]
    if not least <= checks.whole_number("delay", delay, at_least=0) <= (most := least + _LONGEST_WAIT):
        raise InputError(f"This plant's least delay is {least} samples. Give that to {most}, not {delay}.")
    return [int(delay) - least]


def reductions(model: Model, found: Feasibility, request: Request, wait: int = 0) -> list[Reduction]:
    """The model's, and then each vertex's in the same states."""
    if found.driving:
        nominal = reduce_channels(model, found.driving, request.form)
    else:
        sampling.require_few_derivatives(model, found)
        whole = request.design == "place" and (request.poles is not None or request.modes != "slow")
        nominal = reduce_system(model, model.plant.linear, *found._structure, full_order=whole, wait=wait)

    def outline(one: Model) -> tuple[Any, ...]:
        return one.order, len(one.plant.inputs), len(one.R), not one.plant.channels, one.continuous, one.fs

    def like_nominal(vertex: Model) -> Reduction:
        if outline(vertex) == outline(model):
            if not found.driving and require_feasible(vertex)._structure[0] == (ranks := found._structure[0]):
                return reduce_system(vertex, vertex.plant.linear, ranks, nominal.basis, nominal.mixings)
            if found.driving and require_feasible(vertex, found.driving, request.form):
                other = reduce_channels(vertex, found.driving, request.form)
                if other.measured.order == nominal.measured.order and np.allclose(other.leads, nominal.leads):
                    return other
        raise InputError(
            "A vertex must have the model's size, rate and delays, since one gain serves them all. For "
            "uncertain delays use wiener."
        )

    return [nominal, *map(like_nominal, request.vertices)]


def _designed(name: str, model: Model, request: Request, found: Feasibility, wait: int) -> Rated:
    """The observer, and the factor by which its noise exceeds the least."""
    zeros = np.exp(np.divide(found.zeros, model.rate)) if model.continuous else np.array(found.zeros)
    fixed = float(np.abs(zeros).max(initial=0))
    if request.sigma and fixed >= request.sigma:
        raise DesignError(
            f"The invariant zero at {describe(zeros[0])} is a pole of every unknown-input observer. Ask for "
            f"a decay radius above {fixed:.6g}, or add a sensor without that zero."
        )
    reduction, *others = reductions(model, found, request, wait)
    feedback, noise = request.design != "open loop", np.sqrt(np.diag(model.R))
    correct = feedback and not request.published
    designer = Designer(reduction.noise, len(reduction.basis), fixed, correct=correct)
    if found.driving:
        # No exact inverse beats weighted least squares at each frequency.
        floor = float(np.mean(1 / np.sum(inverse_noise(model) ** -2.0, axis=0)))
        # An integrator has no DC gain to be wrong about.
        levels = [0.0 if model.unstable_poles[k].size else path.dc_gain for k, path in model.paths.items()]
        designer = replace(designer, floor=floor, levels=levels / noise)
    try:
        gain = designer.solve(request, [other.noise for other in others])
        certificate, basis = gain.proof(reduction.measured._closed_loop(gain.L).A, request)
        M = designer.correction(gain.L) if gain.M is None else gain.M
    except DesignError as error:
        mend = "A lower rate or another sensor may succeed, and kalman_smoother needs no exact inverse."
        if request.L is not None:
            mend = "Another gain may succeed, such as that of uio_kalman."
        elif request.sigma or request.poles is not None or request.cutoff:
            mend = "A slower decay may succeed."
        raise DesignError(f"{error} {mend}") from None

    covariance, settings = designer.covariance(gain.L, M), settings_of(request, gain, model.rate)
    settings |= {"driving": found.driving or None, "form": request.form, "published": request.published}
    settings["noise"] = dict(zip(model.plant.outputs, noise.tolist(), strict=True))
    if request.objective != "decay":
        errors = reduction.noise._closed_loop(gain.L, M).pick(slice(len(M)))
        settings |= _norms(errors, reduction.noise.width, covariance, request.objective, gain.bound)
    runtime = Runtime(model, _filter(model, reduction, gain.L, M).in_basis(basis), covariance)
    if request.vertices and model.channels:
        settings["mismatch_gain"] = max(_mismatch_gain(runtime, vertex) for vertex in request.vertices)
    excess = 1.0
    with suppress(DesignError):
        excess = designer.excess(gain.L, _GOOD_ENOUGH) if feedback else excess
    return excess, Observer(name, gain.L, certificate, settings, _runtime=runtime)


def settings_of(request: Request, gain: Gain, fs: float) -> dict[str, Any]:
    lmi = {"objective": request.objective, "solver": None, "vertices": len(request.vertices)}
    settings = {"sigma": gain.sigma} | (lmi if request.design == "lmi" else {}) | gain.settings
    if cycles := gain.settings.get("cutoff"):
        settings["cutoff"] = round(cycles * fs, 12)
    return settings


def _filter(model: Model, reduction: Reduction, L: Array, M: Array) -> Filter:
    form, n = reduction.measured, len(reduction.basis)
    loop = form._closed_loop(L, M)
    shaped = Filter(loop, len(M), reduction.leads, form.width, reduction.ahead, reduction.state_lead)
    if model.plant.channels:
        return shaped
    entry, opening = np.eye(loop.order, n) @ np.linalg.inv(reduction.basis), np.zeros_like(loop.B)
    if model.continuous:
        entry, opening = sampling.carried_start(shaped, entry, form.Du[:n])
    return replace(shaped, entry=entry, opening=opening)


def _norms(errors: System, width: int, covariance: Array, objective: str, bound: float) -> dict[str, float]:
    """From the noise to the error, recomputed from the whole observer and not taken from the solver."""
    cycles = np.append(np.linspace(0, 0.5, _GRID), np.abs(np.angle(errors.poles())) / (2 * np.pi))
    shaped = Filter(errors, len(errors.C), np.zeros(errors.B.shape[1] // width), width)
    shaped = shaped if errors.order < 40 else Filter.of_taps(*shaped.taps(slice(None), 2 * _GRID))
    peak = np.linalg.norm(shaped.response(cycles), 2, axis=(1, 2)).max()
    norms = {"h2": float(np.sqrt(np.diag(covariance)[: len(errors.C)].sum())), "hinf": float(peak)}
    if norms[objective] > _BOUND_SLACK * bound:
        raise DesignError(
            f"The solver promised an {objective} norm of {bound:.3g}, but its observer has "
            f"{norms[objective]:.3g}. Try the other solver, or uio_kalman."
        )
    return norms


def _mismatch_gain(runtime: Runtime, truth: Model) -> float:
    """The peak gain from the input to the change in its estimate, if the channels are really `truth`."""
    cycles = np.linspace(0, 0.5, _GRID)[1:]
    change = truth.response(cycles * truth.rate) - runtime.model.response(cycles * truth.rate)
    return float(np.abs(runtime.plain.response(cycles)[:, runtime.inputs] @ change).max())
