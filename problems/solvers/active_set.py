"""A primal-dual active-set method: exact and quick from a fair guess, but not sure to converge."""

import numpy as np
from numpy.typing import NDArray

from cbp_opt.checks import Array
from cbp_opt.problems.solvers.by_taps import BandedHessian, Convolution
from cbp_opt.problems.solvers.newton import HEAVIEST, NewtonSystem
from cbp_opt.problems.solvers.program import Filter, Point, Program, Rows, States
from cbp_opt.problems.squares import Grid

_ROUNDING = 1e-13
_UNSETTLED = 1e-2
_LIGHTEST = 1e3
_PATIENCE = 3
_REFINEMENTS = 6
_FEW = 8
_SINGLE_STEPS = 20
_LOCAL_SHARE = 0.5
_LOCAL_ITERATIONS = 30
# Below this many band entries a factorisation costs less than cutting a part out.
_LEAST_TO_SPLIT = 30_000


def active_set(
    program: Program,
    workspace: Array,
    states: States,
    limit: int,
    near: Point | None = None,
    *,
    refine: bool = True,
) -> tuple[Point | None, States, int]:
    """The optimum, or None if the guesses stop improving; the last guess; and the number of iterations.

    Each iteration holds the multipliers that `states` puts at an end of their range, and solves for the
    others with their rows as equations. It then holds those that left their range, and frees those whose
    row asks for it. Without `refine` the optimum is good to about eight digits. Where rows are redundant, the
    multipliers stay close to those of a `near` point.
    """
    rows, (least, most) = program.rows, program.ranges
    # A basis that is far from flat has already spent some of the digits that a heavy row needs.
    heaviest = float(np.clip(100 * HEAVIEST * program.flatness**2, _LIGHTEST, HEAVIEST))
    full = np.full(len(rows), heaviest * program.curvature)
    full[rows.losses] = 1 / (rows.softness + 1 / full[rows.losses])
    point = near or Point(np.zeros(len(program.linear)), np.zeros(len(rows)))
    excess = program.excess(point)
    residual = program.stationarity(near) if near else -program.linear - program.dense_targets @ program.dense
    fewest, stalled, system = len(states) + 1, 0, None
    # A curve that touches a limit moves its contact by a sample a step, which is cheap beside wide bands.
    single_steps = max(_SINGLE_STEPS, program.hessian.reach // 3)
    for iteration in range(1, limit + 1):
        free = states == 0
        weights, ends = full * free, rows.cap * states[rows.losses]
        if system is None or not system.reweigh(weights):
            system = NewtonSystem(program, workspace, weights)
        for repeat in range(_REFINEMENTS):
            shift = weights * excess - ~free * point.multipliers
            shift[rows.losses] += ends
            step, moved, change = system.solve(residual, shift)
            point = Point(point.v + step, point.multipliers + change)
            excess += moved
            excess[rows.losses] -= rows.softness * change[rows.losses]
            if program.free_scale and not point.v[-1] > 0:
                return None, states, iteration
            # The multipliers carry the rounding of the step, magnified by their weights.
            size = program.hessian.extent(step[: program.size])
            doubt = program.curvature * (_ROUNDING * program.magnitude + 1e-15 * heaviest * size)
            revised = states * (states * excess >= -_ROUNDING * program.magnitude)
            revised[point.multipliers < least - doubt] = -1
            revised[point.multipliers > most + doubt] = 1
            changed = np.flatnonzero(revised != states)
            if len(changed):
                break
            unmet = np.abs(excess * free).max(initial=0.0)
            if not refine or (
                repeat and max(size * program.flatness, 1e5 * unmet) < 1e-6 * program.magnitude
            ):
                return point, states, iteration
            residual = program.stationarity(point)
        else:
            # Steps that stay large are rounding in a singular system, however small its residual.
            settled = size < _UNSETTLED * max(
                program.magnitude, program.hessian.extent(point.v[: program.size])
            )
            optimal = settled and program.error(point, residual) <= program.hessian.tolerance
            return point if optimal else None, states, iteration
        stalled = 0 if len(changed) < 0.9 * fewest else stalled + 1
        if stalled >= _PATIENCE:
            if len(changed) > max(_FEW, system.most_updates // 2) or stalled > _PATIENCE + single_steps:
                return None, revised, iteration
            waiting = _all_but_first_of_each_cluster(program, changed)
            revised[waiting] = states[waiting]
        elif len(changed) > 2:
            _settle_locally(program, point, excess, revised, changed)
        states, fewest = revised, min(fewest, len(changed))
        # Wide bands lose so many digits that the last guesses would chase their rounding.
        residual = program.stationarity(point) if program.hessian.dear else np.zeros(len(residual))
    return None, states, limit


def _all_but_first_of_each_cluster(program: Program, changed: NDArray[np.intp]) -> NDArray[np.intp]:
    """Neighbouring rows that change together can cycle. One at a time they cannot (Murty's rule)."""
    samples = program.rows.index[changed] % program.grid.size
    order = np.argsort(samples, kind="stable")
    return changed[order[1:][np.diff(samples[order]) <= program.hessian.reach + 8]]


def _settle_locally(
    program: Program,
    point: Point,
    excess: Array,
    states: States,
    changed: NDArray[np.intp],
) -> None:
    """Improve `states` by solving the stretches around the `changed` rows alone, if those are few.

    The last iterations concern a few stubborn places, and a longer recording has more stubborn ones. Settling
    them apart keeps the number of full factorisations from growing with the length. It suits limits on
    single samples, with no modes to carry a change along the whole recording.
    """
    rows, hessian = program.rows, program.hessian
    if not isinstance(hessian, BandedHessian):
        return
    size, width = hessian.bands.shape
    on_samples = [len(each.taps) for each in hessian.rows] == [1] and not len(rows.cap)
    modes = len(program.corner) > program.free_scale
    if size * width < _LEAST_TO_SPLIT or not on_samples or modes or program.grid.periodic:
        return
    coupling, places = np.abs(hessian.bands[size // 2]), np.sort(rows.index[changed])
    reach = int(np.flatnonzero(coupling >= 0.01 * coupling[0])[-1]) + 6
    breaks = np.flatnonzero(np.diff(places) > 2 * reach)
    starts = np.maximum(places[np.append(0, breaks + 1)] - reach, 0)
    stops = np.minimum(places[np.append(breaks, -1)] + reach + 1, size)
    lengths = stops - starts
    count = int(lengths.sum())
    if count > _LOCAL_SHARE * size:
        return
    ends = np.repeat(stops, lengths)
    near = np.arange(count) + ends - np.repeat(np.cumsum(lengths), lengths)
    width = min(width, int(lengths.max()))
    bands = hessian.bands[near, :width] * (np.arange(width) < (ends - near)[:, None])
    position = np.full(size, -1)
    position[near] = np.arange(count)
    index = position[rows.index]
    inside = np.flatnonzero(index >= 0)

    # In terms of the step away from `point`, with the scale and every other sample held.
    none, no_rows, grid = np.zeros(0), np.zeros((0, count)), Grid(count, 0, False)
    operator = Convolution(grid, hessian.rows[0].taps)
    local = Program(
        grid,
        BandedHessian(grid, bands, [operator]),
        no_rows,
        np.zeros((0, 0)),
        program.adjoint(point.multipliers)[near],
        no_rows,
        none,
        Rows((Filter(operator),), index[inside], rows.sign[inside], -excess[inside], none, none),
        False,
        program.curvature,
        program.magnitude,
    )
    states[inside] = active_set(local, np.empty_like(bands), states[inside], _LOCAL_ITERATIONS, refine=False)[
        1
    ]
