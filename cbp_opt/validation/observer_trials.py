"""The simulated trials on which observers are compared, through channels or through a whole plant."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from cbp_opt import checks
from cbp_opt.channels.uncertainty import perturbed
from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.observers import Observer
from cbp_opt.observers.model import Model
from cbp_opt.recording import Recording
from cbp_opt.simulation import simulate

_SHORTEST_INPUT = 64
_SAMPLES = 2000
_BAND = 0.05  # of the sampling rate
_PULSE_SECONDS, _PULSE_RATES = 20, (25, 2000)


def reference_rows(model: Model, reference: ArrayLike, *, allow_nan: bool = False) -> Array:
    rows = [
        checks.vector("reference", row, allow_nan=allow_nan) for row in np.atleast_2d(np.squeeze(reference))
    ]
    if len(rows) != len(model.plant.unknown):
        raise InputError(f"reference needs a row for each unknown input: {list(model.plant.unknown)}.")
    return np.array(rows)


def rms_error(found: Array, truth: Array) -> float:
    """Where both have a value, and without a tenth at each end."""
    errors = (found - truth)[:, truth.shape[1] // 10 : truth.shape[1] - truth.shape[1] // 10]
    return float(np.sqrt(np.nanmean(errors**2))) if np.isfinite(errors).any() else np.nan


@dataclass(frozen=True, eq=False)
class Trials:
    """Periodic `inputs`, the unknown ones first, and the periodic response, which any plant has."""

    model: Model
    inputs: Array

    @classmethod
    def of(cls, model: Model, reference: ArrayLike | None, seed: int) -> "Trials":
        if reference is None and model.plant.channels and _PULSE_RATES[0] <= model.rate <= _PULSE_RATES[1]:
            reference = simulate(seed, duration=_PULSE_SECONDS, fs=model.rate).reference
        given = np.zeros((0, _SAMPLES)) if reference is None else reference_rows(model, reference)
        if (length := given.shape[1]) < _SHORTEST_INPUT or not np.ptp(given, axis=1).all():
            raise InputError(
                f"reference must vary and have at least {_SHORTEST_INPUT} samples. Give a longer one."
            )
        spectra = np.fft.rfft(np.random.default_rng(seed).standard_normal((len(model.plant.inputs), length)))
        noise = np.fft.irfft(spectra * (np.fft.rfftfreq(length) < _BAND), length)
        inputs = np.vstack([given, (noise / noise.std(axis=1, keepdims=True))[len(given) :]])
        # A plant may integrate a mean without end.
        return cls(model, inputs if model.plant.channels else inputs - inputs.mean(axis=1, keepdims=True))

    def recording(self, snr_db: float | None, error: float, rng: np.random.Generator) -> Recording:
        plant, outputs = self.model.plant, self._outputs(error, rng)
        if snr_db is not None:
            outputs += (
                10 ** (-snr_db / 20) * outputs.std(axis=1, keepdims=True) * rng.standard_normal(outputs.shape)
            )
        signals = np.vstack([outputs, self.inputs[len(plant.unknown) :]])
        return Recording(dict(zip(plant.signals, signals, strict=True)), self.model.rate)

    def _outputs(self, error: float, rng: np.random.Generator) -> Array:
        plant, fs, length = self.model.plant, self.model.rate, self.inputs.shape[1]
        if plant.channels is not None:
            channels = perturbed(plant.channels, error, rng) if error else plant.channels
            return np.array([one.simulate(self.inputs[0], fs, start="periodic") for one in channels.values()])
        system = plant.linear
        rest = np.eye(system.order) * bool(system.fs)  # a discrete plant's parameters are in A - I
        A, B = (one * (1 + error * rng.uniform(-1, 1, one.shape)) for one in (system.A - rest, system.B))
        gains = replace(system, A=rest + A, B=B).frequency_response(
            np.fft.rfftfreq(length, 1 / fs)[1:].astype(float)
        )
        spectra = np.einsum("fij,jf->if", gains, np.fft.rfft(self.inputs)[:, 1:])
        return np.fft.irfft(np.pad(spectra, ((0, 0), (1, 0))), length)

    def error(self, observer: Observer, recording: Recording) -> float:
        found = observer.run(replace(recording, periodic=True))
        return rms_error(found.inputs, self.inputs[: len(self.model.plant.unknown)])
