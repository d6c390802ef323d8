"""Whether single precision suffices for a filter, over the range that its signals and states will reach."""

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.observers.equations import lyapunov
from cbp_opt.observers.errors import DesignError
from cbp_opt.observers.filters import Filter
from cbp_opt.observers.model import Model

_TOLERANCE = 1e-3
_HALF_ULP = 2.0**-24
_DRIFT_SECONDS = 86_400


def require_single_precision(shaped: Filter, model: Model, ranges: Array | None) -> None:
    """`ranges` are those of the signals and then of the unknown inputs."""
    signals, states, sizes, drifts = _reach(shaped, model)
    if ranges is not None:
        signals, inputs = np.split(ranges, [len(signals)])
        states = np.abs(shaped.steady) @ signals
        # A state is as large as a slow sinusoid of these inputs makes it, or as the signals do.
        steady = shaped.system.C @ shaped.steady + sum(np.hsplit(shaped.system.D, shaped.width))
        swings = sizes * np.max(inputs / sizes[-len(inputs) :])
        sizes = np.append(np.maximum(np.abs(steady) @ signals, swings)[: -len(inputs)], inputs)
    shares = _errors(shaped, signals, states) / sizes
    if shares.max() < _TOLERANCE:
        return
    within = "within these ranges" if ranges is not None else "for slow inputs"
    mend = "smaller ranges" if ranges is not None else "a lower rate"
    if drifts and ranges is None:
        within, mend = "once the plant has drifted for a day", "give ranges= if the signals stay within some"
    raise DesignError(
        f"In single precision, rounding would put {model.results[int(shares.argmax())]} off by about "
        f'{100 * shares.max():.2g}% of its size {within}. Use precision="double", or {mend}.'
    )


def _reach(shaped: Filter, model: Model) -> tuple[Array, Array, Array, bool]:
    """The sizes of the signals, the filter's states and the results for slow inputs, and if they drift.

    The inputs are of size 1 in balanced units, as sinusoids a little off the slowest mode and as constants.
    """
    if model.plant.system is None:
        hertz = np.geomspace(1e-3, 0.1, 16) * model.rate
        gains = [channel.frequency_response(hertz) for channel in model.sampled.values()]
        return np.abs(gains).max(axis=1), np.zeros(0), np.ones(1), False
    (state_units, inputs, _), m = model.units, len(model.plant.unknown)
    slow = min(0.93 * model.slowest, 0.1 * model.rate)
    # The response to an input that grows with a time constant of a day is about that to a day of a constant.
    points = np.array([1j * slow, min(1 / _DRIFT_SECONDS, 1e-4 * slow)])
    turns, (states, signals) = np.exp(points / model.rate), model.excited(points)
    A, B, powers = shaped.system.A, shaped.system.B, turns[:, None] ** np.arange(shaped.width)
    windows = (powers[..., None, None] * signals[:, None]).reshape(2, -1, len(inputs))
    own = np.linalg.solve(turns[:, None, None] * np.eye(len(A)) - A, B @ windows)
    signals, own, states = (np.abs(each).sum(axis=2) for each in (signals, own, states))
    sizes = np.append(np.maximum(states.max(axis=0), 1e-3 * state_units), inputs[:m])[-shaped.estimates :]
    return signals.max(axis=0), own.max(axis=0), sizes, bool(np.any(signals[1] > 1e3 * signals[0]))


def _errors(shaped: Filter, signals: Array, states: Array) -> Array:
    """Of each result. Every term of a sum is off by up to half a unit in its last place, independently.

    An error in the state's step may be the same at each sample, or may differ like noise.
    """
    system, window = shaped.system, np.tile(signals, shaped.width)
    step = np.linalg.norm(np.hstack([system.A * states, system.B * window]), axis=1)
    direct = np.linalg.norm(np.hstack([system.C * states, system.D * window]), axis=1)
    constant = np.linalg.norm(np.linalg.solve(np.eye(system.order) - system.A.T, system.C.T).T * step, axis=1)
    noisy = np.sqrt(np.abs(np.diag(system.C @ lyapunov(system.A, np.diag(step**2)) @ system.C.T)))
    return np.asarray(_HALF_ULP * (direct + noisy + constant / 2))
