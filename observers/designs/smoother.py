"""The steady-state Kalman smoother, which knows how smooth the inputs are and may wait for later samples."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cbp_opt import checks
from cbp_opt.channels.plant import Selection
from cbp_opt.channels.system import System
from cbp_opt.dsp import minimum_phase
from cbp_opt.errors import EstimateWarning, InputError
from cbp_opt.observers import signal_model
from cbp_opt.observers.designs.exact import exact_observer
from cbp_opt.observers.designs.gains import Request
from cbp_opt.observers.designs.inverse import certified
from cbp_opt.observers.errors import DesignError
from cbp_opt.observers.filters import Filter
from cbp_opt.observers.kalman import LONGEST_LAG, steady_smoother
from cbp_opt.observers.model import MOST_CHANNEL_STATES, MOST_PLANT_STATES, Model, model_of
from cbp_opt.observers.observer import Observer
from cbp_opt.observers.runtime import Runtime
from cbp_opt.observers.signal_model import SignalModel, fitted, recorded
from cbp_opt.recording import Recording

Inputs = tuple[SignalModel, ...]

# Whole samples of delay that stay in the model, so that it holds the fraction with a centred interpolator.
_KEPT_DELAY = 5
_NOISIER, _NOISIER_TRIES = 4.0, 3


def kalman_smoother(
    channels: Any,
    statistics: Recording | SignalModel | Sequence[SignalModel],
    *,
    lag: float | None = None,
    unknown: Selection | None = None,
    known: Any = None,
    outputs: Selection | None = None,
) -> Observer:
    """The least-error linear estimate of inputs that each follow a `SignalModel`, and of the states.

    It needs no stable inverse, and passes far less noise than an exact observer. With `lag=0` it is the
    disturbance observer: a Kalman filter that has the inputs among its states.

    Args:
        channels: The channels by signal name, or a plant, which may have integrators and unstable modes.
        statistics: A recording to fit the models to; or the model of every unknown input, or one for each.
            It also sets the sampling rate.
        lag: The seconds to wait after the input has reached the farthest sensor. None waits until later
            samples no longer matter, which is whole-record smoothing.
        unknown: A plant's unknown inputs, by number or name. By default all whose samples are not given.
        known: The known inputs' samples by name, unless the recording holds them.
        outputs: The outputs that are measured, by number or name; all by default.

    Returns:
        The observer.

    Raises:
        DesignError: The outputs cannot tell the inputs apart, or hide a mode that does not decay.

    Example:
        >>> from cbp_opt.observers import SignalModel, kalman_smoother
        >>> tank = ([[0.0]], [[1.0]], [[1.0]], [[0.0]])  # its level integrates an unknown inflow
        >>> walk = SignalModel(fs=1, noise={"level": 0.1}, poles=(1,), drive=0.05)
        >>> kalman_smoother(tank, walk, lag=0).run([5, 7, 9, 11, 13]).inputs.round(2)
        array([[2., 2., 2., 2., 2.]])
    """
    models: Any = [statistics] if isinstance(statistics, SignalModel) else statistics
    if not (isinstance(models, Sequence) and models and all(isinstance(one, SignalModel) for one in models)):
        model, samples = recorded(channels, models, unknown, known, outputs)
        if lag is None and model.order > MOST_CHANNEL_STATES:  # a measured response has no need of states
            from cbp_opt.observers.designs.wiener_filter import wiener

            return replace(wiener(channels, models, uncertainty=0, outputs=outputs), design="kalman-smoother")
        return fitted_smoother("kalman-smoother", model, fitted(model, samples, models.periodic), lag)
    first = models[0]
    model = model_of(channels, first.fs, unknown, outputs, known=known, signals=list(first.noise))
    count = len(model.plant.unknown)
    if len(models) not in (1, count) or any((one.fs, one.noise) != (first.fs, first.noise) for one in models):
        raise InputError(f"Give one SignalModel, or one for each of {count} inputs with one fs and noise.")
    checks.per_signal("noise", first.noise, model.plant.outputs)
    signal_model.require_estimable(model)
    return smoother_of("kalman-smoother", model, tuple(models) * (count // len(models)), lag)


def fitted_smoother(name: str, model: Model, statistics: Inputs, lag: float | None) -> Observer:
    for _ in range(_NOISIER_TRIES):
        with suppress(DesignError):
            return smoother_of(name, model, statistics, lag)
        # Nearly exact signals call for a gain too large to certify.
        noise = {signal: _NOISIER * rms for signal, rms in statistics[0].noise.items()}
        statistics = tuple(replace(one, noise=noise) for one in statistics)
    return smoother_of(name, model, statistics, lag)


def smoother_of(name: str, model: Model, statistics: Inputs, lag: float | None) -> Observer:
    noise = {signal: statistics[0].noise[signal] for signal in model.plant.outputs}
    model = replace(model, R=np.diag(np.square(list(noise.values()))))
    settings = {"lag": lag, "noise": noise}
    entry, leads, farthest = None, np.zeros(len(model.plant.signals)), 0.0
    if model.plant.channels is not None:
        if model.order > MOST_CHANNEL_STATES and len(noise) == 1 and lag is not None:
            runtime = Runtime(model, _factorised(model, statistics[0], lag), None, True, statistics, lag)
            return certified(name, runtime, settings)
        model.require_few_states()
        delays, poles = np.array([c.delay_samples for c in model.sampled.values()]), statistics[0].poles
        # Only states carry a long memory across a record's ends: that of slow modes, or of a missing level.
        remembers = 1 not in poles or model.needs_states
        if remembers and delays.min() >= 0 and model.order + delays.sum() < MOST_PLANT_STATES:
            model, farthest = model.joined(), delays.max()
    if model.plant.channels is None:
        system, entry = signal_model.plant_with_inputs(model, statistics)
    else:
        leads = np.maximum(np.floor(delays) - _KEPT_DELAY, np.where(delays < 0, -np.inf, 0))
        paths = map(lambda c, d: replace(c, delay_samples=d), model.sampled.values(), delays - leads)
        seen = System.sharing_input([System.static(np.eye(1)), *(path.matrices().system() for path in paths)])
        system = signal_model.shaping_filter(statistics[0]).then(seen)
        farthest = max(delays.max(), 0) - leads.max()
    steps = None if lag is None else _steps(farthest, lag, model.rate)
    shaped, covariance = steady_smoother(system, 2 * len(statistics), model.R, steps)
    runtime = Runtime(model, replace(shaped, leads=leads, entry=entry), covariance, True, statistics, lag)
    return certified(name, runtime, settings, len(noise))


def _steps(delay: float, lag: float, fs: float) -> int:
    if (steps := math.ceil(delay + checks.number("lag", lag, at_least=0) * fs - 1e-9)) > LONGEST_LAG:
        raise InputError(f"lag is in seconds, and {lag:g} is very long. For the whole record give None.")
    return steps


def _factorised(model: Model, statistics: SignalModel, lag: float) -> Filter:
    """The same filter for one channel that is too long for states, by Wiener's spectral factorisation."""
    (channel,), free = model.sampled.values(), 1 in statistics.poles
    steps = _steps(max(channel.delay_samples, 0), lag, model.rate)
    size = 2 ** math.ceil(math.log2(8 * (model.order + steps)))
    cycles = np.maximum(np.fft.rfftfreq(size), 1e-3 / size)
    # A free level is taken out as a difference, and put back as the sum of the taps that would be too early.
    gains = channel.frequency_response(cycles * model.rate)
    change = (2 * np.sin(np.pi * cycles)) ** (2 * free)
    power = statistics.spectrum(cycles * model.rate) * change
    factor = minimum_phase(power * np.abs(gains) ** 2 + model.R.item() * change, size)
    causal, early = np.split(np.roll(np.fft.irfft(power * (gains / factor).conj()), steps), 2)
    causal[0] += early.sum() * free
    return Filter.of_taps(np.fft.irfft(np.fft.rfft(causal, size) / factor)[None, None, : size // 2], steps)


def with_fewer_outputs(runtime: Runtime, kept: tuple[int, ...]) -> Runtime | None:
    """What stands in while the other sensors are intermittent."""
    if (model := runtime.model.with_outputs(kept)).channels:  # without the states that only the others show
        model = replace(model_of(model.channels, model.fs, None), R=model.R)
    with suppress(DesignError), warnings.catch_warnings(action="ignore", category=EstimateWarning):
        if not runtime.modelled:
            return exact_observer("kalman", model, Request("kalman", exact=bool(model.Q.any())))._runtime
        if runtime.statistics:
            return smoother_of("kalman-smoother", model, runtime.statistics, runtime.lag)._runtime
    return None
