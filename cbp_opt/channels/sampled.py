"""A channel at one sampling rate. Every time-domain view of a channel derives from this."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from cbp_opt.channels.stages import Matrices, Stage, delay_taps, taps_stage
from cbp_opt.checks import Array, ComplexArray
from cbp_opt.errors import InputError

_LONG_RESPONSE, _LONGEST_RESPONSE = 2**14, 2**20
_CENTRED = 6  # samples to each side of a fractional delay


@dataclass(frozen=True, eq=False)
class SampledChannel:
    """A pure delay of `delay_samples` (any real number) and dynamics that respond at once, at `fs` hertz.

    The two are kept apart because an interpolating delay filter is not minimum phase: an inverse
    advances the signal by the delay and inverts the dynamics alone. A negative delay is a response that is
    not causal.
    """

    fs: float
    delay_samples: float
    stages: tuple[Stage, ...]

    def without_delay(self) -> "SampledChannel":
        return SampledChannel(self.fs, 0.0, self.stages)

    @property
    def lead(self) -> int:
        """The later samples of the input on which an output sample depends."""
        if self.delay_samples > -1e-9:
            return 0
        whole = abs(self.delay_samples - round(self.delay_samples)) < 1e-9
        return -round(self.delay_samples) + (0 if whole else _CENTRED)

    def _causal(self) -> "SampledChannel":
        return SampledChannel(self.fs, self.delay_samples + self.lead, self.stages)

    def _cascade(self) -> tuple[Stage, ...]:
        if self.lead:
            raise InputError(
                f"The channel is not causal: it responds {self.lead} samples before its input. Only a "
                "Problem whose channels all die away can take it. Otherwise put "
                f"Delay({self.lead / self.fs:g}) in series and delay the signal as much."
            )
        return (taps_stage(delay_taps(self.delay_samples)), *self.stages)

    def kernel(self) -> tuple[Array, int]:
        """The taps and the lead of y[n] = sum over k of taps[k] u[n + lead - k]."""
        return self._causal().impulse_response(), self.lead

    def matrices(self) -> Matrices:
        """A state-space realisation, delay included."""
        return reduce(Matrices.then, (stage.matrices() for stage in self._cascade()))

    def filter(self, samples: Array) -> Array:
        """The response to `samples`, from rest. Later input is taken as zero."""
        if self.lead:
            return self._causal().filter(np.pad(samples, (0, self.lead)))[self.lead :]
        for stage in self._cascade():
            samples = stage.filter(samples)
        return samples

    def frequency_response(self, frequencies: ArrayLike) -> ComplexArray:
        """The complex gain of `filter` at each frequency in hertz."""
        z = np.asarray(np.exp(2j * np.pi * np.asarray(frequencies, dtype=float) / self.fs))
        gains = np.prod([stage.response(z) for stage in self._causal()._cascade()], axis=0)
        return np.asarray(gains * z**self.lead if self.lead else gains)

    def poles(self) -> ComplexArray:
        """The poles of the dynamics, in the z-plane."""
        return np.concatenate([np.zeros(0, complex), *(stage.poles() for stage in self.stages)])

    def zeros(self) -> ComplexArray:
        """The zeros of the dynamics, in the z-plane."""
        return np.concatenate([np.zeros(0, complex), *(stage.zeros() for stage in self.stages)])

    def impulse_response(self, tolerance: float = 1e-7) -> Array:
        """The taps, cut where the rest sums to `tolerance` of the whole in absolute value."""
        length = 4 * int(self.delay_samples) + 256 + 4 * sum(stage.order for stage in self.stages)
        # A pole on or beyond the unit circle is not worth following for a million samples.
        while length <= _LONGEST_RESPONSE and (
            length < _LONG_RESPONSE or np.abs(self.poles()).max(initial=0) < 1
        ):
            with np.errstate(over="ignore", invalid="ignore"):
                taps = self.filter(np.eye(1, length)[0])
                remaining = np.cumsum(np.abs(taps[::-1]))[::-1]
            if not np.isfinite(remaining[0]):
                break
            kept = max(1, int(np.sum(remaining > tolerance * remaining[0])))
            if kept <= length // 2:
                taps[kept - 1] += taps[kept:].sum()  # keeps the DC gain, and with it the mean, exact
                return taps[:kept]
            length *= 4
        raise InputError(
            f"The channel's response does not die away at {self.fs:g} Hz: it is unstable or undamped. "
            "Check its parameters; an Euler tube-load needs fs above (eta1 + eta2) / 2. For a plant with an "
            "integrator or an unstable mode, give the system itself instead of channels."
        )
