"""The posterior probability of each fault, given a mean beat.

The pulses and the means are separate evidence, so each has its own set of rival hypotheses. Only a wrong gain
moves both, and it is weighed with the pulses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from cbp_opt.checks import Array, ComplexArray, Mask
from cbp_opt.sensors.faults.kinds import FACTS, Fault, Kind, gap_evidence, of_levels, of_pulses

if TYPE_CHECKING:
    from cbp_opt.identification.atlas.evidence import BeatDensity
    from cbp_opt.identification.atlas.mean_beat import MeanBeat
    from cbp_opt.identification.atlas.prior import AtlasPrior

CLEAR = 0.9  # the probability at which a fault is undone, and at which soundness needs no allowance
CUFF_GAIN_ERROR = 0.3  # one cuff reading may have scaled signals whose true pulses differ
_TINY = 1e-300
_UNUSUAL_HEART_ODDS = 0.05  # that it ejects as no member of the prior does, as when its outflow is obstructed
# Other sites and hearts need factorisations of their own, so they are tried only if there is room for doubt.
_CLOSE_FIT = 0.6
_PLAINLY_LEVEL = -1.0  # the log density of means beside which no zero can reach 10%
# The odds that a body has changed past recognition between two windows; and that a fault which was there
# unnoticed has ended, against its having begun.
_CHANGED_BODY_ODDS, _MENDED_ODDS = 0.05, 0.3
_UNCHANGED = 15.0  # nats by which the earlier beat explains a window better than the population does

_Scored = list[tuple[Fault, Array, float]]  # with the log evidence for each size, and the least misfit


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A fault with the posterior probability of each size, and the misfit that the likeliest leaves."""

    fault: Fault
    probabilities: Array
    misfit: float = 0.0

    @property
    def probability(self) -> float:
        return float(self.probabilities.sum())

    def estimate(self) -> Fault:
        """The fault at its posterior mean size (geometric, for a size that is positive)."""
        shares, sizes = self.probabilities / self.probability, self.fault.sizes
        if self.fault.kind in (Kind.GAIN, Kind.PULSE_GAIN, Kind.RINGING, Kind.DAMPING, Kind.FILTER):
            return self.fault.at(np.exp(shares @ np.log(sizes)))
        return self.fault.at(shares @ sizes)


@dataclass(frozen=True)
class Evidence:
    """A mean beat whose rows were measured at `sites`, and what is known of its sensors.

    Attributes:
        in_mmhg: Which rows have a calibration of their own, and not a cuff's.
        unknown_line: Which rows may have a fluid-filled line whose response has not been divided out.
        own_feet: For a periodic recording, the likelihood ratio of its first sample being every signal's
            foot, against its being at most one's; in seconds to the power of 1 - signals.
        lags: Roughly the seconds by which each row follows the first, which settles whole beats.
        earlier: The mean beat that the same sensors gave before, without any fault.
    """

    prior: "AtlasPrior"
    sites: tuple[str, ...]
    beat: "MeanBeat"
    in_mmhg: Mask
    unknown_line: Mask
    own_feet: float = 0.0
    lags: Array | None = None
    earlier: "MeanBeat | None" = None

    def density(self, sites: tuple[str, ...], **given: Any) -> "BeatDensity":
        gain_errors = np.where(self.in_mmhg, 0.0, CUFF_GAIN_ERROR)
        return self.prior.pulses(sites, self.beat, gain_errors, **given)

    def after(self, fault: Fault, beat: "MeanBeat") -> "Evidence":
        """The evidence that is left once `fault` is undone, which gave `beat`."""
        order = fault.order(len(self.sites))
        in_mmhg, unknown_line = self.in_mmhg[order], self.unknown_line[order]
        unknown_line[fault.row] &= fault.kind not in (Kind.RINGING, Kind.DAMPING)
        own_feet = self.own_feet * (fault.kind not in (Kind.OWN_FEET, Kind.CLOCK))
        lags = None if self.lags is None else self.lags[order]
        if lags is not None and fault.kind is Kind.CLOCK:
            lags[fault.row] -= fault.sizes.item()
        return replace(
            self, beat=beat, in_mmhg=in_mmhg, unknown_line=unknown_line, own_feet=own_feet, lags=lags
        )

    def weigh_pulses(self) -> list[Hypothesis]:
        """The hypotheses on the pulses, the likeliest first."""
        density, harmonics, period = self.density(self.sites), self.beat.coefficients, self.beat.period
        frequencies, lags = np.arange(harmonics.shape[1]) / period, density.lags(harmonics)
        rough = density.usual_delays if self.lags is None else self.lags - self.lags[0]
        lateness = lags + period * np.rint((rough - lags) / period) - density.usual_delays
        usual = density.fit(harmonics[None])[0].item()
        alike = float(np.logaddexp(0, self._as_earlier(harmonics[None]).item() - usual))
        changed = self.earlier is not None and alike < _UNCHANGED
        faults = of_pulses(lateness, self.in_mmhg, self.unknown_line, fine=changed)
        candidates = [(Fault(Kind.SOUND), np.ones(1)), *((f, FACTS[f.kind].odds * p) for f, p in faults)]
        corrected = np.concatenate([fault.undone(harmonics, frequencies) for fault, _ in candidates])
        edges = np.cumsum([0, *(len(odds) for _, odds in candidates)])
        odds = np.log(np.concatenate([odds for _, odds in candidates]) + _TINY)
        others: _Scored = []
        if self.own_feet:
            fit, late = density.fit_shapes(harmonics)
            fault = Fault(Kind.OWN_FEET).at(late)
            misfit = density.fit(fault.undone(harmonics, frequencies))[1].item()
            others.append((fault, np.log([FACTS[fault.kind].odds * self.own_feet]) + fit, misfit))

        def weighed(fits: Array, before: Sequence[float] = ()) -> list[Hypothesis]:
            scores, scored = odds + fits, list(others)
            if changed:
                since = odds + self._as_earlier(corrected) - alike
                ended = np.log(_MENDED_ODDS) + np.logaddexp.reduce(before) + fits[0]
                scores = np.logaddexp(scores, np.append(ended, since[1:]))
            for (fault, _), start, stop in zip(candidates, edges, edges[1:], strict=False):
                score = scores[start:stop]
                if fault.kind is Kind.GAIN:
                    levels = self._level_evidence(corrected[[0, *range(start, stop)]])
                    score = score + levels[1:] - levels[0]
                scored.append((fault, score, float(misfits[start + score.argmax()])))
            return _normalised(scored)

        fits, misfits = density.fit(corrected)
        if not changed and misfits[0] < _CLOSE_FIT and chance_of_soundness(table := weighed(fits)) > CLEAR:
            return table
        before = [self._ended([fault for fault, _ in candidates], odds) - alike] if changed else []
        for row in range(len(self.sites)):
            own = np.log(FACTS[Kind.SITE].odds) + (
                max(0, self._rest_as_earlier(row) - alike) if changed else 0
            )
            for fault in (Fault(Kind.SITE, row, site=s) for s in self.prior.sites if s not in self.sites):
                there, misfit_there = self.density(fault.true_sites(self.sites)).fit(harmonics[None])
                others.append((fault, own + there, misfit_there.item()))
                before.append(own)
        unusual = np.log(_UNUSUAL_HEART_ODDS) + self.density(self.sites, unusual_heart=True).fit(corrected)[0]
        return weighed(np.logaddexp(fits, unusual), before)

    def _as_earlier(self, beats: ComplexArray) -> Array:
        """The log density of `beats` about the earlier one, times the odds that the body is as it was."""
        if self.earlier is None:
            return np.full(len(beats), -np.inf)
        return self.density(self.sites, earlier=self.earlier).fit(beats)[0] - np.log(_CHANGED_BODY_ODDS)

    def _ended(self, faults: Sequence[Fault], odds: Array) -> float:
        """The log evidence that the earlier beat had one of these `faults` unnoticed, which has ended."""
        assert self.earlier is not None
        then, harmonics = replace(self, beat=self.earlier, earlier=self.beat), self.earlier.coefficients
        frequencies = np.arange(harmonics.shape[1]) / self.earlier.period
        fits = odds + then._as_earlier(
            np.concatenate([each.undone(harmonics, frequencies) for each in faults])
        )
        return float(np.logaddexp.reduce(fits[1:]) - then.density(self.sites).fit(harmonics[None])[0].item())

    def _rest_as_earlier(self, row: int) -> float:
        """The log of how much likelier the signals other than `row` are for being like their earlier beat."""
        assert self.earlier is not None
        rows = [each for each in range(len(self.sites)) if each != row]
        sites, beat = tuple(self.sites[each] for each in rows), self.beat.of(rows)
        rest = replace(
            self, sites=sites, beat=beat, in_mmhg=self.in_mmhg[rows], earlier=self.earlier.of(rows)
        )
        own, usual = (
            rest._as_earlier(beat.coefficients[None]),
            rest.density(sites).fit(beat.coefficients[None]),
        )
        return float((own - usual[0]).item())

    def weigh_levels(self) -> list[Hypothesis]:
        """The hypotheses on the means, the likeliest first."""
        rows = np.flatnonzero(self.in_mmhg)
        if len(rows) < 2:
            return [Hypothesis(Fault(Kind.SOUND), np.ones(1))]
        means = self.beat.coefficients[rows, 0].real
        density = self.prior.levels(compress(self.sites, self.in_mmhg))
        scored = [(Fault(Kind.SOUND), density.fit(means[None]), 0.0)]
        if scored[0][1] <= _PLAINLY_LEVEL:
            for fault, shares in of_levels(rows.tolist(), means + density.falls, self.sites):
                fits = density.fit(means - fault.sizes * (rows == fault.row))
                scored.append((fault, np.log(FACTS[fault.kind].odds * shares + _TINY) + fits, 0.0))
        return _normalised(scored)

    def _level_evidence(self, spectra: ComplexArray) -> Array:
        """The log density of the means of `spectra[case, row, order]`, whether or not a zero is off."""
        means = spectra[:, self.in_mmhg, 0].real
        density = self.prior.levels(compress(self.sites, self.in_mmhg))
        return np.logaddexp(density.fit(means), gap_evidence(np.ptp(means, axis=1)))


def chance_of_soundness(hypotheses: Sequence[Hypothesis]) -> float:
    return sum(each.probability for each in hypotheses if each.fault.kind is Kind.SOUND)


def _normalised(scored: _Scored) -> list[Hypothesis]:
    total = np.logaddexp.reduce(np.concatenate([score for _, score, _ in scored]))
    hypotheses = [Hypothesis(fault, np.exp(score - total), misfit) for fault, score, misfit in scored]
    return sorted(hypotheses, key=lambda each: -each.probability)
