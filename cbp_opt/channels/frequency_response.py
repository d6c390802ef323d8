"""A channel that is known only by its measured frequency response."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from cbp_opt import checks
from cbp_opt.channels.base import Channel
from cbp_opt.channels.sampled import SampledChannel
from cbp_opt.channels.stages import taps_stage
from cbp_opt.checks import Array, ComplexArray
from cbp_opt.dsp import taper
from cbp_opt.errors import InputError

# A recorder's anti-alias filter empties the band above this share of the Nyquist frequency.
_COVERED = 0.8
# The lowest frequency stands for those below it if it is this share of the rate, or its phase is this small.
_NEAR_ZERO, _STATIC_PHASE = 1e-3, 0.2
_TURNED = 0.1  # the share of the band, at its top, in which the phase may be changed
_TAPS = (256, 2**17)
_NEGLIGIBLE_ENERGY = 1e-10
_RISING, _HIGH_PASS = -0.5, 0.9  # slopes of the lowest gains, on logarithmic axes
_IN_PHASE = 0.7  # the cosine of twice the angle by which their phase may miss that of the slope
_UNRESOLVED = 1.4  # a fall from 0 Hz to the next gain that is still harmless
_LOW = 0.03  # of the rate, or of the band


@dataclass(frozen=True, eq=False, init=False)
class FrequencyResponse(Channel):
    """Complex gains at rising frequencies, as from a calibration. The response need not be causal.

    Magnitude and phase are interpolated between the frequencies. A `control.frd` becomes one of these.

    Attributes:
        frequencies: In hertz. To be sampled at a rate, they must reach from about 0 to 0.4 of it.
        gains: The complex gain at each.

    Example:
        >>> from cbp_opt.channels import FrequencyResponse
        >>> FrequencyResponse([0, 25, 50], [2, 2, 2]).simulate([1, 0, 3], 100).round(9)
        array([2., 0., 6.])
    """

    kind = "frequency-response"
    frequencies: Array
    gains: ComplexArray

    def __init__(self, frequencies: ArrayLike, gains: ArrayLike) -> None:
        hertz = checks.vector("frequencies", frequencies)
        try:
            values = np.array(gains, dtype=complex).ravel()
        except (TypeError, ValueError):
            raise InputError("gains must be complex numbers, one for each frequency.") from None
        if len(values) != len(hertz) or len(hertz) < 2:
            raise InputError(
                f"A response needs a gain at each of two or more frequencies, not {len(values)} gains at "
                f"{len(hertz)} frequencies."
            )
        if not np.isfinite(values).all() or not values.any():
            raise InputError("The gains must be finite, and not all zero. Leave out those not measured.")
        if hertz[0] < 0 or np.any(np.diff(hertz) <= 0):
            raise InputError("The frequencies must rise from 0 or above, each given once. Sort them.")
        values.flags.writeable = False
        object.__setattr__(self, "frequencies", hertz)
        object.__setattr__(self, "gains", values)

    @property
    def band_limited(self) -> bool:
        return True

    @cached_property
    def _low_slope(self) -> float:
        """The power of the frequency by which the lowest gains go, if their phase bears it out; or else 0."""
        hertz, size = self.frequencies, np.abs(self.gains) + 1e-300
        above = max(2 * hertz[0], hertz[1])
        rise = np.log(np.interp(above, hertz, size) / size[0])
        if not hertz[0]:  # only a steep fall shows that the response outlasts what the table resolves
            return float(min(rise + np.log(_UNRESOLVED), 0))
        slope = rise / np.log(above / hertz[0])
        return float(slope * (np.cos(2 * np.angle(self.gains[0]) - np.pi * slope) > _IN_PHASE))

    @cached_property
    def _polar(self) -> Any:
        """The magnitude and the phase by frequency. The gain at 0 Hz is real."""
        hertz, size, phase = self.frequencies, np.abs(self.gains), np.unwrap(np.angle(self.gains))
        if hertz[0] > 0:
            blocked = self._low_slope > _HIGH_PASS and hertz[0] < _LOW * hertz[-1]
            hertz, size = np.append(0.0, hertz), np.append(size[0] * (not blocked), size)
            phase = np.append(phase[0] if blocked else np.pi * np.round(phase[0] / np.pi), phase)
        return scipy.interpolate.PchipInterpolator(hertz, [size, phase], axis=1)

    def _response(self, frequencies: Array) -> ComplexArray:
        hertz, top = np.abs(frequencies), self.frequencies[-1]
        if hertz.max(initial=0) > 1.0001 * top / _COVERED:
            raise InputError(f"The response is measured up to {top:g} Hz, not at {hertz.max():g} Hz.")
        size, phase = self._polar(np.minimum(hertz, top))
        # Just beyond the last frequency the size is held, and so is the delay.
        phase = phase * np.maximum(hertz / top, 1)
        return np.asarray(size * np.exp(1j * np.where(frequencies < 0, -phase, phase)))

    def _sample(self, fs: float) -> SampledChannel:
        self._require_band(fs)
        inside = self.frequencies[: np.searchsorted(self.frequencies, fs / 2) + 1]
        spacing = np.diff(inside).min(initial=fs)
        count = 2 * round(float(np.clip(fs / spacing, *_TAPS)) / 2)
        shares = np.linspace(0, 1, count // 2 + 1)
        gains = self._response(shares * fs / 2)
        # Sampled gains are real at half the rate. A phase that jumped there would ring over all the taps.
        turn = taper(1 - shares, 0, _TURNED)
        circular = np.fft.irfft(gains * np.exp(-0.5j * np.angle(gains[-1] ** 2) * turn), count)
        # The taps are known around a circle, which is opened where they are weakest. What follows is early.
        envelope = scipy.ndimage.uniform_filter1d(circular**2, count // 16, mode="wrap")
        envelope = np.maximum(envelope, _NEGLIGIBLE_ENERGY * envelope.max())
        peak = int(np.argmax(np.abs(circular)))
        before = 1 + int(np.argmin(np.roll(envelope, -peak)[::-1][: count // 2]))
        taps = np.roll(circular, before - peak)
        first = (peak if peak < 0.75 * count else peak - count) - before
        energy = np.cumsum(taps**2) / (taps @ taps)
        start, stop = np.searchsorted(energy, [_NEGLIGIBLE_ENERGY, 1 - _NEGLIGIBLE_ENERGY])
        return SampledChannel(fs, float(first + start), (taps_stage(taps[start : stop + 1]),))

    def _require_band(self, fs: float) -> None:
        low, high = self.frequencies[[0, -1]]
        if high < 0.9999 * _COVERED * fs / 2:
            raise InputError(
                f"The response ends at {high:g} Hz, and does not cover the band of signals at {fs:g} Hz, "
                f"which reaches {fs / 2:g} Hz. Measure it further, or low-pass and resample the signals to "
                f"{2 * high:g} Hz."
            )
        if self._low_slope < _RISING and self.frequencies[1] < _LOW * fs and not np.abs(self.gains).argmax():
            raise InputError(
                f"The response still rises towards {low:g} Hz, as an integrator's or a slow plant's does, "
                "and does not cover the lowest band. Add more gains at low frequencies, or fit a transfer "
                "function to it and give that."
            )
        if low > _NEAR_ZERO * fs and abs(np.sin(np.angle(self.gains[0]))) > _STATIC_PHASE:
            raise InputError(
                f"The response starts at {low:g} Hz, where it is not yet flat, and does not cover the band "
                "below. Add its gains at lower frequencies, down to 0 Hz."
            )
