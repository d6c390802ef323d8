"""The steady Kalman filters of a plant whose unknown inputs are shaped white noise."""

import numpy as np
from scipy import linalg

from cbp_opt.channels.system import System
from cbp_opt.checks import Array
from cbp_opt.observers.equations import markov_parameters, riccati
from cbp_opt.observers.filters import Filter

LONGEST_LAG = 2**17

# An input of which nothing is known: a level that hardly leaks, and a slope that lasts a few samples.
_INPUT_POLES = (0.9999, 0.8)
_INPUT_OVER_NOISE, _PROBE_ANGLE = 2.0, 0.5
_PROCESS_NOISE_FLOOR = 1e-12
_NEGLIGIBLE = 1e-8


def steady_smoother(system: System, sources: int, R: Array, lag: int | None) -> tuple[Filter, Array]:
    """The filter that waits `lag` samples, or as long as matters, and its rows' error covariance.

    `system` takes white `sources` and then the known inputs to what is estimated and then to the outputs,
    which carry noise of covariance `R`. The first columns of the filter's B are the gain.
    """
    (G, Br), (Ds, Dk) = (np.hsplit(matrix, [sources]) for matrix in (system.B, system.D))
    E = len(system.C) - len(R)
    (Cu, C), (Du, H), (Dr, Hr) = (np.split(matrix, [E]) for matrix in (system.C, Ds, Dk))
    # A trace of noise on every state, so that a mode which no source reaches is corrected too.
    floor = _PROCESS_NOISE_FLOOR / (float(np.sum(C**2 / np.diag(R)[:, None])) or 1.0)
    P, L = riccati(system.A, C, G @ G.T + floor * np.eye(system.order), H @ H.T + R, G @ H.T)
    F, S, innovation = system.A - L @ C, C @ P @ C.T + H @ H.T + R, np.hstack([np.eye(len(C)), -Hr])
    # The covariances of the estimates with each innovation from their own on.
    onward = F @ P @ Cu.T + (G - L @ H) @ Du.T
    sizes = np.linalg.norm(onward, axis=0) + 1e-300
    rest = markov_parameters(F, onward / sizes, C, LONGEST_LAG if lag is None else lag)
    if lag is None:
        matters = np.abs(rest) > _NEGLIGIBLE * np.abs(rest).max(axis=0, initial=0)
        lag = len(np.trim_zeros(matters.any(axis=(1, 2)), "b"))
    rest = np.pad(rest[:lag] * sizes, ((0, max(0, lag - len(rest))), (0, 0), (0, 0)))
    crosses = np.vstack([[Cu @ P @ C.T + Du @ H.T], rest.transpose(0, 2, 1)])
    M = crosses @ np.linalg.inv(S)
    errors = Cu @ P @ Cu.T + Du @ Du.T - np.tensordot(M, crosses, ([0, 2], [0, 2]))
    B = L @ innovation + np.pad(Br, ((0, 0), (len(C), 0)))
    D = np.vstack([M[0] @ innovation + np.pad(Dr, ((0, 0), (len(C), 0))), innovation])
    loop, later = System(F, B, np.vstack([Cu - M[0] @ C, -C]), D), M[1:] if len(M) > 1 else None
    return Filter(loop, E, np.zeros(B.shape[1]), later=later), linalg.block_diag(errors, S)


def predictor(plant: System, R: Array) -> Filter:
    """The innovations alone, for a discrete plant whose one input is a smooth random walk."""
    gain = np.abs(plant.at(np.asarray(np.exp(1j * _PROBE_ANGLE)))[:, 0] / np.sqrt(np.diag(R))).max()
    A, B = np.diag(_INPUT_POLES) + np.eye(2, k=1), np.eye(2, 1, -1) * _INPUT_OVER_NOISE / gain
    return steady_smoother(System(A, B, np.eye(1, 2), np.zeros((1, 1))).then(plant), 1, R, 0)[0]
