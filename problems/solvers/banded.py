"""The route for the built-in parts, in time and memory linear in the length and without CVXPY."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.problems.errors import SolverError
from cbp_opt.problems.form import Affine, Form, Optimum
from cbp_opt.problems.solvers.active_set import active_set
from cbp_opt.problems.solvers.assembly import Assembly
from cbp_opt.problems.solvers.first_guess import first_guess
from cbp_opt.problems.solvers.interior_point import interior_point
from cbp_opt.problems.solvers.newton import NewtonSystem
from cbp_opt.problems.solvers.program import Point, Program, States
from cbp_opt.problems.solvers.verified import SolverReport

_ITERATIONS = 200
_ACTIVE_SET_ITERATIONS = 50
_POLISHING_ITERATIONS = 4
_STALL = 45
_MANY_ROWS = 20_000
# Relative duality gaps at which the active-set method tries to finish from the interior point.
_GAPS = (1e-11, 1e-14, 1e-17)


def solve_banded(form: Form, start: Mapping[str, Array], max_iterations: int | None) -> Optimum:
    """`start` holds earlier multipliers. Raises `SolverError` unless the optimality conditions hold."""
    assembly = Assembly(form)
    program = assembly.program
    try:
        with np.errstate(all="ignore"):  # whatever overflows fails the check below
            start = start or first_guess(form)
            # No guess comes near the zeros of an absolute value, and a poor one only wastes iterations.
            # Where they are dear, neither is one worth trying for the outliers of a Huber loss.
            wide = program.hessian.dear and len(program.rows.softness)
            hopeless = not start and (wide or not program.rows.softness.all())
            point, iterations = _optimum(
                program, None if hopeless else assembly.states(start), max_iterations or _ITERATIONS
            )
            variables = assembly.variables(point.v)
            costs, gradient = assembly.evaluated(point.v, variables)
            residual = program.error(point, gradient + program.adjoint(point.multipliers))
    except np.linalg.LinAlgError:
        raise SolverError(
            "The signals barely determine the inputs, and the banded solver met a singular matrix. Add or "
            "raise Smoothness, or give initial=."
        ) from None
    scale = float(point.v[-1]) if form.free_scale else 1.0
    if form.collapsed(scale):
        raise SolverError("The banded solver found no positive scale.")
    if not residual <= program.hessian.tolerance:
        raise SolverError(f"The banded solver missed the optimality conditions by {residual:.1e}.")
    coefficients, offsets = assembly.border(point.v)
    return Optimum(
        variables=variables,
        scale=scale,
        coefficients=coefficients,
        offsets=offsets,
        costs=costs,
        multipliers=assembly.multipliers(point.multipliers),
        report=SolverReport("banded", iterations, residual),
    )


def _optimum(program: Program, guess: States | None, limit: int) -> tuple[Point, int]:
    workspace = program.hessian.workspace()

    def finished(states: States, most: int, near: Point | None = None) -> tuple[Point | None, int]:
        try:
            point, _, spent = active_set(program, workspace, states, most, near)
        except np.linalg.LinAlgError:  # a poor guess can leave samples with no row to hold them
            return None, 1
        return point, spent

    most = min(limit, max(_ACTIVE_SET_ITERATIONS, program.hessian.reach // 3))
    exact, spent = (None, 0) if guess is None else finished(guess, most)
    if exact is not None:
        return exact, spent
    if not len(program.rows):
        raise np.linalg.LinAlgError
    # Where each factorisation is dear, the first interior point that passes the check will do.
    tolerance, wide = program.hessian.tolerance, program.hessian.dear
    gaps, best, least_error = [] if wide else list(_GAPS), None, np.inf
    if len(program.rows) > _MANY_ROWS and not program.rows.softness.all():
        gaps = gaps[1:]  # some of so many absolute values are still in doubt at the first
    history: list[float] = []
    with suppress(np.linalg.LinAlgError):  # the best point so far is judged by the caller
        for near, states, gap in islice(interior_point(program, workspace), limit - spent):
            spent += 1
            history.append(gap)
            if len(history) > _STALL and gap > history[-_STALL] / 2:  # as when the limits conflict
                break
            if gaps and gap < gaps[0]:
                gaps = [finer for finer in gaps if finer < gap]
                exact, polishing = finished(states, _POLISHING_ITERATIONS, near)
                spent += polishing
                if exact is not None:
                    return exact, spent
            if not gap > _GAPS[0]:
                error = program.error(near, program.stationarity(near))
                best, least_error = (near, error) if error < least_error else (best, least_error)
                if not error > 1e-3 * tolerance or ((wide or gap < _GAPS[-1]) and error < 0.5 * tolerance):
                    break
            if not gap > _GAPS[-1] ** 2:  # nothing is left to gain, and the next step would divide by zero
                break
    if best is None:
        raise SolverError(f"The banded solver did not converge in {spent} iterations.")
    return best, spent


def covariance(form: Form, samples: Sequence[tuple[int, int]]) -> Array:
    """That of some samples, each given by its variable and its place on the grid, under the squares alone."""
    squares = {label: [replace(term, huber=None) for term in terms] for label, terms in form.squares.items()}
    assembly = Assembly(replace(form, squares=squares, absolutes={}, limits={}))
    system = NewtonSystem(assembly.program, np.zeros(0), np.zeros(0))
    picks = [Affine(np.eye(1, form.model.grid.size, sample)[0], 0.0, on=on) for on, sample in samples]
    rows = np.array([assembly.dense_row(pick)[0] for pick in picks])
    return rows @ np.array([system.solve(-row, np.zeros(0))[0] for row in rows]).T
