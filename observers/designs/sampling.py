"""Whether an observer, which runs on samples in floating point, still answers for its plant."""

import numpy as np

from cbp_opt.channels.sampling import BAND
from cbp_opt.checks import Array
from cbp_opt.observers.errors import DesignError
from cbp_opt.observers.feasibility import Feasibility
from cbp_opt.observers.filters import Filter
from cbp_opt.observers.model import Model
from cbp_opt.observers.modes import describe
from cbp_opt.observers.observer import Observer
from cbp_opt.observers.reduction import moved

# Slow inputs, as shares of the sampling rate, and the error at each that makes an observer useless.
_PROBES, _USELESS = np.array([0.00411, 0.0203]), np.array([1e-3, 1.0])
_EXACT, _STRICT = 1e-4, 1e-7
_ROUNDING = 1e-5  # computed signals are wrong in more than their last bit
_MOST_DERIVATIVES = 12
_SMOOTHER = "or use kalman_smoother, which needs no exact inverse"


def require_few_derivatives(model: Model, found: Feasibility) -> None:
    if model.continuous and model.fs and (found.delay or 0) > _MOST_DERIVATIVES:
        raise DesignError(
            f"The unknown inputs show only in derivative {found.delay} of the outputs, and samples at "
            f"{model.fs:g} Hz give none beyond {_MOST_DERIVATIVES} in floating point. Add a sensor nearer to "
            f"the input, {_SMOOTHER}."
        )


def carried_start(shaped: Filter, entry: Array, held: Array) -> tuple[Array, Array]:
    """The loop's state at its first whole window, from the plant's state at sample 0 and from that window.

    The loop's state is `entry` times the plant's without `held` times the window. The windows that reach
    back before sample 0 continue the polynomial through the first.
    """
    loop, signals = shaped.system, np.eye(len(shaped.leads))
    windows = [np.kron(moved(shaped.width, k), signals) for k in range(-shaped.behind, 0)]
    opening = -entry @ held @ windows[0]
    for window in windows:
        entry, opening = loop.A @ entry, loop.A @ opening + loop.B @ window
    return entry, opening


def _errors(observer: Observer, frequencies: Array) -> tuple[Array, Array]:
    """The relative error of each unknown input for a sinusoid on it, and of any estimate for one on any."""
    model = observer._runtime.model
    m, n, (state_units, input_units, _) = len(model.plant.unknown), len(model.plant.states), model.units
    (states, signals), inputs = model.excited(np.asarray(2j * np.pi * frequencies)), np.diag(input_units)
    found = observer._runtime.filter.response(frequencies / observer.fs) @ signals
    sizes = np.abs(states / state_units[:, None]).max(axis=1, keepdims=True, initial=1)
    of_inputs = np.abs((found[:, n:] - inputs[:m]) / input_units[:m, None])
    of_states = np.abs((found[:, :n] - states) / state_units[:, None] / sizes)
    own = np.einsum("fii->fi", of_inputs[..., :m]).max(axis=1)
    return own, np.hstack([of_inputs, of_states]).max(axis=(1, 2))


def require_accurate(observer: Observer, *, strict: bool) -> None:
    """A discrete plant's observer errs by rounding alone, and a `strict` check allows it next to none."""
    fs, errors = observer.fs, _errors(observer, _PROBES * observer.fs)[0]
    errors = errors if strict else errors + _rounding_error(observer)
    if np.all(errors < (_STRICT if strict else _USELESS)):
        return
    zeros = observer._runtime.model.plant.from_unknown.structure()[0]
    if (fastest := np.abs(zeros).max(initial=0)) < 2 * fs or not observer._runtime.model.continuous:
        raise DesignError(
            f"At {fs:g} Hz the observer would miss even a slow input by {_percent(errors.max())}: the plant "
            "nearly hides it, which magnifies the errors of sampling and rounding. Add a sensor, "
            f"{_SMOOTHER}."
        )
    # A zero beyond the rate acts as a further derivative, for which the window is too short.
    where = describe(zeros[np.abs(zeros).argmax()], "s")
    raise DesignError(
        f"The plant is strongly detectable, but its invariant zero at {where} is too fast to be inverted at "
        f"{fs:g} Hz. Sample at {fastest:.3g} Hz or more, leave that zero out, {_SMOOTHER}."
    )


def _rounding_error(observer: Observer) -> float:
    """The relative error from the last bit of the outputs, for an input as slow as the plant."""
    model = observer._runtime.model
    sizes = np.abs(model.plant.from_unknown.at(np.asarray((0.1 + 0.9j) * model.slowest))).max(axis=1)
    return float(np.finfo(float).eps * np.linalg.norm(sizes * list(observer.noise_gains.values())))


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def cautions(observer: Observer) -> list[str]:
    model, fs, causes = observer._runtime.model, observer.fs, []
    if (rounding := _rounding_error(observer)) > _ROUNDING:
        causes.append(
            f"in floating point: rounding of the outputs alone can cost {_percent(rounding)} of the input. "
            "Sample more slowly, or add a sensor nearer to the input"
        )
    poles = model.plant.linear.poles() / (2 * np.pi)
    if len(ringing := poles[(poles.imag > 1.25 * BAND * fs) & (-poles.real < 0.5 * np.abs(poles))].imag):
        causes.append(
            f"near its mode at {ringing.max():.3g} Hz. If the inputs reach that frequency, sample at "
            f"{1.5 * ringing.max() / BAND:.3g} Hz or more"
        )
    probes = _PROBES * fs
    lowest = min(probes[0], model.slowest / 20)
    # The error peaks where the observer rings.
    own = 1.000001 * np.angle(observer.poles) * fs / (2 * np.pi)
    hertz = np.r_[probes, np.geomspace(lowest, probes[1], 16), own[(own > lowest) & (own < probes[1])]]
    errors = _errors(observer, hertz)[1]
    if errors.max() > _EXACT:
        # Truncation grows with the frequency, and rounding does not.
        worst = hertz[errors.argmax()]
        causes.append(
            f"even for slow inputs: at {worst:.3g} Hz the estimates are off by {_percent(errors.max())}. "
            f"{'Sample faster' if worst > probes[0] else 'Try another rate'}, or add a sensor"
        )
    message = f"Sampling at {fs:g} Hz cannot keep the plant's response "
    return [message + ". Nor can it ".join(causes) + "."] if causes else []
