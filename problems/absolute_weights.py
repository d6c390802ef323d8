"""The weight on absolute values, which a spectrum cannot settle: it does not show how sparse an input is.

From the likelihood's weight, generalised cross-validation finds a first estimate. Its degrees of freedom are
its values that are not zero. That judges the fit of the signals, which says little of the input where the
plant's gain is low. So a bootstrap follows: it takes the estimate as the truth, adds the residuals to its
signals in another order, and finds the weight that recovers it best. Weights move by powers of 2.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.problems.convolution import ConvolutionModel
from cbp_opt.problems.errors import SolverError
from cbp_opt.problems.form import TIE_BREAK, Form, Optimum
from cbp_opt.problems.solvers.banded import solve_banded
from cbp_opt.problems.squares import Squares

_FIRST, _LEAST_FIRST, _POWERS = 2, -2, range(-12, 29)
# The fit of the signals would call for 2. An input needs more, the more so if the noise is not white.
_PER_FREEDOM = 5.0
# In the logarithm of the misfit: where the search ends, and by how much a sparse minimum beats a dense one.
_CLEARLY_WORSE, _FOR_SPARSE, _DENSE = 1.5, 1.0, 0.35
_DEAR_WIDTH = 400
_ZERO = 1e-6
# At each end, this share of an input is not judged, since the signals may leave it open.
_ENDS = 0.05


def best_factor(form: Form, labels: Collection[str]) -> float:
    """The factor on the weights of the absolute terms with these labels."""
    own = _Search(replace(form, expressions={}), labels)
    solved = cache(own.solved)
    try:
        power = _LEAST_FIRST if own.smoothed else _cross_validated(own, solved)
        # With a long kernel each solve takes seconds, so the search is rougher.
        dear = isinstance(form.model, ConvolutionModel) and form.model.basis.width > _DEAR_WIDTH
        for reorder in (np.flip, lambda misses: -np.roll(misses, len(misses) // 3))[: 2 - dear]:
            truth = solved(power)
            error = partial(own.resampled(truth, reorder).error, truth)
            power = _least(partial(_tried, error), power, (2, 1)[: 2 - dear])
    except SolverError:  # the problem's own solve will say why
        return 1.0
    return 2.0**power


def _tried(score: Callable[[int], float], power: int) -> float:
    """An extreme weight may defeat the solver, which must not end the search."""
    try:
        return score(power)
    except SolverError:
        return np.inf


def _cross_validated(search: "_Search", solved: Callable[[int], Optimum]) -> int:
    """A dense input fits coloured noise, which makes false minima. So the search goes on past the first."""

    def dense(power: int) -> bool:
        return search.freedom(solved(power)) > _DENSE

    def exact(power: int) -> float:
        return np.inf if power < _LEAST_FIRST and dense(power) else search.cross_validation(solved(power))

    score = cache(partial(_tried, exact))
    best = _least(score, _FIRST, (2,))
    for power in range(best + 2, _POWERS.stop, 2):
        if not score(power) < score(best) + _CLEARLY_WORSE or score(power) == score(power - 2):
            break
        rival = dense(best) and not dense(power) and score(power - 2) > score(power) < score(power + 2)
        if score(power) < score(best) + rival * _FOR_SPARSE:
            best = power
    return best


def _least(score: Callable[[int], float], best: int, strides: tuple[int, ...]) -> int:
    """A local search from `best`."""
    scores: dict[int, float] = {}
    for stride in strides:
        while untried := [
            k for k in (best, best - stride, best + stride) if k in _POWERS and k not in scores
        ]:
            scores |= {k: score(k) for k in untried}
            best = min(scores, key=scores.__getitem__)
    return best


@dataclass(frozen=True, eq=False)
class _Search:
    form: Form
    labels: Collection[str]

    def solved(self, power: int) -> Optimum:
        scaled = {
            label: [replace(term, weights=2.0**power * term.weights) for term in self.form.absolutes[label]]
            for label in self.labels
        }
        return solve_banded(replace(self.form, absolutes={**self.form.absolutes, **scaled}), {}, None)

    def cross_validation(self, optimum: Optimum) -> float:
        misfit = sum(fit.cost(optimum.variables[fit.on] - fit.target) for fit in self.form.fits)
        return float(np.log(misfit + 1e-300) + _PER_FREEDOM * self.freedom(optimum))

    def resampled(self, truth: Optimum, reorder: Callable[[Array], Array]) -> "_Search":
        """The search on the signals of `truth`, plus its reordered residuals, which the fit had shrunk."""
        growth = 1.0 if self.smoothed else np.sqrt(1 + min(self.freedom(truth), 3))

        def drawn(fit: Squares) -> Squares:
            target, rows = truth.variables[fit.on].copy(), fit.weights > 0
            roots = np.sqrt(fit.weights[rows])
            target[rows] += growth * reorder(roots * (fit.target - target)[rows]) / roots
            return replace(fit, target=target)

        squares = {
            label: [drawn(term) if term.signal else term for term in terms]
            for label, terms in self.form.squares.items()
        }
        return replace(self, form=replace(self.form, squares=squares))

    def error(self, truth: Optimum, power: int) -> float:
        """The sum of the logarithms of the inputs' squared errors, which is free of their units."""
        model, optimum = self.form.model, self.solved(power)
        errors = (optimum.variables - truth.variables)[: len(model.inputs), model.grid.recorded]
        end = int(_ENDS * model.grid.length)
        return float(np.log(np.sum(errors[:, end : model.grid.length - end] ** 2, axis=1) + 1e-300).sum())

    @property
    def smoothed(self) -> bool:
        """Whether squares share the work, so that values which are not zero are no degrees of freedom."""
        own = {term.on for label in self.labels for term in self.form.absolutes[label]}
        squares = (terms for label, terms in self.form.squares.items() if label != TIE_BREAK)
        return any(term.on in own and term.weights.any() for terms in squares for term in terms)

    def freedom(self, optimum: Optimum) -> float:
        """The fit's degrees of freedom over those that it leaves."""
        form, used = self.form, 0
        for term in (term for label in self.labels for term in form.absolutes[label]):
            values = form.seen(optimum, term.on)
            sizes = np.abs(term.errors(form.model.grid, values)[term.weights > 0])
            used += int(np.sum(sizes > _ZERO * np.abs(values).max()))
        return used / max(sum(np.count_nonzero(fit.weights) for fit in self.form.fits) - used, 2)
