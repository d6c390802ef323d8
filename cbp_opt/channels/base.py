"""What every channel can do."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cbp_opt import checks
from cbp_opt.channels.sampled import SampledChannel
from cbp_opt.checks import Array, ComplexArray
from cbp_opt.errors import InputError
from cbp_opt.recording import sampling_rate

if TYPE_CHECKING:
    import control

_UNIT_CIRCLE_MARGIN = 1e-9


class Channel(ABC):
    """A linear, time-invariant model of the path from an input to one signal.

    A subclass is a frozen dataclass that defines `_response` and `_sample`, and `kind` if it can be stored.
    """

    kind: ClassVar[str]

    @property
    def band_limited(self) -> bool:
        """Whether it is sampled as if its input were smooth between samples, which a jump is not."""
        return False

    @abstractmethod
    def _response(self, frequencies: Array) -> ComplexArray: ...

    @abstractmethod
    def _sample(self, fs: float) -> SampledChannel: ...

    def frequency_response(self, frequencies: ArrayLike) -> ComplexArray:
        """The model's complex gain at each frequency, delay included.

        Args:
            frequencies: In hertz.
        """
        try:
            hertz = np.asarray(frequencies, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"frequencies must be real numbers in hertz, not {frequencies!r}.") from None
        return self._response(hertz)

    @property
    def dc_gain(self) -> float:
        return float(self.frequency_response([0.0])[0].real)

    def sample(self, fs: float) -> SampledChannel:
        """The channel in discrete time, with its pure delay apart from its dynamics.

        Args:
            fs: The sampling rate in hertz.
        """
        return self._sample(sampling_rate(fs))

    def impulse_response(self, fs: float) -> Array:
        """The taps at `fs`, delay included, up to where they have died away.

        Args:
            fs: The sampling rate in hertz.

        Raises:
            InputError: The channel is unstable or undamped.
        """
        return self.sample(fs).impulse_response()

    def simulate(
        self, samples: ArrayLike, fs: float, *, start: Literal["rest", "steady", "periodic"] = "rest"
    ) -> Array:
        """The output, sample for sample.

        Args:
            samples: The input.
            fs: The sampling rate in hertz.
            start: Before `samples` the input was zero ("rest"), constant ("steady") or the same cycle
                ("periodic").
        """
        values, sampled = checks.vector("The input", samples), self.sample(fs)
        if checks.choice("start", start, ("rest", "steady", "periodic")) == "periodic":
            gains = sampled.frequency_response(np.fft.rfftfreq(len(values), 1 / sampled.fs))
            return np.fft.irfft(np.fft.rfft(values) * gains, len(values))
        if start == "steady":
            return sampled.filter(values - values[0]) + values[0] * self.dc_gain
        return sampled.filter(values)

    def convolution_matrix(self, length: int, fs: float, *, periodic: bool = False) -> sparse.csr_array:
        """The sparse map from input samples to `length` output samples.

        With L taps the input has L - 1 earlier samples too (Swamy, Eq. A4), unless it is `periodic`.

        Args:
            length: The number of output samples.
            fs: The sampling rate in hertz.
            periodic: Whether the input is one cycle.
        """
        length = checks.whole_number("length", length)
        return convolution_matrix(self.impulse_response(fs), length, periodic=periodic)

    def state_space(self, fs: float, *, delay: bool = True) -> "control.StateSpace":
        """The channel as a discrete python-control system.

        Args:
            fs: The sampling rate in hertz.
            delay: Whether to include the pure delay.
        """
        sampled = self.sample(fs)
        return (sampled if delay else sampled.without_delay()).matrices().system(sampled.fs).to_control()

    def is_stable(self, fs: float) -> bool:
        """Whether every pole of the sampled channel lies inside the unit circle.

        Args:
            fs: The sampling rate in hertz.
        """
        return _inside_unit_circle(self.sample(fs).poles())

    def is_minimum_phase(self, fs: float) -> bool:
        """Whether the dynamics, pure delay apart, have a stable causal inverse.

        Args:
            fs: The sampling rate in hertz.
        """
        return _inside_unit_circle(self.sample(fs).zeros())

    def arrival_time(self, fs: float) -> float:
        """Seconds until the input shows: the pure delay, or later if the response starts weakly.

        Args:
            fs: The sampling rate in hertz.
        """
        sampled = self.sample(fs)
        size = np.abs(sampled.without_delay().impulse_response())
        return (sampled.delay_samples + int(np.argmax(size >= 0.3 * size.max()))) / sampled.fs


def _inside_unit_circle(points: ComplexArray) -> bool:
    return bool(np.all(np.abs(points) < 1 - _UNIT_CIRCLE_MARGIN))


def convolution_matrix(taps: Array, length: int, *, periodic: bool = False) -> sparse.csr_array:
    """The Toeplitz matrix of `taps` with `length` rows; circulant if `periodic`."""
    lags = np.flatnonzero(taps)
    rows = np.repeat(np.arange(length), len(lags))
    columns = rows - np.tile(lags, length)
    width = length if periodic else length + len(taps) - 1
    columns = columns % length if periodic else columns + len(taps) - 1
    return sparse.csr_array((np.tile(taps[lags], length), (rows, columns)), shape=(length, width))
