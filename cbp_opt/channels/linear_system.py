"""Any linear system as a channel: the form that the systems of python-control and SciPy take."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cbp_opt.channels.base import Channel
from cbp_opt.channels.fir import FIR
from cbp_opt.channels.sampled import SampledChannel
from cbp_opt.channels.sampling import BAND, sample_rational
from cbp_opt.channels.stages import Matrices
from cbp_opt.channels.system import System
from cbp_opt.checks import Array, ComplexArray
from cbp_opt.errors import EstimateWarning, InputError
from cbp_opt.recording import sampling_rate

_GRAMIAN_DOUBLINGS = 7
_POOR_CONDITION = 1e2
_UNREACHABLE = 1e9
_TOLERATED_MISS = 0.1
_RESONANT_DAMPING = 0.5


@dataclass(frozen=True, eq=False, init=False)
class LinearSystem(Channel):
    """A one-input, one-output state-space system: discrete at `fs` hertz, or continuous without `fs`.

    It keeps its frequency response when sampled, and warns where the rate is too low for that. Modes that
    the input does not reach or the output does not show are left out.

    Args:
        A: The state matrix, per sample or per second.
        B: The input's column.
        C: The output's row.
        D: The feedthrough.
        fs: The rate of a discrete system, in hertz.

    Raises:
        InputError: The matrices are not real, not finite, or do not fit together.
    """

    kind = "linear-system"
    A: Array
    B: Array
    C: Array
    D: float
    fs: float | None

    def __init__(
        self, A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike, fs: float | None = None
    ) -> None:
        try:
            a, b, c, d = (np.array(matrix, dtype=float).ravel() for matrix in (A, B, C, D))
        except (TypeError, ValueError):
            raise InputError("A, B, C and D must be matrices of real numbers.") from None
        if (a.size, c.size, d.size) != (b.size**2, b.size, 1) or not np.isfinite([*a, *b, *c, *d]).all():
            raise InputError("A, B, C and D must be finite and describe one input and one output.")
        for name, matrix in zip("ABC", (a.reshape(b.size, b.size), b, c), strict=True):
            matrix.flags.writeable = False
            object.__setattr__(self, name, matrix)
        object.__setattr__(self, "D", float(d[0]))
        object.__setattr__(self, "fs", None if fs is None else sampling_rate(fs))

    @property
    def band_limited(self) -> bool:
        return self.fs is None

    @cached_property
    def _minimal(self) -> System:
        """One output of a larger plant carries states that only the other outputs show."""
        return Matrices(self.A, self.B, self.C, self.D).system(self.fs).minimal()

    def _response(self, frequencies: Array) -> ComplexArray:
        try:
            return self._minimal.frequency_response(frequencies)[..., 0, 0]
        except np.linalg.LinAlgError:
            raise InputError("The channel has an undamped pole, so its gain is infinite. Damp it.") from None

    def _sample(self, fs: float) -> SampledChannel:
        if self.fs is None:
            return _sample_continuous(self._minimal, fs)
        native = _split_delay(Matrices.of(self._minimal), self.fs)
        if np.isclose(fs, self.fs, rtol=1e-9, atol=0):
            return SampledChannel(fs, native.delay_samples, native.stages)
        resampled = FIR(native.without_delay().impulse_response(), self.fs).sample(fs)
        return SampledChannel(fs, native.delay_samples * fs / self.fs, resampled.stages)


def _no_path() -> InputError:
    return InputError("The system's output never depends on its input, so it cannot be a channel.")


def _sample_continuous(system: System, fs: float) -> SampledChannel:
    (zeros, ranks, _), poles = system.structure(), system.poles()
    if not ranks[-1]:
        raise _no_path()
    probe = np.asarray((0.3 + 0.7j) * system.rate)
    gain = system.at(probe).item() * np.prod(probe - poles) / np.prod(probe - zeros)
    sampled = sample_rational(zeros, poles, gain.real, fs)

    resonant = poles[(poles.imag > 2 * np.pi * BAND * fs) & (-poles.real < _RESONANT_DAMPING * np.abs(poles))]
    frequencies = np.append(
        np.geomspace(1.01e-3, BAND, 32) * fs, 0.9999 * np.sort(resonant.imag) / (2 * np.pi)
    )
    truth = system.frequency_response(frequencies)[:, 0, 0]
    held = np.where(frequencies < fs / 2, sampled.frequency_response(frequencies), 0)
    # Each miss counts against the largest gain up to its frequency, so a far resonance hides none below it.
    misses = np.abs(held - truth) / np.maximum.accumulate(np.abs(truth))
    if misses.max() > _TOLERATED_MISS:
        worst = frequencies[misses > _TOLERATED_MISS].max()
        warnings.warn(
            f"Sampling at {fs:g} Hz cannot keep the continuous system's response near {worst:.3g} Hz: it is "
            f"off by up to {misses.max():.0%}. If the input reaches that frequency, sample at "
            f"{1.5 * worst / BAND:.3g} Hz or more.",
            EstimateWarning,
            stacklevel=4,
        )
    return sampled


def _split_delay(system: Matrices, fs: float) -> SampledChannel:
    """Advance the output until it responds at once; the steps taken are the pure delay."""
    impulse = np.eye(1, system.order + 1)[0]
    markov = np.abs(system.filter(impulse))
    if not markov.any():
        raise _no_path()
    delay = int(np.argmax(markov > 1e-13 * markov.max()))
    for _ in range(delay):
        system = Matrices(system.A, system.B, system.C @ system.A, float(system.C @ system.B))
    return SampledChannel(fs, float(delay), (system,))


def from_system(system: System) -> LinearSystem:
    """A system of one input and one output as a channel."""
    system = system.minimal()
    return _well_conditioned(LinearSystem(system.A, system.B, system.C, system.D, system.fs))


def _well_conditioned(system: LinearSystem) -> LinearSystem:
    """The same system in states that white input excites alike.

    The states of a canonical form with slow poles are nearly equal, and no certificate verifies in them.
    """
    order = len(system.B)
    if system.fs is None or order < 2 or np.abs(np.linalg.eigvals(system.A)).max() >= 1:
        return system
    states, power = system.B[:, None], system.A
    for _ in range(_GRAMIAN_DOUBLINGS):  # a square root of the controllability Gramian
        states, power = np.linalg.qr(np.hstack([states, power @ states]).T).R.T, power @ power
    if states.shape != (order, order) or not _POOR_CONDITION < np.linalg.cond(states) < _UNREACHABLE:
        return system
    a, b = np.linalg.solve(states, system.A @ states), np.linalg.solve(states, system.B)
    return LinearSystem(a, b, system.C @ states, system.D, system.fs)
