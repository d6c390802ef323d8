"""The linear matrix inequalities of the LMI designs, in the variables P and K = P L (Ghasemi, Eq. 4-20)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from cbp_opt.checks import Array
from cbp_opt.observers.equations import lyapunov, square_root
from cbp_opt.observers.errors import DesignError
from cbp_opt.observers.reduction import InverseForm
from cbp_opt.problems.errors import InfeasibleError, SolverError
from cbp_opt.problems.solvers import solve_verified

_SMALL_ORDER = 14
_LARGEST_FOR_CLARABEL = 40
_LARGEST_ORDER = 100
# Of many gains that meet the decay, prefer a small one; this weight keeps P from growing without limit.
_CONDITIONING_WEIGHT = 1e-3
# With states of size 1, this floor on P costs little and keeps L = P^-1 K well determined.
_LEAST_WEIGHT = 0.03
# Many gains share the least peak gain; this weight picks a small one.
_GAIN_WEIGHT = 0.1
_NEGLIGIBLE_HANKEL = 3e-3
_DENSE_STATES, _MOST_STATES = 20, 32


@dataclass(frozen=True, eq=False)
class Gains:
    P: Array
    L: Array
    solver: str | None
    M: Array | None = None
    bound: float = np.inf


def decay_gain(pairs: Sequence[tuple[Array, Array]], sigma: float, solver: str | None) -> Gains:
    """An L and one P >= I with (A - L C)' P (A - L C) <= sigma^2 P for every pair (A, C).

    At a high rate A is nearly I, and Eq. 4-20 compares nearly equal matrices. Then it is written for
    (A - I) / h, which is the same inequality with the identity cancelled exactly.
    """
    cp = _cvxpy()
    outputs, states = pairs[0][1].shape
    solver, identity = _choose(solver, states, len(pairs)), np.eye(states)
    h = float(np.clip(np.linalg.norm(pairs[0][0] - identity, 2), 1 - sigma, 1))
    size = float(np.linalg.norm(pairs[0][1], 2)) or 1.0
    P, K = cp.Variable((states, states), symmetric=True), cp.Variable((states, outputs))
    constraints = [P >> identity]
    for A, C in pairs:
        if h < 1:
            X = P @ ((A - identity) / h) - K @ (C / size)
            corner, side = (sigma**2 - 1) / h * P - X - X.T, np.sqrt(h) * X
        else:
            corner, side = sigma**2 * P, P @ sparse.csc_array(A) - K @ sparse.csc_array(C / size)
        constraints.append(cp.bmat([[corner, side.T], [side, P]]) >> 0)
    # In a large problem any feasible point will do: SCS finds one ten times sooner than an optimum.
    small = len(pairs) == 1 and states <= _SMALL_ORDER
    cost = cp.norm(K, "fro") + _CONDITIONING_WEIGHT * cp.trace(P) if small else cp.Constant(0)
    _solve(cost, constraints, solver, states)
    return Gains(P.value, np.linalg.lstsq(P.value, K.value)[0] * h / size, solver)


def noise_gain(
    models: Sequence[InverseForm], norm: str, sigma: float, solver: str | None, *, correct: bool
) -> Gains:
    """The L and, if `correct`, M that minimise a bound on the "h2" or "hinf" norm from noise to error."""
    # A window has many more noise samples than directions that they reach, and each enlarges the LMI.
    stacked = np.vstack([matrix for model in models for matrix in (model.B, model.E, model.Du)])
    cp, basis = _cvxpy(), square_root(stacked.T @ stacked)
    basis /= np.linalg.norm(basis, axis=0)
    models = [replace(one, B=one.B @ basis, E=one.E @ basis, Du=one.Du @ basis) for one in models]
    (outputs, states), noises = models[0].C.shape, models[0].B.shape[1]
    solver, rows = _choose(solver, states, len(models)), len(models[0].Cu)
    P, K = cp.Variable((states, states), symmetric=True), cp.Variable((states, outputs))
    M: Any = cp.Variable((rows, outputs)) if correct and outputs else np.zeros((rows, outputs))
    bound, gap = cp.Variable((rows, rows), symmetric=True), np.zeros((states, noises))
    if norm == "hinf":
        bound = cp.Variable() * np.eye(rows)
    cost = bound[0, 0] if norm == "hinf" else cp.trace(bound)
    constraints = [P >> _LEAST_WEIGHT * np.eye(states)]
    for model in models:
        step = cp.hstack([P @ sparse.csc_array(model.A) - K @ model.C, P @ model.B + K @ model.E])
        error = cp.hstack([model.Cu - M @ model.C, model.Du + M @ model.E])
        supply = np.eye(noises) * (bound[0, 0] if norm == "hinf" else 1.0)
        stored = cp.bmat([[P, gap], [gap.T, supply]])
        if norm == "hinf":  # the bounded real lemma
            zero = np.zeros((states, rows))
            blocks = [[[stored, step.T, error.T], [step, P, zero], [error, zero.T, bound]]]
        else:  # P^-1 bounds the state's covariance, and `bound` the estimate's
            blocks = [[[stored, step.T], [step, P]], [[stored, error.T], [error, bound]]]
        if sigma < 1:
            blocks.append([[sigma**2 * P, step[:, :states].T], [step[:, :states], P]])
        constraints += [cp.bmat(block) >> 0 for block in blocks]
    _solve(cost + _GAIN_WEIGHT * cp.sum_squares(K), constraints, solver, states)
    least = float(cost.value) ** (0.5 if norm == "h2" else 1.0)
    return Gains(P.value, np.linalg.lstsq(P.value, K.value)[0], solver, M.value if correct else None, least)


def around(form: InverseForm, L: Array, mixing: Array, left: Array, right: Array, unit: float) -> InverseForm:
    """With the gain `L` applied and the innovations times `mixing`, in the states `left @ x`."""
    A, B = left @ (form.A - L @ form.C) @ right, left @ (form.B + L @ form.E)
    Cu, Du = form.Cu @ right / unit, form.Du / unit
    return InverseForm(A, B, mixing @ form.C @ right, mixing @ form.E, Cu, Du, 1)


def unit_states(form: InverseForm, L: Array, sigma: float, *, truncate: bool) -> tuple[Array, Array]:
    """Maps to and from states in which the error under the gain `L` has a size of 1.

    A large form is only scaled, which keeps its delay lines sparse, or else truncated to the balanced states
    that carry the noise to the outputs.
    """
    loop = form._closed_loop(L)
    A = loop.A / sigma
    spread = lyapunov(A, loop.B @ loop.B.T)
    if form.order <= _DENSE_STATES:
        ridge = lyapunov(A, 1e-8 * np.trace(spread) * np.eye(form.order))
        right = np.linalg.cholesky(spread + ridge).astype(float)
        return np.linalg.inv(right).astype(float), right
    if not truncate:
        sizes = np.sqrt(np.diag(spread) + 1e-9 * spread.max())
        return np.diag(1 / sizes), np.diag(sizes)
    reached, seen = square_root(spread), square_root(lyapunov(A.T, loop.C.T @ loop.C))
    U, hankel, Vt = np.linalg.svd(seen.T @ reached)
    kept = min(_MOST_STATES, max(1, int(np.sum(hankel > _NEGLIGIBLE_HANKEL * hankel.max(initial=0)))))
    return (seen @ U[:, :kept] / hankel[:kept]).T, reached @ Vt[:kept].T


def _cvxpy() -> Any:
    """Imported on first use; as Any, because CVXPY does not declare its atoms to type checkers."""
    import cvxpy

    return cvxpy


def _choose(solver: str | None, states: int, vertices: int) -> str:
    """Clarabel's time grows with the sixth power of the order, and an SCS iteration's with the third."""
    limit = _LARGEST_FOR_CLARABEL if solver == "clarabel" else _LARGEST_ORDER
    if states > limit:
        raise DesignError(
            f"This LMI has {states} states, and the limit is {limit} for {solver or 'any solver'}. Raise "
            "sigma, work at a lower rate, shorten the channels with cbp_opt.channels.low_order_fit, or use "
            "uio_kalman, which takes sigma at any order."
        )
    return solver or ("clarabel" if states * vertices**0.25 <= _SMALL_ORDER else "scs")


def _solve(cost: Any, constraints: list[Any], solver: str, states: int) -> None:
    cp = _cvxpy()
    # The result is verified afterwards, so a large problem need not be solved to many digits.
    tolerance, limit = (1e-5 if states <= _SMALL_ORDER else 5e-4, 5000) if solver == "scs" else (1e-7, None)
    try:
        solve_verified(
            cp.Problem(cp.Minimize(cost), constraints), solver, tolerance=tolerance, max_iterations=limit
        )
    except (InfeasibleError, SolverError) as error:
        verdict = "reported the LMI infeasible" if isinstance(error, InfeasibleError) else "did not converge"
        raise DesignError(
            f"{solver} {verdict}, as solvers do at fast decay rates even where a gain exists. Raise sigma, "
            "shrink any polytope, or use uio_kalman(sigma=...), which needs no solver."
        ) from None
