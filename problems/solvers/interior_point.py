"""Mehrotra's predictor-corrector method: a dozen or two factorisations, whatever the conditioning.

Each finite end of a multiplier's range has a `room`, the multiplier's distance from it, and a `slack`. With
the lower ends first, the optimum has stationarity, room * slack = 0, and

    excess + lower slack - upper slack = 0.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.problems.solvers.newton import HEAVIEST, NewtonSystem
from cbp_opt.problems.solvers.program import Point, Program, States

_TO_BOUNDARY = 0.995
_DAMPING, _START_RIDGE = 1e-14, 1e-4
# An iterative solve need only be this share of the root of the gap, which is about the error of the point.
_INEXACT, _FIRST_GAP = 0.03, 1e-5
# The worst row limits a step, and a longer recording has worse ones. So one in so many takes a shorter step
# of its own, to this share of its way. That is not sure to converge, so the late iterations do without.
_ENDS_PER_SPARED, _SHORTENED, _SPARING_ITERATIONS, _SPARING_GAP = 20_000, 0.9, 30, 1e-11
_TOGETHER = 128  # neighbouring rows count as one


def interior_point(program: Program, workspace: Array) -> Iterator[tuple[Point, States, float]]:
    """Ever better points, each with the states that it suggests and its relative duality gap."""
    rows, count, losses = program.rows, len(program.rows), program.rows.losses
    softness = np.full(count, 1 / (HEAVIEST * program.curvature))
    softness[losses] += rows.softness
    point, room, slack = _start(program, workspace)
    remaining, mean_gap = 1.0, _FIRST_GAP
    for iteration in itertools.count():
        spared = len(room) // _ENDS_PER_SPARED * (iteration < _SPARING_ITERATIONS and mean_gap > _SPARING_GAP)
        ratio = slack / room
        weights = softness + ratio[:count]
        weights[losses] += ratio[count:]
        np.reciprocal(weights, out=weights)
        system = NewtonSystem(program, workspace, weights, _DAMPING)
        system.settle_for(_INEXACT * np.sqrt(mean_gap))
        excess, gradient = program.excess(point), program.stationarity(point)
        gap, aim = float(room @ slack), np.zeros(len(room))
        for corrector in (False, True):
            shift = excess + aim[:count]
            shift[losses] -= aim[count:]
            shift *= weights
            step, _, change = system.solve(gradient, shift)
            room_step = np.concatenate([change, -change[losses]])
            slack_step = aim - slack - ratio * room_step
            shrinks = np.minimum(room_step / room, slack_step / slack)
            worst = shrinks.min()
            if spared:
                worst = np.sort(np.minimum.reduceat(shrinks, np.arange(0, len(room), _TOGETHER)))[spared]
            length = _TO_BOUNDARY / max(-worst, _TO_BOUNDARY)
            if not corrector:
                reached = float((room + length * room_step) @ (slack + length * slack_step))
                aim = (gap / len(room) * (reached / gap) ** 3 - length * room_step * slack_step) / room

        for row in np.flatnonzero(shrinks < worst) % count:  # the next step makes up for what these miss
            ends = [row, row + count] if row < len(rows.cap) else [row]
            for values, steps in ((room, room_step), (slack, slack_step)):
                steps[ends] /= max(1.0, -length * (steps[ends] / values[ends]).min() / _SHORTENED)
            change[row] = room_step[row]
        point = Point(point.v + length * step, point.multipliers + length * change)
        # Of a room and its slack, the one that vanishes falls faster (Tapia's indicator).
        at_end = room_step * slack < slack_step * room
        room, slack = room + length * room_step, slack + length * slack_step
        states = -at_end[:count].astype(np.int8)
        states[losses][at_end[count:] & (room[count:] < room[losses])] = 1
        states[losses][(states[losses] < 0) & (room[count:] < room[losses])] = 0
        remaining *= 1 - length
        mean_gap = float(room @ slack) / len(room) / (program.curvature * program.magnitude**2)
        yield point, states, max(mean_gap, 1e-8 * remaining)


def _start(program: Program, workspace: Array) -> tuple[Point, Array, Array]:
    """The least-squares point, with rooms and slacks as large as what it misses the limits by."""
    rows, losses = program.rows, program.rows.losses
    weights, origin = np.zeros(len(rows)), Point(np.zeros(len(program.linear)), np.zeros(len(rows)))
    weights[losses] = 1 / np.where(rows.softness > 0, rows.softness, 1 / program.curvature)
    shift = weights * program.excess(origin)
    # Only a limit may stop what a linear cost drives, so limited samples are held weakly near zero.
    weights[rows.limits] = _START_RIDGE * program.curvature
    system = NewtonSystem(program, workspace, weights, _DAMPING)
    system.settle_for(_INEXACT * np.sqrt(_FIRST_GAP))
    v = system.solve(program.gradient(origin.v), shift)[0]
    excess = program.excess(Point(v, origin.multipliers))
    missed = np.concatenate([np.abs(excess[losses]), excess[rows.limits][excess[rows.limits] > 0]])
    spread = max(float(missed.mean()) if len(missed) else 0.0, 1e-3 * program.magnitude)
    slack = np.maximum(np.concatenate([-excess, excess[losses]]), 0.0) + spread
    room = program.curvature * spread**2 / slack
    room[losses] = room[len(rows) :] = rows.cap
    return Point(v, room[: len(rows)] + program.ranges[0]), room, slack
