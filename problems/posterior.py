"""How far a solution can be trusted, and how hard each piece of knowledge had to push for it.

The objective is read as -2 log of a probability density, so each square has unit variance. A draw is the
optimum of the same problem with fresh noise on the target of every square. Without limits that is an exact
draw of the Gaussian posterior. With them most draws would lie on an active limit, so the limits' multipliers
are subtracted first: the draws then spread about the solution itself, and are projected on the limits.

A real input's differences are not white, nor is real noise. So unless the problem states both, the targets
move by random sequences with the recording's own spectra. A draw then differs from the solution as that
does from the truth, also at the ends and in gaps, where smoothing errs most.

Absolute values shrink every spike and step, in each draw alike. So a draw is solved again, reweighted.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.problems.absolute_weights import unshrunk
from cbp_opt.problems.automatic import Settings
from cbp_opt.problems.declaration import Declaration
from cbp_opt.problems.form import Affine, Form, Limit, Optimum
from cbp_opt.problems.solvers.choice import Solver
from cbp_opt.problems.squares import Squares

NEAR_MEAN = "near its mean"  # the label of the squares of `open_inputs`
_PROJECTIONS = 25
# Read as a density, an absolute value would have a scale of 2. That lets a draw wander over a level stretch,
# and 90% bands of simulated steps then cover 99%.
_LAPLACE_SCALE = 0.3
# A limit further away than this many standard deviations is never met.
_REACH = 4.0


def without_knowledge(form: Form) -> Form:
    """What the signals say by themselves."""
    bare = replace(form, limits={}, expressions={}, modes=None)
    return (
        bare if form.averages else replace(bare, free_scale=False, likely_scale=1.0)
    )  # nothing sets a scale


@dataclass(frozen=True, eq=False)
class Solved:
    """A form, its optimum and its solver.

    Attributes:
        measured: The labels of the averages that are knowledge.
        free: The optimum without knowledge, if it has been found already.
        stated: For a nonlinear plant, the declaration along the trajectory that chose its weights.
        doubts: If the form holds the inputs near their means, the independent errors of those targets.
    """

    form: Form
    optimum: Optimum
    solver: Solver
    measured: tuple[str, ...] = ()
    free: Optimum | None = None
    stated: Declaration | None = None
    doubts: Array | None = None

    def draws(self, count: int, rng: np.random.Generator, settings: Settings) -> Iterator[Optimum]:
        form, multipliers = self.form, self.optimum.multipliers
        pushes = tuple(
            Affine(
                -self._limit_gradient(key),
                -own.sign * float(multipliers[key] @ np.nan_to_num(own.bound)),
                on=own.on,
            )
            for key, own in form.limits.items()
        )
        variance = settings.variance
        if form.absolutes and not settings.all_stated:
            variance = max(variance, self._unexplained())
        # The weight of a mean is a precision only against a stated noise.
        uncertain = form.averages if settings.all_stated else self.measured
        for _ in range(count):
            squares = dict(form.squares)
            if self.doubts is not None:
                errors = np.tensordot(rng.standard_normal(len(self.doubts)), self.doubts, 1)
                shifts = zip(squares[NEAR_MEAN], errors, strict=True)
                squares[NEAR_MEAN] = [replace(term, target=term.target + shift) for term, shift in shifts]
            moved = replace(form, squares=squares, linear=pushes)
            moved = _perturbed(moved, rng, settings.drawn(rng), variance, uncertain)
            draw = self.solver.solve(moved)
            yield self.solver.solve(unshrunk(moved, form.absolutes, draw)) if form.absolutes else draw

    def _unexplained(self) -> float:
        """The power of the weighted residuals at low frequencies.

        A spectrum can hardly tell coloured noise from steps or spikes, but a sparse input leaves it unfitted.
        """
        misses = []
        for fit in self.form.fits:
            largest, rows = fit.huber or np.inf, fit.weights > 0
            errors = (self.optimum.variables[fit.on] - fit.target)[rows]
            misses.append(np.sqrt(fit.weights[rows]) * errors.clip(-largest, largest))
        return float(sum(own @ own + 2 * own[1:] @ own[:-1] for own in misses) / sum(map(len, misses)))

    def coefficient_draws(self, steps: Array) -> Array:
        """A row of coefficients for each row of `steps`, which are draws of their prior.

        u is held at its optimum, so that nothing is solved again.
        """
        form, optimum = self.form, self.optimum
        if form.modes is None:
            return np.zeros((len(steps), 0))
        precision = form.modes.weight * np.eye(len(form.shapes))
        for average in (each for averages in form.averages.values() for each in averages if not each.on):
            effect = form.shapes @ average.row
            precision += np.outer(effect, effect)
        sizes, axes = np.linalg.eigh(precision)
        root = axes / np.sqrt(sizes) @ axes.T  # the symmetric root changes the prior's draws least
        if limits := [limit for limit in form.limits.values() if not limit.on]:
            shapes = root @ form.shapes
            normals, distances = zip(*(self._faces(each, shapes) for each in limits), strict=True)
            steps = _inside(steps, np.hstack(normals), np.concatenate(distances))
        return (optimum.coefficients + steps @ root) / optimum.scale

    def contradictions(self, variance: float) -> dict[str, float]:
        """For each piece of knowledge, the root of its share of the objective's rise.

        For a quadratic objective the rise is the sum, over the pieces, of their own cost and half their
        gradient times the way back to the waveform without knowledge. Clipping noise costs about 1 for each
        sample that is touched, so the part of the way that is not along the modes counts per sample.
        `variance` is what a cost of 1 stands for.
        """
        form, optimum = self.form, self.optimum
        averages = {label: each for label, each in form.averages.items() if label not in self.measured}
        free = self.free or Solver().solve(without_knowledge(replace(form, averages=averages)))
        along_modes = np.zeros_like(optimum.variables)
        along_modes[0] = -optimum.coefficients @ form.shapes
        rest = (
            free.variables * (optimum.scale / free.scale if averages else 1.0)
            - optimum.variables
            - along_modes
        )
        gradients = {label: each.copy() for label, each in optimum.gradients.items()}
        for key, limit in form.limits.items():
            gradients.setdefault(key.partition(".")[0], np.zeros_like(rest))[limit.on] += (
                self._limit_gradient(key)
            )
        for label in self.measured:
            gradients[label] = np.zeros_like(rest)
            for each in form.averages[label]:
                gradients[label][0] += 2 * each.at(optimum.z, optimum.scale) * each.row
        found = {}
        for label, gradient in gradients.items():
            sizes = np.abs(gradient) * form.scales.units[:, None]
            touched = sizes.sum() ** 2 / np.vdot(sizes, sizes) if sizes.any() else 1.0
            rise = float(np.vdot(gradient, along_modes) + np.vdot(gradient, rest) / touched) / 2
            own_cost = optimum.costs[label] if label in self.measured else 0.0
            found[label] = float(np.sqrt(max(rise, 0.0) / variance + own_cost))
        return found

    def _limit_gradient(self, key: str) -> Array:
        limit = self.form.limits[key]
        return limit.sign * self.form.model.grid.adjoint(limit.taps, self.optimum.multipliers[key])

    def _faces(self, limit: Limit, shapes: Array) -> tuple[Array, Array]:
        """The unit normals (as columns) and the distances of the rows of `limit` that a draw can reach.

        Each is moved out by the noise of u, which would give way too.
        """
        grid, optimum = self.form.model.grid, self.optimum
        slack = limit.sign * (optimum.scale * limit.bound - grid.filter(limit.taps, optimum.z))
        slack = np.maximum(slack, 0.0) + np.linalg.norm(limit.taps) / np.sqrt(self.form.energy(0))
        normals = np.array([grid.filter(limit.sign * limit.taps, shape) for shape in shapes])
        lengths = np.sqrt(np.einsum("ij,ij->j", normals, normals))
        near = np.flatnonzero(slack < _REACH * lengths)
        return normals[:, near] / lengths[near], slack[near] / lengths[near]


def _perturbed(
    form: Form,
    rng: np.random.Generator,
    drawn: Mapping[int, Array],
    variance: float,
    uncertain: Collection[str],
) -> Form:
    def variances(term: Squares) -> Array:
        weights = term.weights
        return np.divide(variance, weights, out=np.zeros(len(weights)), where=weights > 0)

    def noisy(term: Squares) -> Squares:
        if term.on in drawn and term.signal:
            shares = variances(term) / variance * term.usual_weight
            change = np.sqrt(shares) * drawn[term.on]
        elif term.on in drawn and term.on < len(form.model.inputs):
            change = form.model.grid.filter(term.taps, drawn[term.on])
        else:
            change = rng.normal(0, np.sqrt(variances(term)))
        return replace(term, target=term.target + change)

    def shifted(term: Squares) -> Squares:
        return replace(term, target=term.target + rng.laplace(0, _LAPLACE_SCALE * variances(term)))

    modes = form.modes
    if modes is not None:
        modes = replace(modes, centre=rng.standard_normal(len(modes.centre)) / np.sqrt(modes.weight))
    return replace(
        form,
        squares={label: [*map(noisy, terms)] for label, terms in form.squares.items()},
        absolutes={label: [*map(shifted, terms)] for label, terms in form.absolutes.items()},
        averages={
            label: [replace(each, offset=rng.standard_normal() * (label in uncertain)) for each in averages]
            for label, averages in form.averages.items()
        },
        modes=modes,
    )


def _inside(points: Array, normals: Array, distances: Array) -> Array:
    """`points` brought within points @ normals <= distances, which the origin is strictly inside.

    Each is projected on its worst face a few times (Agmon and Motzkin), then drawn towards the origin.
    """
    outside = np.arange(len(points) if len(distances) else 0)
    for _ in range(_PROJECTIONS):
        if not len(outside):
            return points
        beyond = points[outside] @ normals
        beyond -= distances
        worst = beyond.argmax(axis=1)
        depth = beyond[np.arange(len(worst)), worst]
        points[outside] -= np.maximum(depth, 0.0)[:, None] * normals.T[worst]
        outside = outside[depth > 1e-2 * distances[worst]]
    points[outside] /= (points[outside] @ normals / distances).max(axis=1, initial=1.0)[:, None]
    return points
