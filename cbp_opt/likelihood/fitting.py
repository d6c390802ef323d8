"""From signals and a plant's response to the statistics of the noise and the inputs."""

from collections.abc import Callable, Sequence

import numpy as np

from cbp_opt.checks import Array, ComplexArray
from cbp_opt.errors import InputError
from cbp_opt.likelihood.inputs import fitted_inputs
from cbp_opt.likelihood.noise import balanced, fitted_noise, with_quantisation
from cbp_opt.likelihood.pools import Pools
from cbp_opt.likelihood.statistics import Statistics
from cbp_opt.likelihood.transforms import Transforms

FEWEST_SAMPLES = 8
_FEWEST_MEASURED, _ON_TIME = 20, 0.95  # changes of a held signal, and the share that keep its rate
_BRIEF = 0.2  # of the longest signal
_SLOW = 0.7  # the correlation of neighbours
_SLIGHT = 0.2  # of the mean change, which allows for a file's rounding


def fit_statistics(
    signals: Array,
    response: Callable[[Array], ComplexArray],
    fs: float,
    *,
    periodic: bool = False,
    noise: Sequence[float] | Array | None = None,
) -> Statistics:
    """The noise of each signal and the spectrum of each unknown input, by their likelihood.

    Args:
        signals: A row per signal, in any unit. NaN marks a missing sample.
        response: From frequencies in hertz to the gains (frequency, signal, input). It is not asked at 0 Hz.
        fs: The sampling rate in hertz.
        periodic: Whether the rows are whole cycles.
        noise: The deviation of each signal's white noise, if it is known. It is raised only if the signals
            plainly hold more.

    Raises:
        InputError: A signal has too few samples.
    """
    if (fewest := np.sum(~np.isnan(signals), axis=1).min()) < FEWEST_SAMPLES:
        raise InputError(
            f"The noise cannot be judged from {fewest} samples of a signal. Give at least {FEWEST_SAMPLES}, "
            "or state the noise and the weights as numbers."
        )
    rows, copies = zip(*map(_as_measured, signals), strict=True)
    transforms = Transforms.of(signals := np.array(rows), periodic)
    pools = Pools(transforms)
    gains = response(pools.frequencies * fs) * pools.seen[..., None]
    cross = pools.cross(values := transforms.without_leakage())
    found = fitted_noise(transforms, pools, cross, gains, None if noise is None else np.square(noise))
    found = with_quantisation(found, signals, pools.frequencies, transforms.strides)
    if np.sum(long := transforms.lengths > _BRIEF * transforms.lengths.max()) >= gains.shape[2]:
        gains = gains * long[:, None]  # a brief signal says little of the inputs over the whole record
    if (trends := transforms.trends()).any():
        cross = pools.cross(values + trends)
    models, powers, found = fitted_inputs(pools, cross, gains, found, fs)
    densities = found.densities / (transforms.strides * transforms.shares)
    levels = found.levels / transforms.strides * copies
    sizes = np.array([row.var() for row in transforms.completed])
    return Statistics(
        fs=fs,
        noise=np.sqrt(levels),
        balanced_noise=np.sqrt(balanced(levels, found.unshared, sizes)),
        _models=models,
        _shares=transforms.shares * copies,
        _frequencies=pools.frequencies,
        _counts=pools.counts,
        _gains=gains,
        _cross=cross,
        _densities=densities * (1 - found.hidden),
        _hidden=densities * found.hidden,
        _powers=powers,
    )


def _as_measured(samples: Array) -> tuple[Array, int]:
    """Without the samples that a logger held or interpolated; and how many each of the others stands for.

    Those copy the spectrum to higher frequencies, where it would pass for input.
    """
    for order in (1, 2):
        changes = np.abs(np.diff(samples, order))
        places = np.flatnonzero(changes > _SLIGHT * np.nansum(changes) / len(changes))
        stride = int(np.median(steps := np.diff(places))) if len(places) > _FEWEST_MEASURED else 1
        if stride > 1 and np.mean(steps % stride == 0) > _ON_TIME:
            kept = np.where((np.arange(len(samples)) - places[0] - 1) % stride, np.nan, samples)
            if _is_oversampled(kept[~np.isnan(kept)]):
                return kept, stride
    return samples, 1


def _is_oversampled(values: Array) -> bool:
    """Unlike the levels of a test's staircase, which are nearly independent or else move independently."""
    values, moves = values - values.mean(), np.diff(values) - np.diff(values).mean()
    alike = max(abs(moves[lag:] @ moves[:-lag]) for lag in (1, 2)) * np.sqrt(len(moves))
    return bool(values[1:] @ values[:-1] > _SLOW * (values @ values) and alike > 3 * (moves @ moves))
