"""Lyapunov and Riccati equations by doubling.

Doubling needs only matrix products and solves. Delay lines at a high rate have hundreds of states, where the
QZ method behind `scipy.linalg.solve_discrete_are` takes many seconds.
"""

from contextlib import suppress

import numpy as np
from scipy import linalg

from cbp_opt.channels.system import System
from cbp_opt.checks import Array
from cbp_opt.observers.errors import DesignError

_DOUBLINGS = 40
_BLOCK, _LONGEST_MEMORY = 16, 2**21
_LARGEST_FOR_QZ = 64
_NO_DECAY = "The error of the computed observer does not decay in floating point."


def _without_subnormals(matrix: Array) -> Array:
    """Entries on their way to zero would become subnormal numbers, which are many times slower."""
    matrix[np.abs(matrix) < 1e-100] = 0.0
    return matrix


def square_root(covariance: Array) -> Array:
    """A G with G G' = `covariance`, with as many columns as that has rank."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-15 * values.max(initial=0)
    return vectors[:, kept] * np.sqrt(values[kept])


def lyapunov(A: Array, Q: Array) -> Array:
    """X = A X A' + Q, by Smith's iteration."""
    X, power = Q, A
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_DOUBLINGS):
            if np.abs(power).max(initial=0) < 1e-8:
                return (X + X.T) / 2
            X, power = X + power @ X @ power.T, _without_subnormals(power @ power)
            if not np.isfinite(X).all():
                break
    raise DesignError(_NO_DECAY)


def gramian_root(A: Array, C: Array, *, largest: float = 1e100) -> Array:
    """A triangle R with R' R the sum of (C A^k)' C A^k, unless a power of A exceeds `largest`."""
    root, power = C, A
    for _ in range(_DOUBLINGS):
        if not (size := np.abs(power).max(initial=0)) < largest:
            break
        root = np.asarray(np.linalg.qr(np.vstack([root, root @ power]), mode="r"))
        if size < 1e-8:
            return root
        power = _without_subnormals(power @ power)
    raise DesignError(_NO_DECAY)


def observability(A: Array, C: Array, count: int) -> Array:
    """C A^k for so many k from 0, as (row, k, state)."""
    rows, power = C[:, None], A
    while rows.shape[1] < count:
        rows, power = np.hstack([rows, rows[:, : count - rows.shape[1]] @ power]), power @ power
    return rows


def markov_parameters(A: Array, B: Array, C: Array, longest: float = np.inf) -> Array:
    """C B, C A B, ... a block at a time, until they have died away or are as many as `longest`."""
    blocks, negligible = [np.zeros((0, len(C), B.shape[1]))], 1e-14 * np.abs(B).max(initial=0)
    with np.errstate(over="ignore", invalid="ignore"):
        readout, jump = observability(A, C, _BLOCK).swapaxes(0, 1), np.linalg.matrix_power(A, _BLOCK)
        while not (size := np.abs(B).max(initial=0)) <= negligible and (len(blocks) - 1) * _BLOCK < longest:
            if not np.isfinite(size) or len(blocks) * _BLOCK > _LONGEST_MEMORY:
                raise DesignError(f"The observer's response does not die away in {_LONGEST_MEMORY} samples.")
            blocks.append(readout @ B)
            B = jump @ B
    return np.concatenate(blocks)


def window_covariance(system: System, width: int) -> Array:
    """The steady covariance of the outputs, if the input is the last `width` samples of unit white noise."""
    state, total = np.zeros((system.order, system.B.shape[1] // width)), np.zeros((len(system.C),) * 2)
    for B, D in zip(np.hsplit(system.B, width)[::-1], np.hsplit(system.D, width)[::-1], strict=True):
        response, state = system.C @ state + D, system.A @ state + B
        total += response @ response.T
    if system.order > _LARGEST_FOR_QZ:  # summing the response is then far quicker
        later = markov_parameters(system.A, state, system.C)
        return np.asarray(total + np.einsum("kis,kjs->ij", later, later))
    return np.asarray(total + system.C @ lyapunov(system.A, state @ state.T) @ system.C.T)


def riccati(A: Array, C: Array, Q: Array, R: Array, S: Array | None = None) -> tuple[Array, Array]:
    """The steady prediction covariance P and the predictor gain L = (A P C' + S) (C P C' + R)^-1.

    Q and R are the covariances of process and measurement noise, and S their cross-covariance. Doubling
    squares an unstable A before the gain has tamed it and loses digits, so a small model that is unstable
    gets the QZ method first.
    """
    cross = np.zeros(C.T.shape) if S is None else S
    small = 0 < len(A) <= _LARGEST_FOR_QZ and len(C) > 0
    for by_qz in ([True, False] if spectral_radius(A) > 1 else [False, True]) if small else [False]:
        with np.errstate(all="ignore"), suppress(linalg.LinAlgError, ValueError):
            if by_qz:
                P = linalg.solve_discrete_are(A.T, C.T, (Q + Q.T) / 2, (R + R.T) / 2, s=cross)
            else:
                P = _by_doubling(A, C, Q, R, cross)
            L = np.linalg.solve(C @ P @ C.T + R, (A @ P @ C.T + cross).T).T.astype(float)
            if not small or spectral_radius(A - L @ C) < 1:
                return P, L
    raise DesignError(
        "The Riccati equation has no stabilising solution within floating-point accuracy: a mode that decays "
        "too slowly hardly shows in the signals. Add a signal that shows it; check_feasibility may name it."
    )


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0)) if np.isfinite(A).all() else np.inf


def _by_doubling(A: Array, C: Array, Q: Array, R: Array, cross: Array) -> Array:
    """The structure-preserving doubling algorithm, on the model with the correlation removed."""
    shared = np.linalg.solve(R, cross.T).T
    F, G, P = (A - shared @ C).T, C.T @ np.linalg.solve(R, C), Q - shared @ cross.T
    for _ in range(_DOUBLINGS):
        if np.abs(F).max(initial=0) < 1e-9:
            return (P + P.T) / 2
        pivot = np.eye(len(A)) + G @ P
        if not np.isfinite(pivot).all():
            break
        step, spread = np.hsplit(np.linalg.solve(pivot, np.hstack([F, G])), 2)
        F, G, P = _without_subnormals(F @ step), G + F @ spread @ F.T, P + F.T @ P @ step
    raise linalg.LinAlgError("doubling did not converge")
