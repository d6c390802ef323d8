"""Keeping an input near its mean where the signals leave it open.

A slow zero hides a whole decaying or growing input, and a delay or a gap hides a stretch. Differences hardly
weigh on either, so smoothing alone lets them run far away. The input's spectrum says how far it strays from
its mean, which gives the weight of a weak square on that distance.
"""

from dataclasses import replace

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.problems.automatic import Settings
from cbp_opt.problems.convolution import LONG_KERNEL, ConvolutionModel
from cbp_opt.problems.errors import SolverError
from cbp_opt.problems.posterior import NEAR_MEAN, Solved
from cbp_opt.problems.squares import UNFILTERED, Squares

_MOVED = 0.5  # of the input's deviation
_SLIGHT = 0.05  # a trial pull on the mean, and the share of it that a determined input may follow
_BESIDE_CUTOFF = 1e-4  # the most that the term may change the response at a stated cutoff
_WORSE_FIT, _WORSE_SHARE = 16.0, 1e-3  # in chi-square, and of the variation of the signals


def held_near_mean(plain: Solved, settings: Settings) -> tuple[Solved, Array]:
    """`plain`, or a solution that strays less and fits as well. Also the share of each input left open."""
    model, count = plain.form.model, len(plain.form.model.inputs)
    unmoved = plain, np.zeros(count)

    def inputs(solved: Solved) -> Array:
        return solved.optimum.variables[:count, model.grid.recorded]

    def moved(solved: Solved) -> Array:
        limits = _MOVED * np.maximum(inputs(solved).std(axis=1), noises)[:, None]
        return np.asarray(np.mean(np.abs(inputs(solved) - inputs(plain)) > limits, axis=1))

    def misfit(solved: Solved) -> float:
        return sum(solved.optimum.costs[label] for label in settings.data_fits)

    def about(means: Array) -> Solved:
        rows = np.arange(model.grid.size) >= model.first_row
        ties = [Squares(UNFILTERED, rows * weights[on], float(means[on]), on=on) for on in range(count)]
        form = replace(plain.form, squares={**plain.form.squares, NEAR_MEAN: ties})
        return replace(plain, form=form, optimum=plain.solver.solve(form, plain.optimum.multipliers))

    dear = isinstance(model, ConvolutionModel) and model.basis.width > LONG_KERNEL
    if (dear and not _extreme_at_an_end(inputs(plain)[0])) or not len(powers := settings.white_powers):
        return unmoved
    # A steady input is no reason to hold a sample more firmly than the signals do.
    noises = np.sqrt([settings.variance / plain.form.energy(on) for on in range(count)])
    means, spreads = inputs(plain).mean(axis=1), np.maximum(np.sqrt(powers), noises)
    fits = [fit for each in settings.fits.values() for fit in each.values()]
    # A low cutoff leaves a misfit above the noise, which a hidden input must not be used to mend.
    fitted = sum(np.count_nonzero(fit.weights) for fit in fits)
    variance = max(settings.variance, misfit(plain) / fitted)
    weights = np.minimum(variance / spreads**2, _BESIDE_CUTOFF * settings.weights_at_cutoff)
    try:
        pulled = about(means + (pull := _SLIGHT * spreads))
        followed = inputs(pulled).mean(axis=1) - means
        if not moved(pulled).any() and np.all(np.abs(followed) < _SLIGHT * pull):
            return unmoved
        # The mean is free. Two solves give the one that reproduces itself, exactly so for squares alone.
        if (far := np.abs(means) > spreads).any():  # a slight pull is lost in the rounding of such a mean
            pull = np.where(far, -means, pull)
            followed = inputs(about(means + pull)).mean(axis=1) - means
        steps = inputs(about(means)).mean(axis=1) - means
        gains = 1 / (1 - ((followed - steps) / pull).clip(0, 1 - 1e-9))
        means, errors = means + gains * steps, gains * spreads / np.sqrt(model.grid.length)
        # A zero that is slower than the record hides the mean too. Then zero will do as well as any.
        hidden = errors > spreads
        held = about(means * (~hidden | (np.abs(means) > 3 * errors)))
    except SolverError:
        return unmoved
    whole = sum(fit.weights.sum() * np.nanvar(model.signal(str(fit.signal))) for fit in fits)
    shares = np.maximum(moved(held), hidden)
    if not shares.any() or misfit(held) - misfit(plain) > min(_WORSE_FIT * variance, _WORSE_SHARE * whole):
        return unmoved
    return replace(held, mean_errors=errors), shares


def _extreme_at_an_end(samples: Array) -> bool:
    distances = np.abs(samples - np.median(samples))
    return bool(distances[[0, -1]].max() > 0.8 * distances.max())
