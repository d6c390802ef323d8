"""The density of mean beats under an atlas, cheap enough to try hundreds of faults on each recording.

With Y_sk the harmonic k of site s about its upstroke, and u_sk = Y_sk / size_s, a beat is measured by

    x = (log period, mean_s log size_s, mean_s u_s, log Y_s - log Y_0, upstroke_s - upstroke_0),

which is linear in the atlas's features and counts nothing twice. The atlas's groups are merged into a few
Student distributions of x, whose heavy tails keep a body unlike any member from seeming a sure fault.

A delay, a gain and a line's response each add a constant to log Y. So the evidence for one is the density of
the corrected beat in log Y, which is p(x) prod_k |u_k|^2, and all share one factorisation per group.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import linalg

from cbp_opt.checks import Array, ComplexArray
from cbp_opt.identification.atlas import features as ft
from cbp_opt.identification.atlas.mean_beat import MeanBeat
from cbp_opt.identification.atlas.model import Atlas
from cbp_opt.identification.atlas.posterior import restricted
from cbp_opt.pulse.runs import Indices

_HARMONICS = 10
_ORDERS = np.arange(1, _HARMONICS + 1)
_GROUPS = 16
_HOPELESS_VARIANCE = 3.0  # about that of a phase drawn at random


@dataclass(frozen=True)
class Tolerances:
    """How far a sound recording may be from any member of the atlas, as standard deviations.

    Attributes:
        shape: Of each harmonic, in units of the pulse's RMS.
        response: Of each site's log response at harmonic k, over k ** 1.5.
        size: Of the log of the size that the pulses share.
        gain: Of each sensor's log gain.
        skew: Of each site's delay, in seconds: the sensor's filters and its place along the artery.
        freedom: The degrees of freedom of each group's Student distribution.
        unusual_heart: Of the second harmonic of an unusual heart's beat, beyond `shape`. It falls with order.
        temperature: What the log density is divided by, as a body is never quite of the atlas's population.
    """

    shape: float = 0.015
    response: float = 0.01
    size: float = 0.3
    gain: float = 0.03
    skew: float = 0.008
    freedom: float = 8.0
    unusual_heart: float = 0.2
    temperature: float = 2.0


# From one window to the next a body moves by this share of the spread within a group, and by these besides.
_OWN_SPREAD = 0.2
_OWN = Tolerances(size=0.05, gain=0.015, skew=0.004, response=0.005)


@dataclass(frozen=True)
class _Groups:
    weights: Array
    means: Array
    covariances: Array


class BeatDensity:
    """The density of beats measured at `sites` with the period and the noise of `beat`.

    `gain_errors` adds a standard deviation to the log gain of each signal. An `unusual_heart` may give the
    shape that the sites share any form, but leaves the relations between them as they are. Given an
    `earlier` beat of the same body, this is the density about that one.
    """

    def __init__(
        self,
        atlas: Atlas,
        sites: tuple[str, ...],
        beat: MeanBeat,
        gain_errors: Array,
        tolerances: Tolerances,
        unusual_heart: bool = False,
        earlier: MeanBeat | None = None,
    ) -> None:
        groups = _merged_groups(atlas, sites)
        if earlier is not None:
            spread = _OWN_SPREAD**2 * np.tensordot(groups.weights, groups.covariances, 1)
            groups = _Groups(
                np.ones(1), _measured(earlier.coefficients[None], earlier.period)[0], spread[None]
            )
            beat, tolerances = replace(beat, variance=beat.variance + earlier.variance), _OWN
        self._period, self._tolerances, self._means = beat.period, tolerances, groups.means.astype(np.float32)
        errors, shape = _errors(beat, gain_errors, tolerances), 2 + np.arange(2 * _HARMONICS)
        errors[shape, shape] += (
            unusual_heart * np.tile(tolerances.unusual_heart * 2 / _ORDERS.clip(2), 2) ** 2
        )
        roots = np.linalg.cholesky(groups.covariances + errors)
        self._whiteners = np.array([linalg.lapack.dtrtri(root, lower=1)[0].T for root in roots], np.float32)
        self._constants = np.log(groups.weights) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        self._timing = groups.means.shape[1] - (len(sites) - 1)  # x ends with the delays
        self._angles = slice(self._timing - (len(sites) - 1) * _HARMONICS, None)
        self._timing_roots = roots[:, self._timing :, self._timing :]
        # Delays are stored as phases, of each group's own period.
        seconds = groups.means[:, self._timing :] * np.exp(groups.means[:, :1]) / (2 * np.pi)
        self.usual_delays: Array = np.append(0.0, groups.weights @ seconds)

    def lags(self, coefficients: ComplexArray) -> Array:
        """The seconds by which the upstroke of each site of one beat follows that of the first."""
        upstrokes = ft.align(coefficients, self._period).upstroke
        return np.asarray((upstrokes - upstrokes[0]) * self._period / (2 * np.pi))

    def fit(self, coefficients: ComplexArray) -> tuple[Array, Array]:
        """The log density, up to a constant, and the misfit of each of `coefficients[beat, site, order]`.

        The misfit is the mean squared standardised residual of the nearest group.
        """
        white, jacobian = self._whitened(coefficients)
        distances = np.einsum("gbi,gbi->gb", white, white)
        fits = self._constants[:, None] + self._student(distances, white.shape[2])
        best = fits.max(axis=0)
        density = best + np.log(np.exp(fits - best).sum(axis=0)) + jacobian
        return density / self._tolerances.temperature, distances.min(axis=0) / white.shape[2]

    def fit_shapes(self, coefficients: ComplexArray) -> tuple[float, Array]:
        """For one beat, the log density with its delays integrated out (over seconds, on the scale of
        `fit`), and the seconds by which each site is later than the shapes imply."""
        white, jacobian = self._whitened(coefficients[None])
        shapes, timing = np.split(white[:, 0], [self._timing], axis=1)
        widths = np.diagonal(self._timing_roots, axis1=1, axis2=2) * self._period / np.sqrt(2 * np.pi)
        fits = self._constants + np.log(widths).sum(axis=1)
        fits += self._student(np.sum(shapes**2, axis=1), self._timing)
        total = np.logaddexp.reduce(fits)
        late = np.exp(fits - total) @ (self._timing_roots @ timing[..., None])[..., 0]
        # Tempering widens the delays' distribution but leaves its peak, so only the peak is tempered.
        width = float(np.exp(fits - total) @ np.log(widths).sum(axis=1))
        density = (total + jacobian[0] - width) / self._tolerances.temperature + width
        return float(density), np.append(0.0, late * self._period / (2 * np.pi))

    def _whitened(self, coefficients: ComplexArray) -> tuple[Array, Array]:
        values, power = _measured(coefficients, self._period)
        residuals = values.astype(np.float32) - self._means[:, None]  # single precision is twice as quick
        angles = residuals[..., self._angles]
        angles -= 2 * np.pi * np.rint(angles / (2 * np.pi))
        # A harmonic within the tolerance says nothing by being smaller still.
        return residuals @ self._whiteners, np.log(power + 2 * self._tolerances.shape**2).sum(axis=1)

    def _student(self, distances: Array, dimension: int) -> Array:
        """The log density, with the factor (2 pi)^(-dimension / 2) left out."""
        half = self._tolerances.freedom / 2
        scale = math.lgamma(half + dimension / 2) - math.lgamma(half) - dimension / 2 * math.log(half)
        return scale - (half + dimension / 2) * np.log1p(distances / (2 * half))


def _measured(coefficients: ComplexArray, period: float) -> tuple[Array, Array]:
    """x for each beat, and the mean over its sites of |u_k|^2."""
    beats = ft.align(coefficients, period)
    size, count = beats.size, len(coefficients)
    harmonics = beats.harmonics[..., :_HARMONICS]
    shapes = harmonics / size[..., None]
    power = shapes.real**2 + shapes.imag**2
    gains, phases = np.log(power + 1e-18) / 2 + np.log(size)[..., None], np.angle(harmonics)
    shape = shapes.mean(axis=1)
    columns = [np.full(count, np.log(period)), np.log(size).mean(axis=1), shape.real, shape.imag]
    columns += [(part[:, 1:] - part[:, :1]).reshape(count, -1) for part in (gains, phases, beats.upstroke)]
    return np.column_stack(columns), power.mean(axis=1)


def _errors(beat: MeanBeat, gain_errors: Array, tolerances: Tolerances) -> Array:
    """The covariance that noise, sound sensors and an unusual body add to x."""
    count = len(beat.coefficients)
    power = np.abs(beat.coefficients[:, 1:]) ** 2
    noise = beat.variance[:, 1 : _HARMONICS + 1] / 2  # of a real or an imaginary part
    shape = np.sum(noise / (2 * power.sum(axis=1, keepdims=True)), axis=0) / count**2 + tolerances.shape**2
    logs = np.minimum(noise / (power[:, :_HARMONICS] + 1e-30), _HOPELESS_VARIANCE)
    logs += (tolerances.response * _ORDERS**1.5) ** 2
    gains = tolerances.gain**2 + gain_errors**2
    delay = (2 * np.pi * tolerances.skew / beat.period) ** 2
    # Each site's own errors, and then those of the first site, which every contrast shares.
    own = [
        [0.05**2, tolerances.size**2],
        shape,
        shape,
        logs[1:].ravel(),
        logs[1:].ravel(),
        np.full(count - 1, delay),
    ]
    covariance = np.diag(np.concatenate(own))
    size = (count - 1) * _HARMONICS
    amplitudes, phases = (slice(at, at + size) for at in 2 + 2 * _HARMONICS + size * np.arange(2))
    shared = np.tile(np.diag(logs[0]), (count - 1, count - 1))
    by_site = (np.diag(gains[1:]) + gains[0]).repeat(_HARMONICS, axis=0).repeat(_HARMONICS, axis=1)
    covariance[amplitudes, amplitudes] += shared + by_site
    covariance[phases, phases] += shared
    covariance[phases.stop :, phases.stop :] += delay
    return covariance


@lru_cache(maxsize=64)
def _merged_groups(atlas: Atlas, sites: tuple[str, ...]) -> _Groups:
    """The mean and covariance of x in unions of the atlas's groups."""
    mixture = restricted(atlas, sites)
    matrix = _measurement_matrix(len(sites))
    means, factors = mixture.means @ matrix.T, matrix @ mixture.factors
    residual = (matrix * mixture.residual**2) @ matrix.T
    weights, centres, covariances = [], [], []
    for own in _partition(means / np.sqrt(np.mean(factors**2, axis=0).sum(axis=1) + 1e-6), mixture.weights):
        shares = mixture.weights[own] / mixture.weights[own].sum()
        centre = shares @ means[own]
        spread = np.concatenate([factors[own], (means[own] - centre)[..., None]], axis=2)
        spread = np.hstack(list(spread * np.sqrt(shares)[:, None, None]))
        weights.append(mixture.weights[own].sum())
        centres.append(centre)
        covariances.append(spread @ spread.T + residual)
    return _Groups(np.array(weights), np.array(centres), np.array(covariances))


def _partition(points: Array, weights: Array) -> list[Indices]:
    """The rows of `points` in parts, made by halving the most scattered part along its widest direction."""

    def scatter(part: Indices) -> Array:
        return (points[part] - points[part].mean(axis=0)) * np.sqrt(weights[part, None])

    parts: list[Indices] = [np.arange(len(points))]
    sizes = [1.0]
    while len(parts) < min(_GROUPS, len(points)):
        widest = int(np.argmax(sizes))
        part, _ = parts.pop(widest), sizes.pop(widest)
        along = points[part] @ linalg.svd(scatter(part), full_matrices=False)[2][0]
        halves = np.array_split(part[np.argsort(along)], 2)
        parts += halves
        sizes += [float(np.sum(scatter(half) ** 2)) if len(half) > 1 else -1.0 for half in halves]
    return parts


def _measurement_matrix(count: int) -> Array:
    """x = matrix @ features, for `count` sites."""
    identity = np.eye(count * ft.BLOCK + 1)
    pick = identity[:-1].reshape(count, ft.BLOCK, -1)
    gains, phases = (half[:_HARMONICS] for half in np.split(ft.RESPONSE, 2))
    shape = np.concatenate([half[:_HARMONICS] for half in np.split(ft.SHAPE, 2)])
    contrasts = [
        (pick[1:, at] - pick[:1, at]).reshape(-1, len(identity)) for at in (gains, phases, [ft.DELAY])
    ]
    return np.vstack(
        [identity[ft.PERIOD], pick[:, ft.SIZE].mean(axis=0), pick[:, shape].mean(axis=0), *contrasts]
    )
