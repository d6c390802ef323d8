"""Generalized transfer functions: one channel for a whole population."""

from dataclasses import KW_ONLY, dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from cbp_opt import checks, storage
from cbp_opt.channels import FIR, Channel, Delay, Elastic, Series, StandardLinearSolid, TubeLoad, as_channel
from cbp_opt.channels.stored import channel_from_dict, channel_to_dict
from cbp_opt.checks import Array
from cbp_opt.dsp import band_limited_inverse
from cbp_opt.errors import InputError
from cbp_opt.outputs import PathLike

_KIND, _VERSION = "gtf model", 1
_LONGEST_BEAT_S = 2.0

# Aorta to radial artery at 0 to 9 Hz: Karamanoglu et al. (1993), as digitised by P. Charlton.
_RADIAL_GAIN = (1, 1.11, 1.47, 2.03, 3.10, 2.37, 1.81, 1.96, 1.69, 1.47)
_RADIAL_PHASE = (0, -0.35, -0.66, -1.22, -2.43, -3.62, -4.38, -5.04, -6.03, -6.59)


@dataclass(frozen=True)
class GTFModel:
    """A population's channel from the aorta to one site. It acts on the pulse, not on the mean.

    Attributes:
        signal: The site that the model is for or, if that is not known, the name of the signal.
        channel: From the aorta to that site.
        bandwidth: The hertz above which the estimate is cut off.
        match_diastolic: Whether the estimate is rescaled to the diastolic pressure of the signal.
        mean_offset: The mmHg by which the aortic mean lies above the signal's.
        subjects: How many recordings it was trained on; 0 for a published model.
    """

    signal: str
    channel: Channel
    _: KW_ONLY
    bandwidth: float = 15.0
    match_diastolic: bool = False
    mean_offset: float = 0.0
    subjects: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.signal, str) or not self.signal.strip():
            raise InputError(f"signal must be a site or a signal's name, not {self.signal!r}.")
        object.__setattr__(self, "channel", as_channel(self.channel))
        object.__setattr__(self, "bandwidth", checks.number("bandwidth", self.bandwidth, above=0))
        object.__setattr__(self, "match_diastolic", checks.flag("match_diastolic", self.match_diastolic))
        object.__setattr__(self, "mean_offset", checks.number("mean_offset", self.mean_offset))
        object.__setattr__(self, "subjects", checks.whole_number("subjects", self.subjects, at_least=0))

    def save(self, path: PathLike) -> None:
        """Write the model as versioned JSON.

        Args:
            path: The file, which is replaced whole or not at all.
        """
        storage.save_json(path, _KIND, _VERSION, vars(self) | {"channel": channel_to_dict(self.channel)})

    @classmethod
    def load(cls, path: PathLike) -> "GTFModel":
        """Read what `save` wrote.

        Args:
            path: The JSON file.

        Raises:
            InputError: It is missing, damaged, of another kind or of a later version.
        """
        with storage.load_json(path, _KIND, _VERSION) as document:
            options = {
                name: document[name] for name in ("bandwidth", "match_diastolic", "mean_offset", "subjects")
            }
            return cls(document["signal"], channel_from_dict(document["channel"]), **options)


def diastolic_gain(model: GTFModel, signal: Array, fs: float, *, periodic: bool) -> float:
    """The factor on the model's channel that gives the aortic wave the diastolic pressure of `signal`."""
    central, measured = (
        band_limited_inverse(signal, fs, response, model.bandwidth, sharp=True, periodic=periodic)
        for response in (model.channel.frequency_response, Delay(0.0).frequency_response)
    )
    return _trough(central, fs, periodic) / _trough(measured, fs, periodic)


def _trough(pulse: Array, fs: float, periodic: bool) -> float:
    """The typical low point, without beat detection: a filter that fits badly can split a beat in two."""
    lows = ndimage.minimum_filter1d(pulse, int(_LONGEST_BEAT_S * fs), mode="wrap" if periodic else "reflect")
    return float(np.median(lows))


@cache
def published_models() -> dict[str, GTFModel]:
    """Karamanoglu's radial function and the columns of Ghasemi's Table 5-2, by name."""
    arm = TubeLoad(0.048, 20.48, 12.61)
    # The table prints E1 = 1.43 and E2 = 0.16, which would make the solid a plain gain at every harmonic.
    tissue = StandardLinearSolid(0.16, 1.43, 0.63)
    return {
        "radial": GTFModel("radial", _radial_channel(), bandwidth=10.0),
        "arm-tl": GTFModel("brachial", arm),
        "arm-tls": GTFModel("brachial", Series(arm, tissue), match_diastolic=True),
        "arm-tlg": GTFModel("brachial", Series(TubeLoad(0.068, 0.86, 0.64), Elastic(0.81))),
        "ankle-tl": GTFModel("ankle", TubeLoad(0.13, 431.3, 56.05)),
    }


def _radial_channel() -> FIR:
    """The causal taps nearest to Karamanoglu's figures, interpolated in gain and phase."""
    fs, lags, frequencies = 100.0, np.arange(60), np.arange(0, 50, 0.125)
    known = np.arange(len(_RADIAL_GAIN))
    beyond = np.maximum(frequencies / known[-1], 1)  # past the figures: a plain delay, weakly enforced
    phase = np.interp(frequencies, known, _RADIAL_PHASE) * beyond
    target = np.interp(frequencies, [*known, 12], [*_RADIAL_GAIN, 1]) * np.exp(1j * phase)
    weight = np.where(frequencies <= 11, 1.0, 0.1) / np.abs(target)
    weight[0] = 1e4
    basis = weight[:, None] * np.exp(-2j * np.pi * np.outer(frequencies, lags) / fs)
    taps = np.linalg.solve((basis.conj().T @ basis).real, (basis.conj().T @ (weight * target)).real)
    return FIR(taps / taps.sum(), fs)
