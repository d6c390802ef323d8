"""Recursive channels as short filters.

With channels B1/A1 and B2/A2, put z = A1 A2 w. The signals are then B1 A2 w and B2 A1 w: a few dozen taps,
where the impulse responses have hundreds. Any filter of z is a short filter of w too, so the problem
stays banded.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy

from cbp_opt.channels.sampled import SampledChannel
from cbp_opt.channels.stages import Rational, Stage, delay_taps
from cbp_opt.checks import Array
from cbp_opt.problems.squares import Grid, wrapped

_ONE = np.ones(1)
# The least flatness. Poles crowded near 1 would multiply a solver's rounding into the output.
_ONE_CHANNEL, _ALL_CHANNELS = 1e-3, 5e-5
_FEW_STATES = 2


def fraction(sampled: SampledChannel, response: Array) -> tuple[Array, Array]:
    """The channel as b / a, if that form is safe and shorter, and else as its impulse response over 1."""
    b, a = delay_taps(sampled.delay_samples), _ONE
    for stage in sampled.stages:
        if not isinstance(own := as_recursion(stage), Rational):
            return response, _ONE
        b, a = np.convolve(b, own.b), np.convolve(a, own.a)
    shorter = np.count_nonzero(b) + np.count_nonzero(a) < len(response)
    return (b, a) if len(a) > 1 and shorter and _flatness(a) > _ONE_CHANNEL else (response, _ONE)


def as_recursion(stage: Stage) -> Stage:
    """The stage as b / a, which is quicker to run, if it has so few states that this is accurate."""
    if isinstance(stage, Rational) or stage.order > _FEW_STATES:
        return stage
    a = np.atleast_1d(np.poly(stage.poles()).real)
    return Rational(np.convolve(a, stage.filter(np.eye(1, len(a))[0]))[: len(a)], a)


def _flatness(denominator: Array) -> float:
    """The least gain over the greatest."""
    gains = np.abs(np.fft.rfft(denominator, 16 * len(denominator)))
    return float(gains.min() / gains.max())


@dataclass(frozen=True, eq=False)
class Basis:
    """z = denominator * w, and each signal is its numerator * w. The denominator has unit norm."""

    denominator: Array
    numerators: Mapping[str, Array]

    @classmethod
    def plain(cls, responses: Mapping[str, Array]) -> "Basis":
        """w is z itself."""
        return cls(_ONE, responses)

    @classmethod
    def narrowest(cls, sampled: Mapping[str, SampledChannel], responses: Mapping[str, Array]) -> "Basis":
        """The common denominator of the channels, unless their impulse responses are about as short."""
        fractions = {name: fraction(sampled[name], taps) for name, taps in responses.items()}
        common = reduce(np.convolve, (a for _, a in fractions.values()))
        norm = np.linalg.norm(common)
        numerators = {
            name: reduce(np.convolve, (a for other, (_, a) in fractions.items() if other != name), b / norm)
            for name, (b, _) in fractions.items()
        }
        basis, plain = cls(common / norm, numerators), cls.plain(responses)
        return basis if 1.5 * basis.width < plain.width and _flatness(common) > _ALL_CHANNELS else plain

    @property
    def width(self) -> int:
        return max(map(len, (self.denominator, *self.numerators.values())))

    @cached_property
    def flatness(self) -> float:
        """The denominator's least gain over its greatest."""
        return 1.0 if len(self.denominator) == 1 else _flatness(self.denominator)

    def divided(self, grid: Grid, z: Array) -> Array:
        """The w behind each row of `z`."""
        if len(self.denominator) == 1 or not z.size:
            return z / self.denominator[0]
        if grid.periodic:
            gains = np.fft.rfft(wrapped(self.denominator, grid.size), grid.size)
            return np.fft.irfft(np.fft.rfft(z) / gains, grid.size)
        return scipy.signal.lfilter(_ONE, self.denominator, z)
