"""Whether the signals bear out what a problem assumes of the time before its first sample."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.problems.convolution import JUMP_SAMPLES, ConvolutionModel
from cbp_opt.problems.errors import SolverError
from cbp_opt.problems.form import Form, Optimum, as_squares
from cbp_opt.problems.model import Cache
from cbp_opt.problems.solvers.banded import solve_banded
from cbp_opt.problems.squares import HIGHEST_ORDER, Squares

# Chance gains this much in chi-square, with two degrees of freedom, once in 3,000 recordings.
_SIGNIFICANT = 16.0
_SAMPLES_JUDGED = 500
# What is left of a weight across a jump. It holds the samples that no signal shows.
_LOOSE = 1e-8
# The first samples stand out if they are this many times the largest later one, and the noise.
_OUTLYING, _NOISE_PEAK, _FIRST = 3.0, 2.0, HIGHEST_ORDER + 1


def with_jump(form: Form, row: int) -> Form:
    """`form` with no difference of the first input counted from before `row` to after it."""
    first = row - JUMP_SAMPLES * form.model.plant.band_limited

    def cut(term: Squares) -> Squares:
        if term.on or len(term.taps) == 1:
            return term
        weights = term.weights.copy()
        weights[max(first, 0) : max(row + len(term.taps) - 1, 0)] *= _LOOSE
        return replace(term, weights=weights)

    squares, absolutes = (
        {label: [*map(cut, terms)] for label, terms in kind.items()}
        for kind in (form.squares, form.absolutes)
    )
    return replace(form, squares=squares, absolutes=absolutes)


def jumps_at_start(form: Form, variance: Callable[[], float]) -> bool:
    """Whether an input that jumps from its history is much likelier than one that is smooth there.

    An experiment often begins with such a jump. Allowing one always would cost accuracy where there is none.
    `variance` is what a cost of 1 stands for.
    """
    model = form.model
    assert isinstance(model, ConvolutionModel)
    early = _early_squares(as_squares(form, variance), model)
    try:
        smooth, jumping = (
            sum(solve_banded(each, {}, None).costs.values())
            for each in (early, with_jump(early, model.grid.history))
        )
    except SolverError:  # the problem's own solve will say why
        return False
    count = sum(np.count_nonzero(fit.weights) for fit in early.fits)
    return bool((smooth - jumping) * (count - 2 * HIGHEST_ORDER) > _SIGNIFICANT * jumping)


def _early_squares(form: Form, model: ConvolutionModel) -> Form:
    """The squares alone, on the rows of the grid that bear on the start."""
    length = min(model.grid.length, _SAMPLES_JUDGED + 2 * round(max(model.delay_samples, 0)))
    grid = replace(model.grid, length=length)

    def early(term: Squares) -> Squares:
        target = np.broadcast_to(term.target, model.grid.size)[: grid.size]
        return replace(term, weights=term.weights[: grid.size], target=target, huber=None)

    return replace(
        form,
        model=replace(model, grid=grid, hessians=Cache()),
        squares={label: [*map(early, terms)] for label, terms in form.squares.items()},
        free_scale=False,
        averages={},
        limits={},
        expressions={},
        modes=None,
    )


def against_first_state(form: Form, optimum: Optimum, noise: Callable[[], Mapping[str, float]]) -> str | None:
    """The sign of a wrong first state, if any: a misfit at the start, or a blow that makes up for it."""
    model = form.model
    later = _FIRST + model.grid.length // 10
    if model.grid.length < 2 * later:
        return None
    for fit in form.fits:
        rows, name = model.rows(fit.on), str(fit.signal)
        misses = np.abs((optimum.variables[fit.on] - fit.target) * (fit.weights > 0))[rows]
        least = max(misses[later:].max(), 1e-3 * np.nanstd(model.signal(name)))
        first = misses[:_FIRST].max() / _OUTLYING
        if first > least and first > _NOISE_PEAK * noise().get(name, np.inf):
            return f"{name!r} is missed by {misses[:_FIRST].max():.3g} in its first samples"
    sparse = {term.on for terms in form.absolutes.values() for term in terms if len(term.taps) == 1}
    for on, label in enumerate(model.inputs):
        sizes: Array = np.abs(optimum.variables[on, model.grid.recorded]) / optimum.scale
        if on not in sparse and sizes[:_FIRST].max() > _OUTLYING * sizes[_FIRST:].max():
            return f"{label!r} reaches {sizes[:_FIRST].max():.3g} in its first samples, and never again"
    return None
