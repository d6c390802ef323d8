"""Pole placement (Ghasemi, Section 4.3.3), with the achieved poles checked."""

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize
from scipy import signal as dsp

from cbp_opt.checks import Array, ComplexArray
from cbp_opt.errors import InputError
from cbp_opt.observers.errors import DesignError
from cbp_opt.observers.modes import Modes, describe

MOST_PLACED = 120
MEND = "Place fewer modes (modes='slow'), or use uio_lmi or uio_kalman."

# A pole may miss by this share of its distance from the unit circle.
_POLE_TOLERANCE = 1e-2
_CUTOFFS_TRIED = 24


def checked_poles(poles: ArrayLike | None, *, continuous: bool = False) -> ComplexArray | None:
    if poles is None:
        return None
    try:
        wanted = np.asarray(poles, dtype=complex).ravel()
    except (TypeError, ValueError):
        raise InputError(f"poles must be numbers in the {'zs'[continuous]}-plane, not {poles!r}.") from None
    decaying = np.isfinite(wanted) & (wanted.real < 0 if continuous else abs(wanted) < 1)
    if not len(wanted) or not decaying.all():
        raise InputError(
            f"A continuous-time design needs poles with negative real parts, not {poles!r}."
            if continuous
            else "poles must lie inside the unit circle. Map a continuous pole s by exp(s / fs)."
        )
    if not np.allclose(np.sort_complex(wanted.round(12)), np.sort_complex(wanted.conj().round(12))):
        raise InputError("A complex pole needs its conjugate, or the gain would be complex. Add it to poles.")
    return wanted


def butterworth_poles(count: int, cycles: float) -> ComplexArray:
    """The continuous layout for a cut-off in cycles per sample, mapped to the z-plane by exp(s)."""
    return np.exp(dsp.buttap(count)[1] * 2 * np.pi * cycles).astype(complex)


def least_gain_cutoff(modes: Modes, radius: float) -> float:
    """In cycles per sample, among the Butterworth layouts that lie within `radius`."""
    slowest = np.abs(butterworth_poles(modes.order, 0.5)).max(initial=1e-300)
    lowest = 0.5 * min(np.log(radius) / np.log(slowest), 1)

    def gain_size(cycles: float) -> float:
        try:
            return float(np.linalg.norm(placed(modes, butterworth_poles(modes.order, cycles))))
        except DesignError:
            return np.inf

    return float(min(np.geomspace(lowest, 0.5, _CUTOFFS_TRIED), key=gain_size))


def mirrored_poles(modes: Modes, radius: float) -> ComplexArray:
    """Each mode keeps its frequency, and is mirrored in the circle of `radius`, which takes little gain."""
    poles = np.linalg.eigvals(modes.A).astype(complex)
    # Slightly different circles keep repeated poles apart, and conjugates share one.
    ranks = np.unique(np.round(poles.real + 1j * np.abs(poles.imag), 14), return_inverse=True)[1]
    ranks = np.where(poles.imag == 0, np.arange(len(poles)) + 0.5, ranks)
    return np.asarray(radius ** (2 + 0.1 * ranks) / poles.conj())


def placed(modes: Modes, poles: ComplexArray) -> Array:
    """The gain that moves `modes` to `poles`."""
    if modes.order > MOST_PLACED:
        raise DesignError(f"Placing {modes.order} poles is beyond floating-point accuracy. {MEND}")
    L = _place(modes, poles) if modes.order else np.zeros(modes.C.T.shape)
    require_achieved(modes.A - L @ modes.C, poles)
    return modes.basis @ L


def _place(modes: Modes, poles: ComplexArray) -> Array:
    import control

    # Signals that say the same about these modes would make `place` fail, so it gets independent mixtures.
    mixtures, strengths, _ = np.linalg.svd(modes.C, full_matrices=False)
    mixtures = mixtures[:, strengths > 1e-9 * strengths[0]]
    place = control.place
    if _multiplicities(poles).max() > mixtures.shape[1]:  # only Ackermann's formula places these
        place, mixtures = control.place_acker, mixtures.sum(axis=1, keepdims=True)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # the achieved poles are checked instead
            transposed = np.reshape(place(modes.A.T, modes.C.T @ mixtures, poles), (-1, modes.order))
    except (ValueError, np.linalg.LinAlgError) as error:
        raise DesignError(f"The poles could not be placed ({error}). {MEND}") from None
    if not np.isfinite(transposed).all():
        raise DesignError(f"Pole placement gave a gain that is not finite. {MEND}")
    return np.asarray(transposed.T @ mixtures.T)


def _multiplicities(poles: ComplexArray) -> np.ndarray:
    return np.asarray((np.abs(poles[:, None] - poles) < 1e-9).sum(axis=1))


def require_achieved(F: Array, wanted: ComplexArray) -> None:
    """python-control returns wrong gains at high orders without raising."""
    distances = np.abs(wanted[:, None] - np.linalg.eigvals(F))
    misses = distances[optimize.linear_sum_assignment(distances)]
    # Rounding splits a pole of multiplicity m by the m-th root of its size.
    allowed = np.maximum(_POLE_TOLERANCE, 1e-10 ** (1 / _multiplicities(wanted))) * (1 - np.abs(wanted))
    if np.any(misses > allowed):
        worst = int(np.argmax(misses / allowed))
        raise DesignError(
            f"Placing {len(wanted)} poles missed the one at {describe(wanted[worst])} by "
            f"{misses[worst]:.2g}. {MEND}"
        )
