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
from cbp_opt.problems.declaration import Declaration
from cbp_opt.problems.errors import SolverError
from cbp_opt.problems.posterior import NEAR_MEAN, Solved
from cbp_opt.problems.squares import UNFILTERED, Squares
from cbp_opt.problems.terms import MeanMatch

_MOVED = 0.5  # of the input's deviation
_SLIGHT = 0.05  # a trial pull on the mean, and the share of it that a determined input may follow
_STEADY = 10.0  # an input that spreads over fewer times the noise of one sample
_BESIDE_CUTOFF = 1e-4  # the most that the term may change the response at a stated cutoff, or in band
_WORSE_FIT, _WORSE_SHARE = 16.0, 1e-3  # in chi-square, and of the variation of the signals


def held_near_mean(plain: Solved, settings: Settings) -> tuple[Solved, Array]:
    """`plain`, or a solution that strays less and fits as well. Also the share of each input left open."""
    model, unmoved = plain.form.model, (plain, np.zeros(len(plain.form.model.inputs)))
    dear = isinstance(model, ConvolutionModel) and model.basis.width > LONG_KERNEL
    if (dear and not _extreme_at_an_end(_inputs(plain)[0])) or not len(settings.white_powers):
        return unmoved
    hold = _Hold(plain, settings)
    try:
        if not hold.matters():
            return unmoved
        means, errors = hold.free_means()
        # A zero that is slower than the record hides the mean too. Then zero will do as well as any.
        hidden = errors > hold.spreads
        held = hold.about(means * (~hidden | (np.abs(means) > 3 * errors)))
    except SolverError:
        return unmoved
    shares = np.maximum(hold.moved(held), hidden)
    needless = hold.steady and not shares.any()  # and it would hold a stream too firmly
    if needless or hold.fits_worse(held):
        return unmoved
    # A ramp can look just like a level far away. So that level is in doubt, and smoothing alone may be right.
    own, other = (each.optimum.variables[: len(model.inputs)] for each in (held, plain))
    sizes, apart = (
        np.abs(each[:, model.grid.recorded]).max(axis=1, keepdims=True) + 1e-300
        for each in (own, other - own)
    )
    deviations = np.maximum(errors, shares * np.minimum(sizes, apart)[:, 0])
    levels = np.diag(deviations)[..., None] * np.ones_like(own)
    doubts = [*levels, (other - own) * np.minimum(sizes / apart, 1)]
    return replace(held, doubts=np.array(doubts)), shares


def running_means(own: Declaration) -> list[Squares]:
    """For a stream, weak squares in place of each `MeanMatch` that sets a level.

    A mean says nothing of one horizon. Squares enter the arrival cost, and so speak of all samples so far.
    """
    model, ties = own.model, []
    for term in own.of_kind(MeanMatch).values() if own.needs_means else ():
        for on in term._on(model):
            weight = _BESIDE_CUTOFF * own.form.energy(on)
            if on < len(powers := own.settings.white_powers):
                weight = min(weight, own.settings.variance / powers[on])
            ties.append(Squares(UNFILTERED, np.array([weight]), term._target(model), on=on))
    return ties


class _Hold:
    """The weak square, tried on one solution."""

    def __init__(self, plain: Solved, settings: Settings) -> None:
        self._plain, self._settings, self._means = plain, settings, _inputs(plain).mean(axis=1)
        # A steady input is no reason to hold a sample more firmly than the signals do.
        self._noises = np.sqrt([settings.variance / plain.form.energy(on) for on in range(len(self._means))])
        self.spreads = np.maximum(np.sqrt(settings.white_powers), self._noises)
        self.steady = bool(np.any(self.spreads < _STEADY * self._noises))
        self._fits = [fit for each in settings.fits.values() for fit in each.values()]
        self._fitted = sum(np.count_nonzero(fit.weights) for fit in self._fits)
        # A low cutoff leaves a misfit above the noise, which a hidden input must not be used to mend.
        self._variance = max(settings.variance, self._misfit(plain) / self._fitted)
        most = _BESIDE_CUTOFF * settings.weights_at_cutoff
        self._weights = np.minimum(self._variance / self.spreads**2, most)

    def about(self, means: Array) -> Solved:
        plain, model = self._plain, self._plain.form.model
        rows = np.arange(model.grid.size) >= model.first_row
        ties = [Squares(UNFILTERED, rows * w, float(means[on]), on=on) for on, w in enumerate(self._weights)]
        form = replace(plain.form, squares={**plain.form.squares, NEAR_MEAN: ties})
        return replace(plain, form=form, optimum=plain.solver.solve(form, plain.optimum.multipliers))

    def moved(self, solved: Solved) -> Array:
        limits = _MOVED * np.maximum(_inputs(solved).std(axis=1), self._noises)[:, None]
        return np.asarray(np.mean(np.abs(_inputs(solved) - _inputs(self._plain)) > limits, axis=1))

    def matters(self) -> bool:
        """Whether a slight pull on any one mean moves a sample, or a mean."""
        tried = (self.about(self._means + pull) for pull in np.diag(_SLIGHT * self.spreads))
        most = _SLIGHT**2 * self.spreads
        return any(self.moved(one).any() or np.any(np.abs(self._shift(one)) > most) for one in tried)

    def free_means(self) -> tuple[Array, Array]:
        """The means that reproduce themselves, exactly so for squares alone; and their deviations."""
        means, spreads = self._means, self.spreads
        # A slight pull is lost in the rounding of a mean that has run away.
        pulls = np.where(np.abs(means) > spreads, -means, _SLIGHT * spreads)
        steps, *tried = (self._shift(self.about(means + pull)) for pull in (0, *np.diag(pulls)))
        slopes = (np.transpose(tried) - steps[:, None]) / pulls * spreads / spreads[:, None]
        left, strengths, right = np.linalg.svd(np.eye(len(means)) - slopes)
        gains = spreads[:, None] * (right.T / strengths.clip(1e-9, 1)) @ left.T
        errors = np.linalg.norm(gains, axis=1) / np.sqrt(self._plain.form.model.grid.length)
        return means + gains @ (steps / spreads), errors

    def fits_worse(self, held: Solved) -> bool:
        signal = self._plain.form.model.signal
        whole = sum(fit.weights.sum() * np.nanvar(signal(str(fit.signal))) for fit in self._fits)
        allowed = min((_WORSE_FIT + np.sqrt(2 * self._fitted)) * self._variance, _WORSE_SHARE * whole)
        return bool(self._misfit(held) - self._misfit(self._plain) > allowed)

    def _shift(self, solved: Solved) -> Array:
        return np.asarray(_inputs(solved).mean(axis=1) - self._means)

    def _misfit(self, solved: Solved) -> float:
        return sum(solved.optimum.costs[label] for label in self._settings.data_fits)


def _inputs(solved: Solved) -> Array:
    model = solved.form.model
    return solved.optimum.variables[: len(model.inputs), model.grid.recorded]


def _extreme_at_an_end(samples: Array) -> bool:
    distances = np.abs(samples - np.median(samples))
    return bool(distances[[0, -1]].max() > 0.8 * distances.max())
