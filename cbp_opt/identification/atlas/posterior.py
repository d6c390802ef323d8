"""What a mean beat says about the channels, under an atlas.

In group g the features are x = m + F z with z standard normal, and the measurements are linear in them:
y = A x + e, where e, of covariance L L', holds noise, sensor error and the atlas's own error. With
D = inv(L) A F, r = inv(L) (y - A m) and I + D'D = R R', conditioning is exact:

    z | y  has the mean inv(R') w, where w = inv(R) D' r, and the covariance inv(R R');
    log p(y | g) = -(|r|^2 - |w|^2) / 2 - log det R - log det L + constant.

The groups are then mixed by that evidence. Only those that a cached screen finds likely are conditioned.

Conditioning on a shape far from every member's, as when the heart ejects in two peaks, would extrapolate
wildly. The channels do not depend on the heart, so they are then found without the shape that it gives.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import linalg, special

from cbp_opt.checks import Array, Mask
from cbp_opt.identification.atlas import features as ft
from cbp_opt.identification.atlas.mean_beat import MeanBeat
from cbp_opt.identification.atlas.mixture import Mixture
from cbp_opt.identification.atlas.model import Atlas
from cbp_opt.identification.atlas.tuning import TUNED, AtlasTuning
from cbp_opt.pulse.runs import Indices

# What a sensor may get wrong (standard deviations).
GAIN_ERROR = 0.025
_SKEW_S = 0.004
# Calibration is often rough (a cuff reads pulse pressure a fifth too low), so size is only a hint.
_SIZE_ERROR, _UNCALIBRATED_ERROR = 0.3, 10.0
_MOST_GROUPS = 24
_HOPELESS_VARIANCE = 10.0
MISFIT_LIMIT = 1.5  # which about one in 100 simulated subjects that the atlas has not seen passes
_ANY_SHAPE = 400.0  # a discrepancy as large as the pulse


@dataclass(frozen=True)
class Posterior:
    """For group g, the features of signal s are means[g, s] + factors[g, s] @ z, with z standard normal.

    `misfit` is the mean squared standardised residual of the group that fits best. `traits[g]` is the mean
    of the group's traits, if the atlas has any.
    """

    weights: Array
    means: Array
    factors: Array
    log_evidence: float
    misfit: float
    traits: Array | None = None

    @property
    def mean(self) -> Array:
        """The expected features of each signal."""
        return np.tensordot(self.weights, self.means, 1)


@dataclass(frozen=True)
class Measurement:
    """values = matrix @ features + noise. Rows marked `angular` are known only up to whole turns."""

    values: Array
    matrix: Array
    covariance: Array
    angular: bool = False


@dataclass(frozen=True)
class _Update:
    """The part of conditioning some groups that does not depend on the measured values."""

    expected: Array  # A m
    angular: Mask
    whitener: Array  # inv(L)
    inverse_roots: Array  # inv(R)
    gains: Array  # inv(R) D'
    volumes: Array  # log det R + log det L

    @classmethod
    def of(cls, prior: Mixture, parts: Sequence[Measurement], slack: Array) -> "_Update":
        matrix = np.vstack([part.matrix for part in parts])
        covariance, at = (matrix * (prior.residual**2 + slack**2)) @ matrix.T, 0
        for part in parts:
            own = slice(at, at := at + len(part.values))
            covariance[own, own] += part.covariance
        whitener = _inverse_root(covariance)
        design = ((whitener @ matrix) @ prior.factors).transpose(0, 2, 1)
        precisions = design @ design.transpose(0, 2, 1) + np.eye(design.shape[1])
        inverse_roots = np.array([_inverse_root(precision) for precision in precisions])
        volumes = -np.log(np.diagonal(inverse_roots, 0, 1, 2)).sum(axis=1) - np.log(np.diag(whitener)).sum()
        angular = np.concatenate([np.full(len(part.values), part.angular) for part in parts])
        return cls(prior.means @ matrix.T, angular, whitener, inverse_roots, inverse_roots @ design, volumes)

    def given(self, parts: Sequence[Measurement]) -> tuple[Array, Array]:
        """w, and the squared distance |r|^2 - |w|^2, for each group."""
        residuals = np.concatenate([part.values for part in parts]) - self.expected
        residuals[:, self.angular] = ft.wrap(residuals[:, self.angular])
        residuals = residuals @ self.whitener.T
        white = (self.gains @ residuals[..., None])[..., 0]
        return white, np.sum(residuals**2, axis=1) - np.sum(white**2, axis=1)


def condition(
    atlas: Atlas,
    sites: Sequence[str],
    beat: MeanBeat,
    *,
    unmeasured: Sequence[str] = (),
    uncalibrated: Sequence[bool] | None = None,
    known: Mapping[int, float] | None = None,
    tuning: AtlasTuning = TUNED,
) -> Posterior:
    """The posterior given `beat`, whose rows were measured at `sites`.

    The `unmeasured` sites follow them in the result. An `uncalibrated` row has an unknown gain. `known` gives
    the values of some traits, by their index.
    """
    given = tuple(sites), tuple(unmeasured), tuple(uncalibrated or [False] * len(sites)), known
    usual = _conditioned(atlas, beat, *given, tuning)
    # A population made from a few recordings, which has no traits, is too narrow to call a heart unusual.
    if usual.misfit <= MISFIT_LIMIT or atlas._traits is None:
        return usual
    tuning = replace(tuning, shape_discrepancy=_ANY_SHAPE)
    plain = _of_a_usual_heart(atlas, sites[0], beat)
    found = _conditioned(atlas, plain, *given, tuning)
    # Features are timed from each site's upstroke, which an unusual heart moves.
    moved = np.subtract(*(ft.align(each.coefficients, beat.period).upstroke for each in (beat, plain)))
    moved = ft.wrap(moved - moved[0])
    moved -= moved.mean()
    found.means[:, : len(sites), ft.RESPONSE[ft.HARMONICS :]] += np.outer(moved, ft.ORDERS)
    found.means[:, : len(sites), ft.DELAY] += moved
    return replace(found, misfit=usual.misfit, log_evidence=usual.log_evidence)


def _of_a_usual_heart(atlas: Atlas, site: str, beat: MeanBeat) -> MeanBeat:
    """`beat` through the one filter that gives its first row, from `site`, the usual shape at that rate."""
    prior, own = restricted(atlas, (site,)), ft.align(beat.coefficients[0], beat.period)
    spread = np.sum(prior.factors[:, ft.PERIOD] ** 2, axis=1) + prior.residual[ft.PERIOD] ** 2
    distances = (prior.means[:, ft.PERIOD] - np.log(beat.period)) ** 2 / spread
    shares = special.softmax(np.log(prior.weights) - (distances + np.log(spread)) / 2)
    power = np.abs(own.harmonics) ** 2 + beat.variance[0, 1:] + (1e-3 * own.size) ** 2
    usual = own.size * ft.as_complex(shares @ prior.means[:, ft.SHAPE])
    gains = np.append(1, usual * own.harmonics.conj() / power)
    return replace(beat, coefficients=beat.coefficients * gains, variance=beat.variance * np.abs(gains) ** 2)


def _conditioned(
    atlas: Atlas,
    beat: MeanBeat,
    sites: tuple[str, ...],
    unmeasured: tuple[str, ...],
    vague: tuple[bool, ...],
    known: Mapping[int, float] | None,
    tuning: AtlasTuning,
) -> Posterior:
    parts, prior, slack = (
        _measurements(beat, vague),
        restricted(atlas, sites),
        discrepancy(len(sites), tuning),
    )
    screen = _screen(atlas, sites, vague, _clear_harmonics(beat), tuning)
    rough = np.log(prior.weights) - (screen.given(parts)[1] / 2 + screen.volumes) / tuning.temperature
    best = np.argsort(-rough)[:_MOST_GROUPS]
    prior, traits = prior.among(best), atlas._traits and atlas._traits.among(best)
    if known and traits is not None:
        parts, slack = _with_traits(parts, list(known.values())), np.append(slack, np.zeros(len(known)))
        prior = prior.joined(traits.of(np.array(list(known))))

    update = _Update.of(prior, parts, slack)
    white, distance = update.given(parts)
    fit = -distance / 2 - update.volumes
    roots = update.inverse_roots.transpose(0, 2, 1)
    latent = roots @ white[..., None]
    wanted = restricted(atlas, (*sites, *unmeasured))
    means, factors = wanted.means[best, :-1], wanted.factors[best, :-1]
    return Posterior(
        weights=special.softmax(np.log(prior.weights) + fit / tuning.temperature),
        means=(means + (factors @ latent)[..., 0]).reshape(len(best), -1, ft.BLOCK),
        factors=(factors @ roots).reshape(len(best), -1, ft.BLOCK, roots.shape[-1]),
        log_evidence=float(special.logsumexp(np.log(prior.weights) + fit)),
        misfit=float(distance.min() / len(update.whitener)),
        traits=None if traits is None else traits.means + (traits.factors @ latent)[..., 0],
    )


def measured_too(posterior: Posterior, parts: Sequence[Measurement], slack: Array) -> Posterior:
    """`posterior`, given further measurements of its features, which may stray from it by `slack`."""
    groups, free = len(posterior.weights), np.diag(slack)[:, slack > 0]
    factors = posterior.factors.reshape(groups, len(slack), -1)
    factors = np.concatenate([factors, np.broadcast_to(free, (groups, *free.shape))], axis=2)
    prior = Mixture(posterior.weights, posterior.means.reshape(groups, -1), factors, 0 * slack)
    update = _Update.of(prior, parts, 0 * slack)
    white, distance = update.given(parts)
    factors = factors @ update.inverse_roots.transpose(0, 2, 1)
    evidence = -(distance / 2 + update.volumes) / TUNED.temperature
    return replace(
        posterior,
        weights=special.softmax(np.log(posterior.weights.clip(1e-300)) + evidence),
        means=(prior.means + (factors @ white[..., None])[..., 0]).reshape(posterior.means.shape),
        factors=factors.reshape(*posterior.means.shape, -1),
    )


def discrepancy(site_count: int, tuning: AtlasTuning = TUNED) -> Array:
    """How far each feature of a body may be from any member's (a standard deviation)."""
    scale = np.ones(ft.BLOCK)
    scale[ft.RESPONSE] = tuning.response_discrepancy * (site_count - 1)
    scale[ft.SHAPE] = tuning.shape_discrepancy
    scale[[ft.SIZE, ft.DELAY]] = 3.0
    return np.append(np.tile(scale, site_count), 3.0) * ft.resolution(site_count)


@lru_cache(maxsize=6)
def restricted(atlas: Atlas, sites: tuple[str, ...]) -> Mixture:
    """The prior over the features of `sites` alone."""
    blocks = [atlas.sites.index(site) * ft.BLOCK + np.arange(ft.BLOCK) for site in sites]
    own = atlas._mixture.of(np.append(blocks, ft.PERIOD))
    return replace(own, factors=own.factors.astype(float))


@lru_cache(maxsize=6)
def _screen(
    atlas: Atlas, sites: tuple[str, ...], uncalibrated: tuple[bool, ...], clear: int, tuning: AtlasTuning
) -> _Update:
    """Every group's update for a beat of a second whose first `clear` harmonics stand above the noise."""
    orders = np.tile(np.arange(ft.HARMONICS + 1), (len(sites), 1))
    coefficients = np.where(orders <= clear, 1 / orders.clip(1) ** 1.5, 1e-6).astype(complex)
    beat = MeanBeat(1.0, coefficients, np.full(orders.shape, 1e-5), np.ones(len(sites)))
    return _Update.of(
        restricted(atlas, sites), _measurements(beat, uncalibrated), discrepancy(len(sites), tuning)
    )


def _clear_harmonics(beat: MeanBeat) -> int:
    """One of two values, so that the screen is seldom made anew."""
    return 8 if np.all(np.abs(beat.coefficients[:, 1:9]) ** 2 > 9 * beat.variance[:, 1:9]) else 4


def _inverse_root(matrix: Array) -> Array:
    """Straight through LAPACK, since wrappers cost as much as the work at this size."""
    root, failed = linalg.lapack.dpotrf(matrix.T, lower=1)
    if failed:
        raise np.linalg.LinAlgError("A covariance of the atlas is not positive definite.")
    inverse: Array = linalg.lapack.dtrtri(root, lower=1, overwrite_c=1)[0]
    return inverse


def _with_traits(parts: Sequence[Measurement], values: Sequence[float]) -> list[Measurement]:
    """The measurements of features that are followed by traits of these `values`."""
    count, width = len(values), parts[0].matrix.shape[1]
    wider = [replace(part, matrix=np.pad(part.matrix, ((0, 0), (0, count)))) for part in parts]
    return [
        *wider,
        Measurement(np.array(values), np.eye(count, width + count, width), np.zeros((count, count))),
    ]


def _measurements(beat: MeanBeat, uncalibrated: Sequence[bool] = ()) -> list[Measurement]:
    """The period, each beat's shape, their common size, and the cross-relation of every pair."""
    count = len(beat.coefficients)
    beats = ft.align(beat.coefficients, beat.period)
    identity = np.eye(count * ft.BLOCK + 1)
    pick = identity[:-1].reshape(count, ft.BLOCK, -1)
    part_variance = beat.variance[:, 1:] / 2  # of a real or an imaginary part
    gain_errors = np.where(uncalibrated or [False] * count, _UNCALIBRATED_ERROR, GAIN_ERROR)
    shares = gain_errors[None] ** -2 / np.sum(gain_errors**-2)
    size_error = max(_SIZE_ERROR, gain_errors.min())

    parts = [
        Measurement(np.log([beat.period]), identity[[ft.PERIOD]], np.zeros((1, 1))),
        Measurement(shares @ np.log(beats.size), shares @ pick[:, ft.SIZE], np.array([[size_error**2]])),
    ]
    for signal, size in enumerate(beats.size):
        shape = ft.as_real(beats.harmonics[signal] / size)
        noise = np.diag(np.tile(part_variance[signal] / size**2, 2))
        parts.append(Measurement(shape, pick[signal, ft.SHAPE], noise))
    if count == 1:
        return parts

    # Differences between signals cancel the unknown aortic beat: log Y_a - log Y_b = log H_a - log H_b.
    def compared(values: Array, places: Indices, errors: Array, angular: bool) -> Measurement:
        """`errors[signal]` is the covariance of its `values`. Every difference shares the first signal's."""
        size, rows = len(places), pick[:, places]
        covariance = np.tile(errors[0], (count - 1, count - 1))
        for at, own in zip(range(0, len(covariance), size), errors[1:], strict=True):
            covariance[at : at + size, at : at + size] += own
        matrix = (rows[1:] - rows[0]).reshape(len(covariance), -1)
        return Measurement((values[1:] - values[0]).ravel(), matrix, covariance, angular)

    amplitude = np.maximum(np.abs(beats.harmonics), 1e-9 * beats.size[:, None])
    log_noise = np.minimum(part_variance / amplitude**2, _HOPELESS_VARIANCE)[..., None] * np.eye(ft.HARMONICS)
    gains, phases = np.split(ft.RESPONSE, 2)
    skew = np.full((count, 1, 1), (2 * np.pi * _SKEW_S / beat.period) ** 2)
    return [
        *parts,
        compared(np.log(amplitude), gains, log_noise + gain_errors[:, None, None] ** 2, False),
        compared(np.angle(beats.harmonics), phases, log_noise, True),
        compared(beats.upstroke[:, None], np.array([ft.DELAY]), skew, True),
    ]
