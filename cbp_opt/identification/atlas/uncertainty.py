"""How wrong the waveform may be, from aortic beats drawn out of the posterior."""

from functools import cache

import numpy as np

from cbp_opt.checks import Array, ComplexArray
from cbp_opt.identification.atlas import features as ft
from cbp_opt.identification.atlas.identify import AtlasFit
from cbp_opt.identification.atlas.learning import is_personal
from cbp_opt.identification.atlas.posterior import GAIN_ERROR

DRAWS, POINTS = 256, 128
_STRIDE = 2**0.5
_DOUBTFUL_ERROR = (
    0.2  # of the pulse pressure: enough to cover nine in ten simulated faults that draw a warning
)


@cache
def _normals(columns: int) -> Array:
    """The same on every call, and in pairs of opposite sign, so that their mean is exact."""
    half = np.random.default_rng(columns).standard_normal((DRAWS // 2, columns))
    return np.stack([half, -half], axis=1).reshape(DRAWS, columns) / np.sqrt(np.mean(half**2, axis=0))


def beat_errors(found: AtlasFit, *, doubtful: bool = False) -> Array:
    """Draws of the mean aortic beat's error: the posterior's spread, and an allowance for a wrong model."""
    posterior, count = found.posterior, len(found.responses)
    groups = np.searchsorted(np.cumsum(posterior.weights), (np.arange(DRAWS) // 2 + 0.5) / (DRAWS // 2))
    latent = _normals(posterior.factors.shape[-1])
    gain, _, shift, reshaping, offset, stretch, resizing = _normals(7).T[..., None]
    draws = posterior.means[groups][:, :, ft.RESPONSE]
    for group in np.unique(groups):
        own = groups == group
        draws[own] += np.moveaxis(posterior.factors[group][:, ft.RESPONSE] @ latent[own].T, -1, 0)
    # The signals reveal how their gains differ, but not an error that they share.
    # A person's own channels were measured with their sensors, so neither a gain nor a model can be wrong.
    assumed = not is_personal(found.atlas, found.sites)
    log_gains = ft.as_complex(draws) + assumed * GAIN_ERROR / 2 / np.sqrt(count) * gain[..., None]
    measured = ft.align(found.beat.coefficients, found.beat.period).harmonics

    def aortic(log_gains: ComplexArray) -> Array:
        harmonics = np.mean(measured * np.exp(-log_gains), axis=1)
        return np.fft.irfft(np.pad(harmonics, ((0, 0), (1, 0))), POINTS, norm="forward")

    beats = aortic(log_gains)
    # From one signal the estimate is the usual patient's, while the draws are everyone's.
    centres = np.array([posterior.mean, found.level.posterior.mean])[..., ft.RESPONSE]
    everyone, estimated = aortic(ft.as_complex(centres))
    beat = beats.mean(axis=0)
    floor = found.tuning.model_error if count > 1 else found.tuning.lone_model_error
    # A misfit above 1 means that the data stray further than the posterior assumed.
    scale = np.sqrt(max(1.0, posterior.misfit))
    # A wrong model misjudges the pulse pressure partly as the draws do, mostly at the first systolic peak.
    # That alone could not lower it below the second peak, so the whole pulse may be too large or small too.
    # It misjudges the level the less, the more sites there are to compare.
    deviations = beats - beat
    pulses = deviations[:, beat.argmax()] - deviations[:, beat.argmin()]
    misjudged = reshaping * (pulses @ deviations) / (pulses @ pulses) + resizing * beat / np.ptp(beat)
    unmodelled = assumed * floor * (shift / count + misjudged)
    unmodelled += doubtful * _DOUBTFUL_ERROR * (0.7 * np.ptp(beat) * offset + 1.5 * stretch * beat)
    shares = (np.arange(DRAWS) * _STRIDE + 0.5) % 1  # evenly spread within any run of draws
    levels = found.level.quantiles(groups, shares)[:, None] - found.level.mean
    return scale * deviations + everyone - estimated + levels + unmodelled
