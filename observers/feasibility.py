"""Whether the outputs determine the states and the unknown inputs, how soon, and if not, why not."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbp_opt import checks
from cbp_opt.channels import common_zeros
from cbp_opt.channels.plant import Selection
from cbp_opt.channels.system import hidden_modes
from cbp_opt.checks import Array, ComplexArray
from cbp_opt.observers.errors import DesignError
from cbp_opt.observers.model import CIRCLE_MARGIN, Model, has_own_dynamics, model_of, outside_circle
from cbp_opt.observers.modes import describe, slow_modes
from cbp_opt.observers.reduction import reduce_channels
from cbp_opt.recording import FrozenMapping

_SAME_ZERO, _SAME_POINT = 1e-6, 1e-4
# A delay line's zeros belong at the origin, but rounding scatters them over a disc about this large.
_ORIGIN = 0.05
_GRID = 128
_FAR_CHEAPER = 4.0


@dataclass(frozen=True)
class Feasibility:
    """The outcome of `check_feasibility`.

    Attributes:
        feasible: Whether an exact observer exists. It can where an assumption fails: a gain stabilises the
            inverse of a non-minimum-phase channel, a stable zero only limits the decay, and a delay makes up
            for the rank condition.
        driving: The signal whose channel is inverted; empty if all outputs are used alike.
        failures: An explanation for each assumption that fails. The keys are "not left invertible",
            "unstable zero", "undamped zero", "zero at rest", "undetectable mode" and "rank condition", and
            for channels also "common zero", "non-minimum-phase driving channel" and "unstable channel".
        zeros: The invariant zeros, least stable first, in the s-plane for a continuous plant. Each is a pole
            of every observer. Those of channels are the zeros that they share.
        strongly_detectable: Whether outputs at rest imply that the state comes to rest, whatever the input.
        rank_condition: Whether the present outputs suffice for the states: rank CB = rank B, if there is no
            feedthrough.
        delay: The later samples, or derivatives, that determine the unknown inputs. None if none do.
    """

    feasible: bool
    driving: str
    failures: Mapping[str, str]
    zeros: tuple[complex, ...] = ()
    strongly_detectable: bool | None = None
    rank_condition: bool | None = None
    delay: int | None = None
    # The unknown inputs that show within each delay, and states in which the inverse is nearly triangular.
    _structure: Any = field(default=None, compare=False, repr=False, kw_only=True)

    def __bool__(self) -> bool:
        return self.feasible

    def __str__(self) -> str:
        kind = "continuous-time" if self.strongly_detectable and not self.driving else "unknown-input"
        verdict = "An observer exists." if self.feasible else f"No {kind} observer exists."
        return " ".join([verdict, *(self.failures.values() or ["Every assumption holds."])])


def check_feasibility(
    channels: Any,
    fs: float | None = None,
    *,
    driving: str | None = None,
    form: str = "aligned",
    unknown: Selection = (0,),
    outputs: Selection | None = None,
) -> Feasibility:
    """Test the assumptions behind an observer that is exact for any input.

    Args:
        channels: The channels by signal name, or a plant.
        fs: The sampling rate in hertz. A plant may go without.
        driving: The signal whose channel is inverted; see `augmented_plant`.
        form: "aligned" or "literal"; see `augmented_plant`.
        unknown: A plant's unknown inputs, by number or name.
        outputs: The outputs that are measured, by number or name; all by default.

    Returns:
        The verdict and its reasons; true if an observer exists.

    Example:
        >>> from cbp_opt.observers import check_feasibility
        >>> A, B, C = [[-1, 1, 0], [-1, 0, 0], [0, -1, -1]], [-1, 0, 0], [[1, 0, 0], [0, 0, 1]]
        >>> outcome = check_feasibility((A, B, C, 0))
        >>> outcome.strongly_detectable, outcome.rank_condition, outcome.zeros
        (True, True, ())
    """
    return assess(as_driven(model_of(channels, fs, unknown, outputs), driving, form), driving, form)


def as_driven(model: Model, driving: str | None, form: str) -> Model:
    """`model` as channels, if the options speak of Theorem 2."""
    if driving is not None:
        checks.choice("driving signal", driving, model.plant.outputs)
    literal = checks.choice("form", form, ("aligned", "literal")) == "literal"
    return model.apart() if driving or literal else model


def assess(model: Model, driving: str | None = None, form: str = "aligned") -> Feasibility:
    if model.plant.channels is None:
        return _of_system(model)
    return _of_channels(model, driving or driving_order(model)[0], form)


def require_feasible(model: Model, driving: str | None = None, form: str = "aligned") -> Feasibility:
    if not (outcome := assess(model, driving, form)):
        raise DesignError(str(outcome))
    return outcome


def _of_system(model: Model) -> Feasibility:
    """Hautus: the plant must be left invertible, with every invariant zero stable."""
    system, count = model.plant.from_unknown, len(model.plant.unknown)
    zeros, ranks, basis = system.structure()
    if ranks[-1] < count:
        reason = FrozenMapping({"not left invertible": _too_few(count, len(model.R), ranks[-1])})
        return Feasibility(False, "", reason, strongly_detectable=False, rank_condition=False)
    growth = np.abs(zeros) - 1 if system.fs else zeros.real / system.rate
    order = np.argsort(-growth)
    zeros, growth = zeros[order], growth[order]
    failures: dict[str, str] = {}
    for zero, rate in zip(zeros, growth, strict=True):
        if rate > -CIRCLE_MARGIN:
            failures.setdefault(*_explain(model, zero, undamped=rate < _SAME_POINT))
    detectable, delay = not failures, len(ranks) - 1
    if delay > 1 and not (model.channels and model.fs):  # channels are expected to delay
        unit = "samples" if system.fs else "derivatives of the outputs"
        mend = "The observer waits for them."
        if not model.fs:
            mend = "A continuous-time observer cannot take them. Give fs for a sampled one, or add a sensor "
            mend += "nearer to the input, such as one of velocity."
        failures["rank condition"] = (
            f"The rank condition (without feedthrough, rank CB = rank B) fails: the unknown inputs show only "
            f"after {delay} {unit}. {mend}"
        )
    shared = zeros[np.abs(zeros) > _ORIGIN * bool(system.fs)]
    if len(model.channels or ()) > 1 and len(shared):
        failures["common zero"] = _not_coprime(shared[0], "z" if system.fs else "s")
    verdict = detectable and bool(model.fs or delay <= 1), "", FrozenMapping(failures), tuple(zeros.tolist())
    return Feasibility(*verdict, detectable, delay <= 1, delay, _structure=(ranks, basis))


def _too_few(count: int, outputs: int, rank: int) -> str:
    if outputs < count:
        cause = f"it has fewer outputs ({outputs}) than unknown inputs ({count})"
    else:
        cause = f"the transfer matrix from its {count} unknown input{'s' * (count > 1)} has rank {rank}"
    return (
        f"The plant is not left invertible, so not strongly detectable: {cause}, and different inputs give "
        "the same outputs at any delay. Add a sensor that tells them apart, or declare fewer inputs unknown."
    )


def _explain(model: Model, zero: complex, *, undamped: bool) -> tuple[str, str]:
    system = model.plant.from_unknown
    rate, balanced = system.rate, system.in_units(*system.scales())
    where = describe(zero if abs(zero) > 1e-6 * rate else 0j, "z" if system.fs else "s")
    start = f"The plant is not strongly detectable: its invariant zero at {where}"
    if np.any(np.abs(hidden_modes(balanced.A / rate, balanced.C / rate) - zero / rate) < _SAME_POINT):
        return "undetectable mode", (
            f"{start} is an undetectable mode, which does not decay and which no output shows. Add a sensor "
            "that sees it, or leave that state out of the plant."
        )
    if abs(zero / rate - bool(system.fs)) < _SAME_POINT:
        return "zero at rest", (
            f"{start} hides a constant input, as with accelerometers or velocity sensors only. Add a sensor "
            "of position or strain, or use kalman_smoother or wiener for all but the level."
        )
    if undamped:
        return "undamped zero", (
            f"{start} hides an input of that frequency. Add a sensor that responds to it, or use "
            "kalman_smoother or wiener for the other frequencies."
        )
    return "unstable zero", (
        f"{start} is unstable (non-minimum phase), so a growing input can leave the outputs at rest. Add a "
        "sensor without that zero, or use kalman_smoother or wiener, which find a bounded input from later "
        "samples."
    )


def _not_coprime(zero: complex, plane: str) -> str:
    return (
        f"The channels are not coprime: they have a common zero at {describe(zero, plane)}. "
        "Add a channel without it, or remove the factor that they share."
    )


def _of_channels(model: Model, driving: str, form: str) -> Feasibility:
    """Ghasemi's Theorem 2."""
    model.require_few_states()
    failures, shared = {}, _shared_zeros(model)
    if len(shared) and len(model.R) > 1:
        failures["common zero"] = _not_coprime(shared[0], "z")
    if len(zeros := outside_circle(model.sampled[driving].zeros())):
        mend = "No other signal costs less; cbp_opt.channels.low_order_fit gives a minimum-phase stand-in."
        if (best := driving_order(model)[0]) != driving:
            mend = f"Try driving={best!r}."
        failures["non-minimum-phase driving channel"] = (
            f"The driving channel {driving!r} is not minimum phase: its zero at {describe(zeros[0])} "
            f"makes its inverse unstable, which the gain has to mend at a cost in noise. {mend}"
        )
    hidden = zeros
    # The form's poles are the driving channel's zeros and the other channels' poles (Eq. 4-10).
    if len(zeros) or any(map(len, model.unstable_poles.values())):
        inverse = reduce_channels(model, driving, form).measured
        hidden = outside_circle(slow_modes(inverse, 1 - 10 * CIRCLE_MARGIN).hidden)
    if len(hidden):
        failures["undetectable mode"] = (
            f"The mode at {describe(hidden[0])} is undetectable: it does not decay, and no other signal "
            "shows it. Add a channel that passes it, or use kalman_smoother or wiener."
        )
    if reason := spurious_instability(model):
        failures["unstable channel"] = reason
    delay = max(0, math.ceil(max(channel.delay_samples for channel in model.sampled.values()) - 1e-9))
    feasible, listed = not len(hidden) and not reason, tuple(shared.tolist())
    return Feasibility(feasible, driving, FrozenMapping(failures), listed, not len(hidden), delay <= 1, delay)


def _shared_zeros(model: Model) -> ComplexArray:
    channels = list(model.paths.values())
    shared = common_zeros(channels * (2 if len(channels) == 1 else 1), model.rate, tolerance=_SAME_ZERO)
    shared = shared[np.abs(shared) > _ORIGIN]
    return shared[np.argsort(-np.abs(shared))]


def spurious_instability(model: Model) -> str:
    """Names each channel that is unstable only through the rule that samples it."""
    return " ".join(
        f"Channel {name!r} is unstable or undamped at {model.fs:g} Hz: it has a pole at {describe(poles[0])}."
        " Check its parameters; a channel that Euler's rule samples needs a higher rate."
        for name, channel in model.paths.items()
        if not has_own_dynamics(channel) and len(poles := model.unstable_poles[name])
    )


def inverse_noise(model: Model) -> Array:
    """The noise that each channel's inverse passes, as (channel, frequency), off the usual zeros."""
    hertz = (np.arange(_GRID) + 0.5) / (2 * _GRID) * model.rate
    gains = np.abs([channel.without_delay().frequency_response(hertz) for channel in model.sampled.values()])
    return np.asarray(np.sqrt(np.diag(model.R))[:, None] / (gains + 1e-100))


def driving_order(model: Model) -> list[str]:
    """The signals, best driver first. Mirroring an unstable zero multiplies the noise by its size."""
    model.require_few_states()
    unstable = [outside_circle(channel.zeros()) for channel in model.sampled.values()]
    costs = np.log(np.linalg.norm(inverse_noise(model), axis=1))
    costs += [np.log(np.abs(zeros)).sum() for zeros in unstable]
    costs[np.argmin(list(map(len, unstable)))] -= np.log(_FAR_CHEAPER)
    return [model.plant.outputs[index] for index in np.argsort(costs)]
