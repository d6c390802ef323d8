"""The weight on absolute values, which a spectrum cannot settle: it does not show how sparse an input is.

From the likelihood's weight, generalised cross-validation finds a first estimate. Its degrees of freedom are
its values that are not zero. If it explains the signals no better than coloured noise does, the input is not
sparse, and the likelihood's weight stands.

That judges the fit of the signals, which says little of the input where the plant's gain is low. So a
bootstrap follows: it takes the estimate as the truth, adds the residuals to its signals in another order, and
finds the weight that recovers it best. That suits noise like the recording's. To suit this very noise, the
last weight is the one whose estimate is nearest to a pilot that is hardly shrunk (Candes, Wakin and Boyd,
"Enhancing Sparsity by Reweighted l1 Minimization"). Weights move by powers of 2.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from cbp_opt.checks import Array
from cbp_opt.problems.convolution import ConvolutionModel
from cbp_opt.problems.errors import SolverError
from cbp_opt.problems.form import TIE_BREAK, Form, Optimum
from cbp_opt.problems.solvers.banded import solve_banded
from cbp_opt.problems.squares import Squares

_FIRST, _LEAST_FIRST, _POWERS = 2, -2, range(-12, 29)
# The fit of the signals would call for 2. An input needs more, the more so if the noise is not white.
_PER_FREEDOM = 5.0
# The rise in the logarithm of the misfit at which the search ends, and the freedom of a dense input.
_CLEARLY_WORSE, _DENSE = 1.5, 0.35
# What a value costs in -2 log likelihood, about as Schwarz has it; and the order of the coloured noise.
_PER_VALUE, _NOISE_ORDER = 7.0, 12
_HEAVY = 1e12  # the weight of a square that leaves next to nothing, relative to the data fit
_DEAR_WIDTH = 400
_ZERO = 1e-6
# The pilot's weight on a value halves at this share of the usual size of those that are not zero.
_HALVING, _REWEIGHTINGS = 0.1, 2
# Gaps, and this share of an input at each end, are not judged, since the signals may leave them open.
_ENDS = 0.05


def best_factor(form: Form, labels: Collection[str]) -> float:
    """The factor on the weights of the absolute terms with these labels."""
    own = _Search(replace(form, expressions={}), labels)
    solved, power = cache(own.solved), 0
    with suppress(SolverError):  # the last weight stands, and the problem's own solve verifies it
        first = _LEAST_FIRST if own.smoothed else _cross_validated(own, solved)
        if not (own.smoothed or own.is_sparse(solved(first))):
            return 1.0
        power = first
        # With a long kernel each solve takes seconds, so the search is rougher.
        dear = isinstance(form.model, ConvolutionModel) and form.model.basis.width > _DEAR_WIDTH
        for reorder in (np.flip, lambda misses: -np.roll(misses, len(misses) // 3))[: 2 - dear]:
            truth = solved(power)
            power = own.nearest(own.resampled(truth, reorder).solved, truth, power, (2, 1)[: 2 - dear])
        if not (dear or own.smoothed):
            power = own.nearest(solved, own.pilot(solved(power), power), power, (2, 1))
    return 2.0**power


def unshrunk(form: Form, labels: Collection[str], optimum: Optimum) -> Form:
    """`form` with more weight on the absolute values that are zero in `optimum`, and less on large ones."""

    def factors(term: Squares) -> Array | float:
        sizes = _sizes(form, term, optimum)
        return 2 / (1 + sizes * sizes.sum() / (_HALVING * sizes @ sizes)) if sizes.any() else 1.0

    return _scaled(form, labels, factors)


def _scaled(form: Form, labels: Collection[str], factors: Callable[[Squares], Array | float]) -> Form:
    own = {k: [replace(t, weights=factors(t) * t.weights) for t in form.absolutes[k]] for k in labels}
    return replace(form, absolutes={**form.absolutes, **own})


def _sizes(form: Form, term: Squares, optimum: Optimum) -> Array:
    """The absolute values that `term` weighs, with those that are only rounding set to zero."""
    values = form.seen(optimum, term.on)
    sizes = np.abs(term.errors(form.model.grid, values))
    largest = max(
        np.ptp(values[form.model.rows(term.on)]), _ZERO * form.scales.magnitude * form.scales.units[term.on]
    )
    return np.where((term.weights > 0) & (sizes > _ZERO * largest), sizes, 0.0)


def _misses(fit: Squares, optimum: Optimum) -> Array:
    return np.asarray((fit.target - optimum.variables[fit.on])[fit.weights > 0])


def _set_aside(fit: Squares, misses: Array) -> Array | float:
    """How far lone misses lie beyond a Huber loss's threshold. A run of them is a missing response."""
    if not fit.huber:
        return 0.0
    lone = np.abs(scipy.ndimage.median_filter(misses, 3, mode="mirror")) <= fit.huber
    return np.asarray(lone * (misses - misses.clip(-fit.huber, fit.huber)))


def _unpredictable(values: Array) -> float:
    """The squares that an autoregression leaves."""
    windows = sliding_window_view(values - values.mean(), 1 + min(_NOISE_ORDER, len(values) // 8))
    return float(np.asarray(np.linalg.qr(windows, mode="r"))[-1, -1] ** 2 + 1e-300)


def _tried(score: Callable[[int], float], power: int) -> float:
    """An extreme weight may defeat the solver, which must not end the search."""
    try:
        return score(power)
    except SolverError:
        return np.inf


def _cross_validated(search: "_Search", solved: Callable[[int], Optimum]) -> int:
    """A dense input fits coloured noise, which makes false minima. So the search goes on to a sparse one."""

    def dense(power: int) -> bool:
        return search.freedom(solved(power)) > _DENSE

    def exact(power: int) -> float:
        return np.inf if power < _LEAST_FIRST and dense(power) else search.cross_validation(solved(power))

    score = cache(partial(_tried, exact))
    # Too large a weight leaves nothing, and then every weight near it scores the same.
    downwards = range(_FIRST, _POWERS.start, -2)
    first = next((k for k in downwards if _tried(lambda k: search.freedom(solved(k)), k)), _FIRST)
    best = _least(score, first, (2,))
    for power in range(best + 2, _POWERS.stop, 2):
        least = min((score(k) for k in range(best, power, 2) if not dense(k)), default=np.inf)
        if not score(power) < least + _CLEARLY_WORSE or score(power) == score(power - 2):
            break
        rival = dense(best) and not dense(power) and score(power - 2) > score(power) < score(power + 2)
        if rival or score(power) < score(best):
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
        return solve_banded(_scaled(self.form, self.labels, lambda term: 2.0**power), {}, None)

    def pilot(self, optimum: Optimum, power: int) -> Optimum:
        for _ in range(_REWEIGHTINGS):
            optimum = replace(self, form=unshrunk(self.form, self.labels, optimum)).solved(power)
        return optimum

    def cross_validation(self, optimum: Optimum) -> float:
        misfit = 0.0
        for fit in self.form.fits:
            misses = _misses(fit, optimum)
            misfit += float(fit.weights[fit.weights > 0] @ (misses - _set_aside(fit, misses)) ** 2)
        return float(np.log(misfit + 1e-300) + _PER_FREEDOM * self.freedom(optimum))

    def is_sparse(self, optimum: Optimum) -> bool:
        """Whether its values make the signals so much easier to predict that they are worth their cost."""
        gain, nothing = 0.0, self._without_values()
        for fit in self.form.fits:
            own, bare = _misses(fit, optimum), _misses(fit, nothing)
            outliers = _set_aside(fit, own)
            gain += len(own) * np.log(_unpredictable(bare - outliers) / _unpredictable(own - outliers))
        return bool(gain > _PER_VALUE * (1 + self._used(optimum)))

    def _without_values(self, heavy: float = _HEAVY) -> Optimum:
        form, squares = self.form, dict(self.form.squares)
        for label in self.labels:
            squares[label] = [
                replace(term, weights=np.where(term.weights > 0, heavy * form.energy(term.on), 0.0))
                for term in form.absolutes[label]
            ]
        others = {label: terms for label, terms in form.absolutes.items() if label not in self.labels}
        try:
            return solve_banded(replace(form, squares=squares, absolutes=others, limits={}), {}, None)
        except SolverError:  # beside so heavy a weight, a first state that shows faintly is lost in rounding
            if heavy <= np.sqrt(_HEAVY):
                raise
            return self._without_values(heavy / 1e3)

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

    def nearest(
        self, solved: Callable[[int], Optimum], truth: Optimum, start: int, strides: tuple[int, ...]
    ) -> int:
        """The power whose estimate is nearest to `truth`, by a sum of logarithms, which is free of units."""
        model = self.form.model
        seen = np.flatnonzero(sum(fit.weights[model.rows(fit.on)] for fit in self.form.fits))
        end = int(_ENDS * len(seen))
        judged = model.grid.history + seen[end : len(seen) - end]

        def error(power: int) -> float:
            errors = (solved(power).variables - truth.variables)[: len(model.inputs), judged]
            return float(np.log(np.sum(errors**2, axis=1) + 1e-300).sum())

        return _least(partial(_tried, error), start, strides)

    @property
    def smoothed(self) -> bool:
        """Whether squares share the work, so that values which are not zero are no degrees of freedom."""
        own = {term.on for label in self.labels for term in self.form.absolutes[label]}
        squares = (terms for label, terms in self.form.squares.items() if label != TIE_BREAK)
        return any(term.on in own and term.weights.any() for terms in squares for term in terms)

    def freedom(self, optimum: Optimum) -> float:
        """The fit's degrees of freedom over those that it leaves."""
        used, fitted = self._used(optimum), sum(np.count_nonzero(fit.weights) for fit in self.form.fits)
        # One of several signals may outweigh the rest, and each input can then fit it alone.
        most = min(fitted, len(self.form.model.inputs) * self.form.model.grid.size)
        return used / max(most - used, 2)

    def _used(self, optimum: Optimum) -> int:
        terms = (term for label in self.labels for term in self.form.absolutes[label])
        return sum(int(np.count_nonzero(_sizes(self.form, term, optimum))) for term in terms)
