"""What a Huber loss will set aside of each outlier. It would pass for noise, or for a rough input.

An outlier stands out from its neighbours, but so does the response to a sudden input. So the two accounts
compete, as additive and innovational outliers do in Fox, "Outliers in Time Series".
"""

import numpy as np
import scipy

from cbp_opt.checks import Array

# An outlier misses the median of so many samples by so many times the upper quartile of such misses.
_MEDIAN, _OUTLYING, _PASSES = 9, 4.0, 3
_REACH = 8  # samples on either side that judge it
# In -2 log likelihood, the cost of an outlier, and of a sudden input where outliers are expected.
_PER_VALUE, _RESPONSE = 4.0, 20.0


def outliers(samples: Array, threshold: float, kernels: Array) -> Array:
    """How far each lies beyond the `threshold`. `kernels` are the impulse responses, each as one cycle."""
    cleaned = _median(samples)
    # Along a steep slope the median is the sample itself, so the slope comes out first.
    for _ in range(_PASSES):
        own = samples - scipy.signal.savgol_filter(cleaned, _MEDIAN + 2, 3)
        misses = own - _median(own)
        found = np.abs(misses) > max(threshold, _OUTLYING * np.quantile(np.abs(misses), 0.75))
        cleaned = samples - found * misses
    offsets, at = np.arange(-_REACH, _REACH + 1), np.flatnonzero(found)
    near = (at[:, None] + offsets).clip(0, len(samples) - 1)
    basis = np.linalg.qr(np.vander(offsets, 4))[0]
    rest = np.eye(len(offsets)) - basis @ basis.T
    as_outliers = np.sum((cleaned[near] @ rest) ** 2, axis=1)
    edges = np.abs(np.diff(kernels, 2, axis=1)).argmax(axis=1)[:, None, None] + 1
    places = (edges + offsets + offsets[:, None]) % kernels.shape[1]
    shapes = np.take_along_axis(kernels[:, None], places, axis=2).reshape(-1, len(offsets)) @ rest
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300
    seen = samples[near] @ rest
    as_input = np.sum(seen**2, axis=1) - np.max((seen @ shapes.T) ** 2, axis=1, initial=0)
    saved = _PER_VALUE * found[near].sum(axis=1) - _RESPONSE
    found[near[as_input < as_outliers * np.exp(saved / len(offsets))]] = False
    return np.asarray(found * (misses - misses.clip(-threshold, threshold)))


def _median(samples: Array) -> Array:
    return np.asarray(scipy.ndimage.median_filter(samples, _MEDIAN, mode="nearest"))
