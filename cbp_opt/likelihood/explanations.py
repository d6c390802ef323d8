"""Choosing among the explanations of a spectrum, of which several may fit about as well.

Coloured noise can look just like an input, so the likelihood needs a prior. That is log-linear in a few
signs of each explanation. `benchmarks/weights_prior.py` fits its costs on simulated plants, for the least
error of the input. So they allow for the losses too: to drop an input errs by its own size, whereas to keep
noise errs by tens of times that.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.likelihood.whittle import LEVEL, NOISE, Bands, Explanation, Fit, Spectrum

_ITERATIONS, _QUICK_ITERATIONS = 40, 6
_WHITE = [Explanation(), Explanation(early_bend=True), Explanation(signal=True, order=25)]
EXPLANATIONS = [
    *_WHITE,
    Explanation(quiet=True),
    Explanation(noise=True, corner=0.1),
    *(Explanation(noise=True, order=4, corner=corner) for corner in (0.35, 0.18, 0.06)),
    *(Explanation(noise=True, signal=True, order=6, corner=corner) for corner in (0.4, 0.25, 0.12)),
]

# In deviance, for each unit of the signs.
COSTS = {
    "edge": 10.9,
    "rise": 7.4,
    "redness": 2.7,
    "hidden corner": 13.8,
    "steep": 8.5,
    "low corner": 23.9,
    "share": 14.1,
    "gaps": 8.3,
    "dips": 7.4,
    "bursts": 15.6,
}
# These are not fitted. Noise is called red, or louder than it seemed, only if that clearly fits better. What
# a model misses of a single blow looks like filtered noise and is best counted as that, but the blow is not.
# A record is seldom all noise, though it may be a trend and noise.
GIVEN = {"red": 3.0, "loud": 20.0, "steep in a blow": 16.0, "share of a blow": 500.0, "most of it": 250.0}
_LENGTHS = (15, 200)  # in frequencies


def fit_spectra(bands: Bands) -> list[Spectrum]:
    """The likeliest input and noise of each row."""
    return _likeliest(bands, EXPLANATIONS, False, _ITERATIONS)


def fit_inputs(bands: Bands, *, louder: bool = False) -> list[Spectrum]:
    """The same for white noise of power 1. It may be `louder`, as a burst is that a window has hidden."""
    return _likeliest(bands, _WHITE + [Explanation(loud=True)] * louder, True, _ITERATIONS)


def fit_tails(bands: Bands) -> list[Spectrum]:
    """The same from one start, for spectra that fall towards white noise."""
    return _likeliest(bands, _WHITE[:1], False, _QUICK_ITERATIONS)


def _likeliest(bands: Bands, kinds: list[Explanation], noise_known: bool, iterations: int) -> list[Spectrum]:
    rows = len(bands.power)
    scale = np.ones((rows, 1)) if noise_known else bands.power.max(axis=1, keepdims=True) + 1e-300
    size = bands.gain.max(axis=1, keepdims=True) + 1e-300
    bands, kinds = bands.repeated(len(kinds), scale, size), kinds * rows
    fit = Fit(bands, kinds, noise_known)
    parameters, misfits, hessians = fit.minimised(iterations)
    deviances = misfits + parameters[:, NOISE]  # without the prior that depends on the unit
    best = np.arange(rows) * (len(kinds) // rows)
    if len(kinds) > rows:
        # Where no explanation fits, as among a rhythm's harmonics, differences say less (quasi-likelihood).
        dispersion = np.maximum(deviances.reshape(rows, -1).min(axis=1) / len(bands.frequencies), 1)
        misfits /= dispersion.repeat(len(kinds) // rows)
        costs = total_costs(misfits, _signs(bands, kinds, *fit.parts(parameters)))
        best += costs.reshape(rows, -1).argmin(axis=1)
        deviances += costs - misfits
    found, free = parameters[best], fit.free[best]
    found[:, LEVEL] += (np.log(scale) - np.log(size))[:, 0]
    found[:, NOISE] += np.log(scale[:, 0])
    variances = np.linalg.inv(hessians[best] * free[:, None] * free[..., None] + 1e-3 * np.eye(8))
    return [
        Spectrum(row, kinds[k], float(np.sqrt(variance[NOISE, NOISE])), float(deviances[k]))
        for row, k, variance in zip(found, best, variances, strict=True)
    ]


def total_costs(misfits: Array, signs: Mapping[str, Array]) -> Array:
    return np.asarray(misfits + sum((COSTS | GIVEN)[name] * sign for name, sign in signs.items()))


def _signs(
    bands: Bands, kinds: Sequence[Explanation], log_input: Array, noise: Array, passed: Array
) -> dict[str, Array]:
    """What speaks against each explanation."""
    coloured, filtered, orders, *_, loud = np.transpose(kinds)
    power, steep = bands.power, coloured * (orders > 1)
    noisy, strongest = power < 3 * noise, power.argmax(axis=1, keepdims=True)
    # An input is seldom far stronger where the signal is weak than where that is strongest.
    later = bands.frequencies > bands.frequencies[strongest]
    risen = (log_input - np.take_along_axis(log_input, strongest, axis=1)) * (later & ~noisy)
    signs = {"edge": filtered * (1 - coloured), "rise": risen.max(axis=1), "loud": loud}
    if not coloured.any() or bands.ceiling is None or bands.lulls is None or bands.octaves is None:
        return signs
    # Noise has no gaps, as a rhythm has between harmonics and beats, and is seldom most of a signal.
    own, passes, top = np.minimum(noise, power), passed > 0.3, (passed > 0.5) & (passed < 0.8)
    gaps, ratio = np.log(np.maximum(noise / (bands.ceiling + 1e-100), 1)), own / (noise + 1e-100)
    dips = (2 * bands.weights * (ratio - 1 - np.log(ratio + 1e-100)) - 4).clip(0, 50)
    bursts = np.log(np.maximum(own @ bands.octaves.T / (bands.lulls + 1e-100), 1)).sum(axis=1)
    red, steady, count = coloured - steep, not bands.blow, bands.counts.sum()
    share = coloured * (own @ bands.counts) / (power @ bands.counts)
    narrowness = np.log(count / (passed @ bands.counts))
    return signs | {
        "red": red,
        "redness": red * narrowness,
        "hidden corner": red * (np.sum(top & noisy, axis=1) < 0.3 * top.sum(axis=1)),
        "steep": steep * steady * np.log(np.clip(count, *_LENGTHS) / _LENGTHS[0]),
        "low corner": steep * steady * narrowness,
        "steep in a blow": steep * bands.blow,
        "share": share,
        "share of a blow": share * bands.blow,
        "most of it": steep * np.maximum(share - 0.5, 0) * (not bands.detrended),
        "gaps": coloured * np.vecdot(gaps, passes) / 10,
        "dips": coloured * np.log1p(np.vecdot(dips, passes) / 10),
        "bursts": np.log1p(bursts) * (1 - coloured * bands.blow),
    }
