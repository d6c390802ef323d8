"""Runs of consecutive samples, and the small filters that the pulse code shares."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cbp_opt.checks import Array, Mask

Indices = NDArray[np.intp]

BRIDGED_S = 0.025  # a gap this short hides no part of a beat

_SORTED_ROWS = 2048
_NOISE_SAMPLES = 1500
_SHORT_KERNEL = 11  # up to here NumPy's convolution beats a running sum


def runs(mask: Mask, at_least: float = 1) -> list[tuple[int, int]]:
    """(start, stop) of each run of True that is `at_least` so many samples long."""
    if not mask.any():
        return []
    starts, stops = run_edges(mask, at_least)
    return list(zip(starts.tolist(), stops.tolist(), strict=True))


def run_edges(mask: Mask, at_least: float = 1) -> tuple[Indices, Indices]:
    """`runs` as an array of starts and one of stops."""
    padded = np.zeros(len(mask) + 2, dtype=bool)
    padded[1:-1] = mask
    edges = np.flatnonzero(padded[1:] != padded[:-1])
    starts, stops = edges[::2], edges[1::2]
    long = stops - starts >= at_least
    return starts[long], stops[long]


def bridge_gaps(samples: Array, fs: float) -> Array:
    """`samples` with inner gaps too short to hide part of a beat filled by straight lines."""
    longest = BRIDGED_S * fs
    gaps = [(a, b) for a, b in runs(np.isnan(samples)) if b - a <= longest and a > 0 and b < len(samples)]
    if not gaps:
        return samples
    missing = np.concatenate([np.arange(start, stop) for start, stop in gaps])
    beside = np.unique(np.array(gaps) - [1, 0])
    filled = samples.copy()
    filled[missing] = np.interp(missing, beside, samples[beside])
    return filled


def odd(width: float) -> int:
    """The nearest odd count: a centred filter of that width shifts nothing."""
    return 2 * int(width / 2) + 1


def smooth(samples: Array, width: float) -> Array:
    """Two centred moving averages of `width` samples, at a cost that does not grow with the rate."""
    if odd(width) == 1:
        return samples
    if odd(width) <= _SHORT_KERNEL:
        box, half = np.full(odd(width), 1 / odd(width)), odd(width) // 2
        return np.correlate(held(np.correlate(held(samples, half), box), half), box)
    once = ndimage.uniform_filter1d(samples, odd(width), mode="nearest")
    return ndimage.uniform_filter1d(once, odd(width), mode="nearest")


def held(samples: Array, count: int) -> Array:
    """`samples` with the first and last value held for `count` more."""
    longer = np.empty(len(samples) + 2 * count)
    longer[:count], longer[count + len(samples) :] = samples[0], samples[-1]
    longer[count : count + len(samples)] = samples
    return longer


def running(extreme: np.ufunc, values: Array, width: int) -> Array:
    """`np.maximum` or `np.minimum` over an odd `width` around each value; by doubling, which is quickest."""
    result, covered = held(values, width // 2), 1
    while covered < width:
        shift = min(covered, width - covered)
        result, covered = extreme(result[shift:], result[:-shift]), covered + shift
    return result


def middle(values: Array | Indices) -> float:
    """The upper median, several times quicker than `np.median` on short arrays."""
    ordered = values.copy()
    ordered.partition(len(values) // 2)
    return float(ordered[len(values) // 2])


def noise_level(samples: Array) -> float:
    """The standard deviation of white noise, from third differences, which a pulse hardly reaches."""
    if len(samples) < 4:
        return 0.0
    step, count = odd(len(samples) / _NOISE_SAMPLES), len(samples) - 3
    a, b, c, d = (samples[first : first + count : step] for first in range(4))
    return middle(np.abs(d - a + 3 * (b - c))) / (0.6745 * 20**0.5)


def vertex(values: Array, index: int) -> float:
    """Where between samples the extremum at `index` lies, by a parabola."""
    if not 0 < index < len(values) - 1:
        return float(index)
    before, at, after = values[index - 1 : index + 2]
    bend = before - 2 * at + after
    return index + (min(0.5, max(-0.5, float(0.5 * (before - after) / bend))) if bend else 0.0)


def local_median(values: Array, width: int, chosen: Mask | None = None) -> Array:
    """For each value, the median of the `width` nearest `chosen` ones. It keeps a step where it is."""
    where = np.flatnonzero(chosen) if chosen is not None and chosen.any() else None
    own = values if where is None else values[where]
    if len(own) <= width:
        return np.full(len(values), middle(own) if len(own) else 0, values.dtype)
    medians, half = np.empty(len(own), values.dtype), width // 2
    count = len(own) - width + 1
    for row in range(0, count, _SORTED_ROWS):
        firsts = np.arange(row, min(row + _SORTED_ROWS, count))
        medians[half + firsts] = np.sort(own[firsts[:, None] + np.arange(width)])[:, half]
    medians[:half], medians[half + count :] = medians[half], medians[half + count - 1]
    if where is None or len(where) == len(values):
        return medians
    return medians[np.searchsorted((where[1:] + where[:-1]) / 2, np.arange(len(values)))]
