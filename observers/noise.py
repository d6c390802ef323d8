"""Whether noise swamps the estimate of an exact observer, judged quickly from a piece of its signals."""

import warnings

import numpy as np
from scipy import fft

from cbp_opt.checks import Array
from cbp_opt.errors import EstimateWarning
from cbp_opt.observers.runtime import Runtime

_FEWEST, _MOST = 64, 512  # samples
_SWAMPED = 0.7  # the noise's share of the estimate's RMS
_RISING = 20.0  # the power of an estimate's strongest fast band over that of its weakest slower one
_BANDS = np.array([1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4])


def warn_if_swamped(runtime: Runtime, samples: Array) -> None:
    """The outputs' fast part bounds their noise, but may be the response to a broadband input.

    It counts as noise if the noise was declared, if the innovations hold it too, or if the estimate's
    spectrum rises steeply, as that of differentiated noise does.
    """
    first = max(0, (samples.shape[1] - _MOST - runtime.plain.width) // 2)
    piece, outputs = samples[:, first : first + _MOST + runtime.plain.width - 1], len(runtime.model.R)
    regular = tuple(np.flatnonzero(np.isnan(piece[:outputs]).sum(axis=1) <= _FEWEST).tolist())
    if len(regular) < outputs and (other := runtime.of_outputs(regular)):  # which stands in
        runtime, piece, outputs = other, piece[[*regular, *range(outputs, len(piece))]], len(regular)
    shaped, model = runtime.filter if runtime.recursive else runtime.plain, runtime.model
    piece = max(np.hsplit(piece, np.flatnonzero(np.isnan(piece.sum(axis=0)))), key=np.size)[:, 1:]
    if piece.shape[1] < _FEWEST + shaped.width:
        return
    noise = np.median(_power(piece[:outputs])[:, piece.shape[1] // 4 :], axis=1) / np.log(2)
    noise = np.minimum(2 * noise, np.diag(model.R)) if model.noise_declared else noise
    rows = shaped.recursion.run(shaped.steady @ piece[:, 0], piece)[0]
    estimates = rows[runtime.inputs, rows.shape[1] // 8 :]
    from_noise, sizes = np.sqrt(runtime.noise_variances @ noise), estimates.std(axis=1)
    swamped = (from_noise > _SWAMPED * sizes) & (sizes > 1e-6 * np.abs(estimates.mean(axis=1)))
    if swamped.any() and not model.noise_declared:
        power = _power(estimates)
        edges = np.unique((_BANDS * power.shape[1]).astype(int).clip(2))
        bands = np.add.reduceat(power, edges, axis=1) / np.diff(edges, append=power.shape[1])
        rising, held = bands[:, -2:].max(axis=1) > _RISING * bands[:, :-2].min(axis=1), False
        if len(runtime.filter.system.C) > shaped.estimates:
            rows = rows if runtime.recursive else runtime.tested.recursion.run(np.zeros(0), piece)[0]
            steps = np.diff(rows[shaped.estimates :, rows.shape[1] // 2 :])
            expected = np.sum(runtime.innovation_taps[:, :outputs] ** 2, axis=2) @ noise
            held = bool(np.any(np.sum(steps**2, axis=1) > 0.3 * expected * steps.shape[1]))
        swamped &= rising | held
    if swamped.any():
        worst = int(np.argmax(swamped * from_noise / (sizes + 1e-300)))
        warnings.warn(
            f"Noise swamps the estimate of {model.plant.unknown[worst]!r}: it makes up about "
            f"{min(from_noise[worst], sizes[worst]):.3g} of its {sizes[worst]:.3g} RMS. An observer that is "
            "exact for any input must pass that noise. Use kalman_smoother, which models the input; with "
            "lag=0 it waits no longer.",
            EstimateWarning,
            stacklevel=3,
        )


def _power(rows: Array) -> Array:
    """Per sample, through a window whose leakage no drift survives."""
    window = np.hanning(rows.shape[1]) ** 2
    return np.abs(fft.rfft((rows - rows.mean(axis=1, keepdims=True)) * window)) ** 2 / (window @ window)
