"""A trained peripheral-to-central filter, and its stored form."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from cbp_opt import checks, storage
from cbp_opt.checks import Array, ComplexArray
from cbp_opt.errors import InputError
from cbp_opt.outputs import PathLike
from cbp_opt.recording import FrozenMapping, Recording, sampling_rate

_KIND, _VERSION = "arx model", 1

# The share of the model's band that passes in full; the rest fades out, as a sharp edge would ring.
_PASS_BAND = 0.8
_PADDING_SAMPLES = 250  # at the model's rate: long enough for its slowest pole to die away


@dataclass(frozen=True, eq=False, repr=False)
class ArxModel:
    """A(z) (x(t) - offset) = sum over signals i of B_i(z) y_i(t + lead), as `train_arx` returns it.

    Attributes:
        denominator: The coefficients of A, in rising powers of 1/z.
        numerators: Those of each B_i, by signal name.
        fs: The rate that z refers to. The model applies to recordings at any rate.
        lead: The seconds by which the filter looks ahead.
        delay: The cohort's median seconds from the aorta to the nearest site.
        offset: The mmHg added to the filter's output.
    """

    denominator: Array
    numerators: Mapping[str, Array]
    fs: float
    lead: float
    delay: float
    offset: float

    def __post_init__(self) -> None:
        numerators = {
            name: checks.vector(f"The numerator of {name!r}", b) for name, b in self.numerators.items()
        }
        denominator = checks.vector("The denominator", self.denominator)
        if not numerators:
            raise InputError("The model has no numerator. Give one per signal.")
        if denominator[0] == 0 or np.any(np.abs(np.roots(denominator)) >= 1):
            raise InputError(
                "The model is unstable: its denominator needs every root inside the unit circle."
            )
        object.__setattr__(self, "numerators", FrozenMapping(numerators))
        object.__setattr__(self, "denominator", denominator)
        object.__setattr__(self, "fs", sampling_rate(self.fs))
        for name in ("lead", "delay", "offset"):
            object.__setattr__(self, name, checks.number(name, getattr(self, name)))

    @property
    def signals(self) -> tuple[str, ...]:
        return tuple(self.numerators)

    def frequency_response(self, frequencies: ArrayLike) -> dict[str, ComplexArray]:
        """The complex gain from each signal to the aorta. It fades to zero at half the model's rate.

        Args:
            frequencies: In hertz.
        """
        hertz = np.asarray(frequencies, dtype=float)
        step_back = np.exp(-2j * np.pi * hertz / self.fs)
        fade = np.clip((1 - 2 * np.abs(hertz) / self.fs) / (1 - _PASS_BAND), 0, 1)
        shared = np.sin(np.pi / 2 * fade) ** 2 * np.exp(2j * np.pi * hertz * self.lead)
        shared = shared / np.polyval(self.denominator[::-1], step_back)
        return {name: shared * np.polyval(b[::-1], step_back) for name, b in self.numerators.items()}

    def save(self, path: PathLike) -> None:
        """Write the model to a JSON file.

        Args:
            path: The file, which is replaced whole or not at all.
        """
        storage.save_json(path, _KIND, _VERSION, vars(self) | {"numerators": dict(self.numerators)})

    @classmethod
    def load(cls, path: PathLike) -> "ArxModel":
        """Read what `save` wrote.

        Args:
            path: The JSON file.

        Raises:
            InputError: It is missing, damaged, of another kind or of a later version.
        """
        with storage.load_json(path, _KIND, _VERSION) as document:
            return cls(**{name: document[name] for name in cls.__dataclass_fields__})

    def __repr__(self) -> str:
        order = len(self.denominator) - 1
        return f"<ArxModel from {', '.join(self.signals)}: order {order} at {self.fs:g} Hz>"


def apply_model(model: ArxModel, recording: Recording) -> Array:
    """The central pressure from a finite recording that holds the model's signals, in the model's order."""
    samples, margin = recording.to_array(), 0
    if not recording.periodic:
        margin = round(_PADDING_SAMPLES * recording.fs / model.fs)
        length = fft.next_fast_len(len(recording) + 2 * margin, real=True)
        samples = np.pad(samples, ((0, 0), (margin, length - len(recording) - margin)), mode="edge")
    length = samples.shape[1]
    gains = np.array([*model.frequency_response(np.fft.rfftfreq(length, 1 / recording.fs)).values()])
    filtered = np.fft.irfft((gains * np.fft.rfft(samples)).sum(axis=0), length)
    return filtered[margin : margin + len(recording)] + model.offset
