"""Discrete-time building blocks. A channel at a given rate is a pure delay and a cascade of these."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy

from cbp_opt.channels.system import System
from cbp_opt.checks import Array, ComplexArray

_MANY_TAPS = 1024  # beyond which FFTs are quicker


@dataclass(frozen=True, eq=False)
class Matrices:
    """A `System` of one input and one output, with vectors B and C and a scalar D."""

    A: Array
    B: Array
    C: Array
    D: float

    @property
    def order(self) -> int:
        return len(self.B)

    def matrices(self) -> "Matrices":
        return self

    @classmethod
    def of(cls, system: System) -> "Matrices":
        return cls(system.A, system.B[:, 0], system.C[0], float(system.D[0, 0]))

    def system(self, fs: float | None = None) -> System:
        return System(self.A, self.B[:, None], self.C[None, :], np.array([[self.D]]), fs)

    def then(self, other: "Matrices") -> "Matrices":
        """This system followed by `other`."""
        return Matrices.of(self.system().then(other.system()))

    def filter(self, samples: Array) -> Array:
        markov, state = [self.D], self.B
        negligible = 1e-18 * np.abs(state).max(initial=0)
        while len(markov) < len(samples) and np.abs(state).max(initial=0) > negligible:
            markov.append(float(self.C @ state))
            state = self.A @ state
        return scipy.signal.convolve(samples, markov)[: len(samples)]

    def response(self, z: ComplexArray) -> ComplexArray:
        return self.system().at(z)[..., 0, 0]

    def poles(self) -> ComplexArray:
        return np.linalg.eigvals(self.A).astype(complex)

    def zeros(self) -> ComplexArray:
        return np.linalg.eigvals(self.A - np.outer(self.B, self.C) / self.D).astype(complex)


@dataclass(frozen=True, eq=False)
class Rational:
    """b(1/z) / a(1/z), with coefficients in rising powers of 1/z."""

    b: Array
    a: Array

    @property
    def order(self) -> int:
        return max(len(self.a), len(self.b)) - 1

    def matrices(self) -> Matrices:
        """The controllable canonical form, written down directly: no root-finding can spoil it."""
        order = self.order
        b, a = (np.pad(p, (0, order + 1 - len(p))) / self.a[0] for p in (self.b, self.a))
        transition = np.eye(order, k=-1)
        transition[:1] = -a[1:]
        return Matrices(transition, np.eye(1, order)[0], b[1:] - b[0] * a[1:], float(b[0]))

    def filter(self, samples: Array) -> Array:
        if len(self.a) == 1 and len(self.b) > _MANY_TAPS:
            return np.asarray(scipy.signal.convolve(samples, self.b / self.a[0])[: len(samples)])
        return scipy.signal.lfilter(self.b, self.a, samples)

    def response(self, z: ComplexArray) -> ComplexArray:
        if len(self.a) == 1 and len(self.b) > _MANY_TAPS and np.allclose(np.abs(z), 1):
            return _interpolated_transform(self.b / self.a[0], np.angle(z))
        return np.polyval(self.b[::-1], 1 / z) / np.polyval(self.a[::-1], 1 / z)

    def poles(self) -> ComplexArray:
        return np.roots(self.a).astype(complex)

    def zeros(self) -> ComplexArray:
        return self._zeros.copy()

    @cached_property
    def _zeros(self) -> ComplexArray:
        """Kept, since those of a measured response take seconds."""
        return np.roots(self.b).astype(complex)


Stage = Matrices | Rational


def _interpolated_transform(taps: Array, angles: Array) -> ComplexArray:
    """The transform of many taps at any angles, from a fine FFT about their centre, to about 1e-7."""
    size, centre = scipy.fft.next_fast_len(8 * len(taps)), len(taps) // 2
    fine = scipy.fft.fft(np.roll(np.pad(taps, (0, size - len(taps))), -centre))
    places = (angles * size / (2 * np.pi)).reshape(1, -1)
    gains = scipy.ndimage.map_coordinates(fine, places, order=5, mode="grid-wrap").reshape(angles.shape)
    return np.asarray(gains * np.exp(-1j * centre * angles))


def taps_stage(taps: Array) -> Rational:
    return Rational(taps, np.ones(1))


@lru_cache(maxsize=512)
def delay_taps(delay: float, *, passive: bool = False) -> Array:
    """A causal Lagrange interpolator for a delay of any number of samples.

    Centred on the delay, its gain never exceeds 1, which `passive` insists on for use in a feedback loop.
    Otherwise a short delay takes an off-centre one, which is more accurate at low frequencies.
    """
    if abs(delay - round(delay)) < 1e-9:
        return _read_only(np.eye(1, round(delay) + 1, round(delay))[0])
    whole = int(delay)
    count = int(np.clip(2 * whole + 2, 2 if passive else 6, 12))
    nodes = max(0, whole + 1 - count // 2) + np.arange(count)
    gaps = nodes[:, None] - nodes + np.eye(count)
    factors = np.where(np.eye(count, dtype=bool), 1.0, (delay - nodes) / gaps)
    return _read_only(np.concatenate([np.zeros(nodes[0]), factors.prod(axis=1)]))


def _read_only(taps: Array) -> Array:
    taps.flags.writeable = False
    return taps
