"""The aortic mean pressure P, which friction puts above every site's.

In group g the logs of the falls, d = log(P - site means + floor), are Gaussian: their mean is the
posterior's, which is how the pulse's shape informs them, and their covariance is F F' + s^2 I. Then

    p(P, g, s) ~ weight(g) chance(s) N(d) / prod(exp(d)) t(log P - the group's usual log P),

where the product is the Jacobian, s is small or large, and t is Student's density, by which a low pressure
speaks for shock. A third account has the transducers zeroed unequally. P is integrated on a grid.

One signal cannot show its own fall, and large falls are the minority even in shock: 3.3 mmHg on average in 80
patients (Bhaskar et al., 2022). An estimate that guessed at one would hide a low pressure. So from one signal
the estimate is that of the usual patient. Its channels are conditioned on a usual fall, however low the
pressure is. The larger falls stay in the distribution, with at most a third of its mass, and count towards
the estimated level only as the largest usual one.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cbp_opt.checks import Array
from cbp_opt.identification.atlas import traits
from cbp_opt.identification.atlas.features import DROP
from cbp_opt.identification.atlas.posterior import Posterior
from cbp_opt.pulse.runs import Indices

# How far the fall in mean pressure may be from what the pulse suggests, in logs: usually little,
# but much in a limb unlike any member's.
_DROP_DISCREPANCIES = np.array([0.15, 1.0])
# Transducers are often zeroed or levelled unequally; then their means say nothing about the body.
_OFFSET_MMHG = 2.0
_CHANCES = np.array([0.7, 0.15, 0.15])  # of a usual fall, an unusual one, and offsets
_TRIED_DROPS = np.geomspace(0.02, 60, 64)
_MEAN_SPREAD, _MEAN_FREEDOM = 0.13, 4  # of log P within a group
_SHAPE_ERROR_MMHG = 1.5  # what a waveform errs by, apart from its level
USUAL_FALL_MMHG = 5.0  # at most
_MOST_UNUSUAL = 1 / 3
_TINY = 1e-300


@dataclass(frozen=True)
class Level:
    """The aortic mean in mmHg.

    Attributes:
        mean: The value that makes a waveform's expected RMSE least; from one signal, in the usual patient.
            The distribution has a long upper tail, so this lies between its median and its mean.
        deviation: Half the width of its middle 68%.
        ceiling: Its 95th percentile.
        values: In rising order, the levels that each group allows.
        chances: The probability of each group and value.
        posterior: The posterior that goes with `mean`.
    """

    mean: float
    deviation: float
    ceiling: float
    values: Array
    chances: Array
    posterior: Posterior

    def quantiles(self, groups: Indices, shares: Array) -> Array:
        """For each draw, the level below which that share of its group lies."""
        levels = np.empty(len(groups))
        for group in np.unique(groups):
            own = groups == group
            levels[own] = _quantiles(self.values[group], self.chances[group], shares[own])
        return levels


def infer_level(
    posterior: Posterior, site_means: Array, floor: float, usual: float = math.inf, unknown: float = 1.0
) -> tuple[Posterior, Level]:
    """Integrate over the aortic mean, and update the posterior by the falls that each value implies.

    The estimate assumes a fall of at most `usual`. `unknown` scales the doubt about the fall, which is less
    in a limb that was measured. Array axes: kind of fall, group, tried level, site.
    """
    count = len(site_means)
    centre, factors = posterior.means[:, :, DROP], posterior.factors[:, :, DROP]
    discrepancies = _DROP_DISCREPANCIES * [max(unknown, 0.5), 1]  # the grid resolves no less than half
    slack = np.multiply.outer(discrepancies**2, np.eye(count))[:, None]
    covariance = factors @ factors.transpose(0, 2, 1) + slack

    logs = np.log(_TRIED_DROPS[:, None] + (site_means.max() - site_means))
    gaps = logs - centre[:, None]
    scaled_gaps = gaps @ np.linalg.inv(covariance)
    density = -0.5 * (
        np.sum(scaled_gaps * gaps, axis=3) + np.linalg.slogdet(2 * np.pi * covariance)[1][..., None]
    )
    kinds = np.log(_CHANCES[:2] * [1, max(unknown, 1e-3)])
    density += np.log(np.gradient(_TRIED_DROPS)) - logs.sum(axis=1) + kinds[:, None, None]

    # With offsets, each site gives its own estimate. Any may be the right one.
    guesses = site_means + np.exp(centre) - floor
    tried = np.tile(site_means.max() - floor + _TRIED_DROPS, (len(centre), 1))
    values = np.column_stack([tried, tried, guesses])
    offsets = np.tile(_offset_density(guesses) - np.log(count), (count, 1)).T
    joint = np.column_stack([*density, offsets]) + np.log(posterior.weights.clip(_TINY))[:, None]
    # No member loses half its pressure, so a signal near zero is in another unit and must stay near zero.
    joint[values > 2 * max(site_means.max(), 0) + 1] = -np.inf
    oddness = np.zeros(joint.shape)
    if posterior.traits is not None:
        distances = (np.log(values.clip(1)) - posterior.traits[:, [traits.MEAN_PRESSURE]]) / _MEAN_SPREAD
        oddness = (_MEAN_FREEDOM + 1) / 2 * np.log1p(distances**2 / _MEAN_FREEDOM)
    assumed = whole = special.softmax(joint - oddness)
    larger = values > site_means.max() + usual
    if unusual := float(whole[larger].sum()):
        assumed, share = special.softmax(np.where(larger, -np.inf, joint)), min(unusual, _MOST_UNUSUAL)
        whole = (1 - share) * assumed + share * larger * whole / unusual

    def updated(joint: Array) -> tuple[Posterior, Array]:
        """The posterior under this distribution, and the chance of each group and level."""
        *agreeing, apart = np.split(joint, [len(_TRIED_DROPS), 2 * len(_TRIED_DROPS)], axis=1)
        weights = joint.sum(axis=1)
        expected_gaps = np.einsum("kgl,kgls->gs", agreeing, scaled_gaps) / weights.clip(_TINY)[:, None]
        latent = factors.transpose(0, 2, 1) @ expected_gaps[..., None]
        means = posterior.means + (posterior.factors @ latent[:, None])[..., 0]
        chances = np.column_stack([sum(agreeing), apart])
        return replace(posterior, weights=weights, means=means), chances

    everyone, chances = updated(whole)
    likely = updated(assumed)[0] if unusual else everyone
    values = values[:, len(_TRIED_DROPS) :]
    low, high, ceiling = _pooled_quantiles(values, chances, special.ndtr([-1, 1, 1.645]))
    order = np.argsort(values, axis=1)
    # Between unequal zeros the estimate takes the middle, rather than stake all on one.
    hedged = np.column_stack([tried, np.tile(guesses.mean(axis=1), (count, 1)).T])
    return everyone, Level(
        _best(hedged.clip(None, site_means.max() + usual), chances),
        float(high - low) / 2,
        float(ceiling),
        np.take_along_axis(values, order, 1),
        np.take_along_axis(chances, order, 1),
        likely,
    )


def _offset_density(guesses: Array) -> Array:
    """Their differences follow a Student distribution with two degrees of freedom: a zero can be far off."""
    count = guesses.shape[1]
    if count == 1:
        return np.full(len(guesses), -np.inf)
    half = (count - 1) / 2
    density = -(1 + half) * np.log1p(count * guesses.var(axis=1) / (2 * _OFFSET_MMHG**2))
    density += special.gammaln(1 + half) - half * np.log(2 * np.pi * _OFFSET_MMHG**2) - np.log(count) / 2
    return np.asarray(density + np.log(_CHANCES[2]))


def _best(values: Array, chances: Array) -> float:
    """Reweighted means minimise the expected hypot(level's error, shape's error)."""
    (best,) = _pooled_quantiles(values, chances, np.array([0.5]))
    for _ in range(5):
        weights = chances / np.sqrt((values - best) ** 2 + _SHAPE_ERROR_MMHG**2)
        best = np.vdot(weights, values) / weights.sum()
    return float(best)


def _pooled_quantiles(values: Array, chances: Array, shares: Array) -> Array:
    order = np.argsort(values, axis=None)
    return _quantiles(values.ravel()[order], chances.ravel()[order], shares)


def _quantiles(values: Array, chances: Array, shares: Array) -> Array:
    return np.interp(shares * chances.sum(), np.cumsum(chances) - chances / 2, values)
