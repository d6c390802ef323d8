"""A linear plant at one sampling rate."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from cbp_opt.channels.sampled import SampledChannel
from cbp_opt.channels.system import System, step_responses
from cbp_opt.checks import Array, ComplexArray
from cbp_opt.errors import InputError

_FASTEST_GROWTH = 18.0  # in nepers per sample; beyond it one step loses half the digits


@dataclass(frozen=True, eq=False)
class SampledPlant:
    """x[k+1] = A x[k] + B u[k] + B_next u[k+1] and y = C x + D u, with each output `delays` samples late.

    The first `unknowns` inputs are unknown. The matrices of channels are built only when they are asked for,
    since a measured response has too many taps for that.
    """

    fs: float
    unknowns: int
    channels: tuple[SampledChannel, ...] = ()
    _matrices: tuple[System, Array] | None = None

    @classmethod
    def of_channels(cls, channels: Sequence[SampledChannel]) -> "SampledPlant":
        return cls(channels[0].fs, 1, tuple(channels))

    @classmethod
    def of_system(cls, system: System, fs: float, unknowns: int) -> "SampledPlant":
        if system.fs or not system.order:
            return cls(fs, unknowns, (), (System(system.A, system.B, system.C, system.D, fs), 0 * system.B))
        if (growth := np.linalg.eigvals(system.A).real.max()) > _FASTEST_GROWTH * fs:
            raise InputError(
                f"The plant has an unstable pole at {growth:.3g} per second, which samples at {fs:g} Hz "
                "cannot follow. Check its sign and the unit of time."
            )
        A, responses = step_responses(system.A / fs, 2)
        step, ramp = responses @ system.B / fs
        return cls(fs, unknowns, (), (System(A, step - ramp, system.C, system.D, fs), ramp))

    @cached_property
    def _steps(self) -> tuple[System, Array]:
        if self._matrices:
            return self._matrices
        joint = System.sharing_input([c.without_delay().matrices().system(self.fs) for c in self.channels])
        return joint, 0 * joint.B

    @property
    def A(self) -> Array:
        return self._steps[0].A

    @property
    def B(self) -> Array:
        return self._steps[0].B

    @property
    def B_next(self) -> Array:
        return self._steps[1]

    @property
    def C(self) -> Array:
        return self._steps[0].C

    @property
    def D(self) -> Array:
        return self._steps[0].D

    @property
    def delays(self) -> Array:
        return np.array([c.delay_samples for c in self.channels] or np.zeros(len(self.C)), dtype=float)

    @cached_property
    def system(self) -> System:
        """The dynamics in the states x - B_next u, whose step needs no later input."""
        ramp = self.B_next
        return System(self.A, self.B + self.A @ ramp, self.C, self.D + self.C @ ramp, self.fs)

    def frequency_response(self, frequencies: Array) -> ComplexArray:
        """The gains (frequency, output, input), delays included."""
        if self.channels:
            return np.stack([c.frequency_response(frequencies) for c in self.channels], axis=-1)[..., None]
        return self.system.frequency_response(frequencies)

    def without_known(self, signals: Array, known: Array) -> Array:
        """`signals` less the response to the `known` inputs, up to a constant.

        The plant may have been at rest or in a steady state. The wrong start would leave a large transient.
        """
        if not len(known):
            return signals
        system = self.system.pick(inputs=slice(self.unknowns, None))
        rests = [signals - _bounded_response(system, known - before) for before in (0, known[:, :1])]
        sizes = [np.ma.masked_invalid(rest).std(axis=1).filled(0) for rest in rests]
        return rests[int(np.sum((sizes[1] - sizes[0]) / (sizes[0] + sizes[1] + 1e-300)) < 0)]


def _bounded_response(system: System, inputs: Array) -> Array:
    """A response that no unstable mode swamps: those run backwards from the end, and the others forwards."""
    triangle, basis = scipy.linalg.schur(system.A, output="complex")
    drives, length = basis.conj().T @ system.B @ inputs, inputs.shape[1]
    modes = np.zeros_like(drives)
    for k in reversed(range(system.order)):
        pole, drive = triangle[k, k], drives[k] + triangle[k, k + 1 :] @ modes[k + 1 :]
        if abs(pole) > 1 + 2 / length:
            modes[k] = scipy.signal.lfilter([-1 / pole], [1, -1 / pole], drive[::-1])[::-1]
        else:
            modes[k] = scipy.signal.lfilter([0, 1], [1, -pole], drive)
    return np.asarray((system.C @ basis @ modes).real + system.D @ inputs)
