"""A statistical model of an unknown input and of the noise, for the smoothers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal as dsp

from cbp_opt import checks
from cbp_opt.channels.plant import Selection, as_plant
from cbp_opt.channels.stages import Matrices, Rational
from cbp_opt.channels.system import System
from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.likelihood import Statistics, fit_statistics
from cbp_opt.observers.errors import DesignError
from cbp_opt.observers.feasibility import assess, spurious_instability
from cbp_opt.observers.model import Model, model_of
from cbp_opt.observers.signals import signal_rows
from cbp_opt.recording import FrozenMapping, Recording, sampling_rate

# The noise is never taken as less than these shares of a signal's deviation. Less would make the design
# ill-posed or, where the plant blocks a constant input, make the smoother an integrator.
_QUIETEST, _QUIETEST_WITHOUT_LEVEL = 1e-4, 5e-3
_AT_REST = 1e-10  # cycles per sample
_LONGEST_LEVEL = 1000  # samples


@dataclass(frozen=True)
class SignalModel:
    """An input of white noise through 1 / prod(1 - pole / z), plus white noise.

    Attributes:
        fs: The sampling rate in hertz.
        noise: Each signal's measurement noise RMS, by name.
        poles: In the z-plane. One at 1 lets the input's level take any value; without one, the estimate is
            drawn towards zero.
        drive: The RMS of the white noise that passes through the poles.
        white: The RMS of the input's white part.
    """

    fs: float
    noise: Mapping[str, float]
    poles: tuple[complex, ...]
    drive: float
    white: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.noise, Mapping):
            raise InputError("noise must give each signal's noise RMS by name: {'speed': 1.5}.")
        noise = {name: checks.number(f"noise[{name!r}]", rms, above=0) for name, rms in self.noise.items()}
        try:
            poles = np.asarray(self.poles, dtype=complex).ravel()
        except (TypeError, ValueError):
            poles = np.full(1, np.inf, dtype=complex)
        if not np.all(np.abs(poles) <= 1 + 1e-12) or not np.allclose(np.imag(np.poly(poles)), 0):
            raise InputError("poles must lie in or on the unit circle, complex ones in conjugate pairs.")
        object.__setattr__(self, "fs", sampling_rate(self.fs))
        object.__setattr__(self, "noise", FrozenMapping(noise))
        object.__setattr__(self, "poles", tuple(poles.tolist()))
        object.__setattr__(self, "drive", checks.number("drive", self.drive, above=0))
        object.__setattr__(self, "white", checks.number("white", self.white, at_least=0))

    @classmethod
    def fit(
        cls,
        channels: Any,
        recording: Recording,
        *,
        unknown: Selection | None = None,
        known: Any = None,
        outputs: Selection | None = None,
    ) -> Any:
        """Judge the model from a recording, without a reference: a free level and one resonance.

        Args:
            channels: The channels by signal name, or a plant.
            recording: Their signals.
            unknown: As for `kalman_smoother`.
            known: As for `kalman_smoother`.
            outputs: As for `kalman_smoother`.

        Returns:
            The model, or a tuple with one for each of several unknown inputs.
        """
        models = fitted(*recorded(channels, recording, unknown, known, outputs), recording.periodic)
        return models[0] if len(models) == 1 else models

    def spectrum(self, frequencies: ArrayLike) -> Array:
        """The input's power per sample.

        Args:
            frequencies: In hertz.
        """
        delay = np.exp(-2j * np.pi * np.asarray(frequencies, dtype=float) / self.fs)
        shape = np.abs(np.prod(1 - np.multiply.outer(delay, np.array(self.poles)), axis=-1)) ** 2
        with np.errstate(divide="ignore"):
            return np.asarray(self.drive**2 / shape + self.white**2)


def recorded(
    given: Any, recording: Recording, unknown: Selection | None, known: Any, outputs: Selection | None
) -> tuple[Model, Array]:
    """The model and its signals. By default the known inputs are those whose samples are given, by name."""
    if not isinstance(recording, Recording):
        raise InputError(
            "This design learns the noise and the inputs' spectra from a Recording, not from a "
            f"{type(recording).__name__}. Give Recording(signals, fs)."
        )
    whole, named = as_plant(given, fs=recording.fs), known if hasattr(known, "keys") else None
    if known is None and unknown is None:
        named = [name for name in whole.inputs if name in recording.names and name not in whole.outputs]
    elif named is None and unknown is None:
        raise InputError("Give the known inputs by name, as in known={'voltage': samples}, or name unknown=.")
    names = [name for name in recording.names if name not in whole.inputs or name in whole.outputs]
    model = model_of(whole, recording.fs, unknown, outputs, known=named, signals=names)
    return model, signal_rows(model.plant, recording.fs, recording, known)


def require_estimable(model: Model) -> None:
    """A model of the inputs makes up for any zero, but not for inputs or modes that the outputs hide."""
    if model.plant.channels is not None:
        reason = spurious_instability(model)
    else:
        failures = assess(model).failures
        reason = failures.get("not left invertible") or failures.get("undetectable mode") or ""
    if reason:
        raise DesignError(reason)


def judged(model: Model, samples: Array, periodic: bool) -> tuple[Statistics, Array]:
    """The statistics of the signals, and each output's noise with its floor."""
    outputs, known = np.split(samples, [len(model.R)])
    if np.isnan(known).any():
        raise InputError("A known input misses samples, so the outputs cannot be judged. Fill them.")
    if len(known):
        outputs = model.plant.sample(model.rate).without_known(outputs, known)
    present = [row[np.isfinite(row)] for row in outputs]
    for name, row in zip(model.plant.outputs, present, strict=True):
        if len(row) < 8 or not np.ptp(row):
            raise InputError(
                f"The noise cannot be judged from {name!r}, which is a flat signal or has under 8 samples. "
                "Give a longer recording, or list the other signals in outputs=."
            )
    statistics = fit_statistics(outputs, model.response, model.rate, periodic=periodic)
    # The spread of an output that drifts says nothing of its noise, so that of its steps counts too.
    spreads = np.array([min(row.std(), 10 * np.diff(row).std()) for row in present])
    return statistics, np.maximum(statistics.balanced_noise, _QUIETEST * spreads)


def fitted(model: Model, samples: Array, periodic: bool) -> tuple[SignalModel, ...]:
    require_estimable(model)
    statistics, noise = judged(model, samples, periodic)
    hertz = np.append(_AT_REST, np.geomspace(1.01 / samples.shape[1], 0.49, 32)) * model.rate
    gains = model.response(hertz) / noise[:, None]
    sizes = np.linalg.norm(gains, axis=1)
    free = sizes[0] > 1e-4 * sizes[1:].max(axis=0)
    if free.sum() > 1 and np.linalg.cond(gains[0][:, free] / sizes[0, free]) > 1e6:
        free &= "zero at rest" not in assess(model).failures
    if not free.all():
        noise = np.maximum(noise, _QUIETEST_WITHOUT_LEVEL * np.nanstd(samples[: len(noise)], axis=1))
    levels = dict(zip(model.plant.outputs, noise.tolist(), strict=True))
    models = []
    for k, own in enumerate(free):
        poles, drive, white = statistics.autoregression(k, bool(own))
        # A level that never moved within the record would take the filter for ever to learn.
        slowest = np.abs(np.prod(1 - np.array(poles) * np.exp(-1j / min(samples.shape[1], _LONGEST_LEVEL))))
        models.append(SignalModel(model.rate, levels, poles, max(drive, white * slowest * own), white))
    return tuple(models)


def shaping_filter(model: SignalModel) -> System:
    """From two sources of unit white noise to the input. The coloured part is in second-order sections."""
    sections = dsp.zpk2sos(np.zeros(len(model.poles)), np.array(model.poles), model.drive)
    stages = (Rational(row[:3], np.trim_zeros(row[3:], "b")).matrices() for row in sections)
    coloured = reduce(Matrices.then, stages).system()
    return replace(coloured, B=coloured.B * [1, 0], D=np.array([[coloured.D.item(), model.white]]))


def plant_with_inputs(model: Model, statistics: Sequence[SignalModel]) -> tuple[System, Array]:
    """From two sources for each unknown input, and the known inputs, to all else.

    Also the map from the plant's state to the whole one.
    """
    plant, n = model.plant.linear, model.plant.linear.order
    m, r, sampled = len(statistics), len(model.plant.known), model.plant.sample(model.rate)
    # Each input's states count in units of its drive, or the fit of the start would depend on the user's.
    unit_models = (replace(one, drive=1.0, white=one.white / one.drive) for one in statistics)
    inputs = System.apart([shaping_filter(one) for one in unit_models])
    if model.continuous and n:
        # The plant is sampled for inputs that are linear between samples, which blunts a smooth one by a
        # twelfth of its second difference. So it is driven by an input that is sharper by as much.
        weights = np.kron(np.array([[-1, 14, -1], [0, 12, 0]]) / 12, np.eye(m))
        inputs = inputs.then(System.window(m, 3)).then(System.static(weights))
    else:
        inputs = inputs.then(System.static(np.vstack([np.eye(m)] * 2)))
    inputs = inputs.then(System.static(np.diag([one.drive for one in statistics] * 2)))
    # From the driving, the unknown and the known inputs to the states, the unknown inputs and the outputs.
    driving, own = np.eye(2 * m + r)[np.r_[:m, 2 * m : 2 * m + r]], np.eye(2 * m + r)[m:]
    ramp = sampled.B_next @ driving
    C, units = np.vstack([np.eye(n), np.zeros((m, n)), plant.C]), model.units[0]
    D = np.vstack([ramp, own[:m], plant.C @ ramp + plant.D @ own])
    body = System(sampled.A, sampled.system.B @ driving, C, D).in_basis(np.diag(units))
    whole = replace(System.apart([inputs, System.static(np.eye(r))]).then(body), fs=model.fs)
    return whole, np.eye(whole.order, n, -inputs.order) / units
