"""Choosing the number of taps without a reference."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from cbp_opt.checks import Array
from cbp_opt.identification.fir.cross_relation import (
    checked_order,
    lag_covariance,
    longest_order,
)
from cbp_opt.recording import Recording

SWAMY_RATE_HZ = 50.0
SWAMY_MAX_ORDER = 15

_LONGEST_SEARCHED = 40
_SAMPLES_PER_TAP = 5
_LOOK_AHEAD = 3
_NUMERICAL_ZERO = 1e-14
_FAR_LEVEL = 1e4  # deviations: beside its square, the noise is lost in rounding
_GAP = 4.0
_NARROWBAND_GAP = 300.0
_BROADBAND = 1e-3
_PLATEAU = 0.8
_EXCITATION_SAMPLES = 20_000


def centred(recording: Recording) -> Recording:
    return replace(recording, signals={name: y - y.mean() for name, y in recording.signals.items()})


def swamy_order(recording: Recording) -> int:
    """Half the number of eigenvalues of P'P that reach 5% of the largest, rounded up (Swamy, Appendix).

    The paper is silent on the mean. It is removed here: left in, it is the only eigenvalue counted.
    """
    order = checked_order(recording, max(1, min(SWAMY_MAX_ORDER, longest_order(recording))))
    eigenvalues = np.linalg.eigvalsh(lag_covariance(centred(recording), order).cross_relation())
    return min(order, int(np.ceil(np.sum(eigenvalues >= 0.05 * eigenvalues[-1]) / 2)))


def determined_order(recording: Recording, order: int | None = None) -> int | None:
    """The order, up to `order`, at which the signals alone determine FIR channels; None if there is none.

    At the true order the cross-relation has one eigenvalue well below the rest, and more taps no longer
    lower it. Measured pressure has too few harmonics for that; broadband input to FIR channels has it.
    """
    # With few samples per tap, smooth channels fit to rounding error by sheer freedom.
    searched = min(order or _LONGEST_SEARCHED, len(recording) // _SAMPLES_PER_TAP)
    covariance = lag_covariance(recording, max(1, min(searched + _LOOK_AHEAD, longest_order(recording))))
    spectra = [
        np.linalg.eigvalsh(covariance.lowered(taps).cross_relation())
        for taps in range(1, covariance.order + 1)
    ]
    for taps, eigenvalues in enumerate(spectra[:searched], start=1):
        zero = _NUMERICAL_ZERO * eigenvalues[-1]
        floor, later = max(eigenvalues[0], zero), spectra[taps - 1 + _LOOK_AHEAD :]
        settled = floor == zero or (taps > 1 and bool(later) and later[0][0] > _PLATEAU * floor)
        if settled and eigenvalues[1] > _GAP * floor:
            modes = _modes(recording, 2 * taps)
            broadband = modes[0] > _BROADBAND * modes[-2]
            # On a narrow band eigenvalues slide to the floor; only true FIR channels fall off a cliff.
            gap = _GAP if broadband else _NARROWBAND_GAP
            before = spectra[taps - 2][0] if taps > 1 else np.inf
            return taps if min(eigenvalues[1], before, modes[0]) > gap * floor else None
    return None


def least_determined_order(recording: Recording, order: int | None = None) -> int | None:
    """`determined_order` for sensors whose offsets and units may differ, which a spare tap would take up."""
    plain = centred(recording)
    scaled = replace(plain, signals={name: y / y.std() for name, y in plain.signals.items()})
    found = (determined_order(each, order) for each in (plain, scaled, recording)[: 3 - _is_far(recording)])
    return min(filter(None, found), default=None)


def without_offsets(recording: Recording, order: int) -> Recording:
    """Centred, unless the means obey the cross-relation too."""
    plain = centred(recording)
    given, left = (
        linalg.eigvalsh(lag_covariance(each, order).cross_relation())[0] for each in (recording, plain)
    )
    return plain if _is_far(recording) or left < _PLATEAU * given else recording


def _is_far(recording: Recording) -> bool:
    return any(abs(y.mean()) > _FAR_LEVEL * y.std() for y in recording.signals.values())


def sufficient_order(recording: Recording) -> int:
    """The fewest taps beyond which the misfit falls no more than chance would let it."""
    longest = max(1, min(_LONGEST_SEARCHED, len(recording) // _SAMPLES_PER_TAP))
    covariance, orders = lag_covariance(recording, longest), np.arange(1, longest + 1)
    misfits = (covariance.lowered(taps).cross_relation() for taps in orders.tolist())
    least = np.array([linalg.eigvalsh(misfit)[0] for misfit in misfits])
    least = np.maximum(least, _NUMERICAL_ZERO * covariance.products.max())
    # With spare taps, the least of several equal eigenvalues falls with the root of their number.
    chance = 5 * np.sqrt((orders - orders[:, None]).clip(0) / len(recording))
    return int(orders[np.argmax(np.all(np.triu(np.log(least[:, None] / least) - chance) <= 0, axis=1))])


def _modes(recording: Recording, lags: int) -> Array:
    """The signals' energy along each principal filter of `lags` taps, weakest first.

    An input with fewer modes than twice the order fits some taps exactly, whatever the channels are.
    """
    samples = recording.to_array()[:, :_EXCITATION_SAMPLES]
    if recording.periodic and samples.shape[1] == len(recording):
        samples = np.hstack([samples, samples[:, : lags - 1]])
    lagged = np.lib.stride_tricks.sliding_window_view(samples, lags, axis=1).reshape(-1, lags)
    return np.linalg.eigvalsh(lagged.T @ lagged) * max(1, len(recording) / _EXCITATION_SAMPLES)
