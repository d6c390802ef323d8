"""Checking the sensors of one window: which faults to undo, which to warn of, and which to allow for."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cbp_opt import sites
from cbp_opt.channels.sensor import Sensor, undo
from cbp_opt.checks import Array
from cbp_opt.findings import Finding
from cbp_opt.pulse.beats import Beats
from cbp_opt.recording import Recording
from cbp_opt.sensors.faults import clocks
from cbp_opt.sensors.faults.kinds import FACTS, Fault, Kind, finding
from cbp_opt.sensors.faults.weighing import CLEAR, Evidence, Hypothesis, chance_of_soundness

if TYPE_CHECKING:
    from cbp_opt.identification.atlas.mean_beat import MeanBeat
    from cbp_opt.identification.atlas.prior import AtlasPrior

_WARNED = 0.5  # the probability of soundness below which there is a warning
_NAMED = 0.15  # of the likeliest fault's probability
_MOST_FAULTS = 3
_OF_LEVELS, _LEFT_OUT = (Kind.ZERO, Kind.FALL), (Kind.FILTER, Kind.SITE)
_LARGEST_MISFIT = 2.5  # a correction that leaves more has not found the cause
_ALTERNATIVES = 10
_LONGEST_AVERAGED_OFFSET_S = 0.6  # beyond it, the rhythm's variation smears the mean beat
_UNRELATED = (
    "the beats of {!r} do not keep time with those of {!r}, so the signals have no shared clock and the "
    "result is unreliable. If they were recorded one after another, gate them on an ECG (--gate) or use one "
    "alone."
)


@dataclass(frozen=True)
class Alternative:
    """What the sensors may really have measured, and the probability of that."""

    share: float
    sites: tuple[str, ...]
    beat: "MeanBeat"


@dataclass(frozen=True)
class Diagnosis:
    """The outcome of `diagnose`.

    Attributes:
        recording: The signals, without the faults that won clearly.
        beat: The mean beat of those that were checked, in the prior's order of sites.
        sensors: The faults that were undone, in that order.
        findings: One per fault, with its size and probability. Rival accounts share a sentence.
        alternatives: Accounts of the signals that between them cover the posterior; none if they are sound.
        explained: False if no hypothesis fits, so that the alternatives do not cover the error.
        rescaled: The signals that have no zero or gain of their own.
    """

    recording: Recording
    beat: "MeanBeat"
    sensors: tuple[Sensor, ...] = ()
    findings: tuple[Finding, ...] = ()
    alternatives: tuple[Alternative, ...] = ()
    explained: bool = True
    rescaled: Collection[str] = ()

    @property
    def settled(self) -> bool:
        """Whether `beat` is, as far as can be told, what sound sensors would give."""
        return self.explained and all(each.corrected or each.kind in _OF_LEVELS for each in self.findings)


def diagnose(
    recording: Recording,
    prior: "AtlasPrior",
    *,
    rescaled: Collection[str] = (),
    correct: bool = True,
    leave_out: bool = False,
    beats: Mapping[str, Beats] | None = None,
    earlier: "MeanBeat | None" = None,
) -> Diagnosis:
    """Weigh the faults of the signals at the prior's sites in a gap-free recording with a whole beat.

    One clear fault is undone at a time and the rest are weighed again, so that several can be found.
    Without `correct` they are only named. With `leave_out`, a signal that nothing mends is dropped.
    `beats` are those of the signals, if at hand, and `earlier` is their last mean beat that left no doubt.
    """
    names, fs, periodic = prior.covered(recording.names), recording.fs, recording.periodic
    signals = np.array([recording[name] for name in names])
    measured = prior.mean_beat(signals, fs, periodic, (beats or {}).get(names[0]))
    lags, matches = clocks.matching_lags(signals, fs, measured.period)
    if apart := [name for name, match in zip(names, matches, strict=True) if match < clocks.MATCHED]:
        findings = tuple(finding(Kind.OWN_FEET, _UNRELATED.format(n, names[0]), n, []) for n in apart)
        return Diagnosis(recording, measured, findings=findings, explained=False, rescaled=rescaled)
    evidence = Evidence(
        prior,
        tuple(str(sites.site_of(name)) for name in names),
        measured,
        in_mmhg=np.array([name not in rescaled for name in names]),
        unknown_line=np.array([recording.sensors.get(name, sites.LINE) == sites.LINE for name in names]),
        own_feet=clocks.own_feet_ratio(signals, fs) if periodic and len(names) > 1 else 0.0,
        lags=lags if lags.any() else None,
        earlier=earlier if len(names) > 1 else None,
    )
    corrected, sensors, undone, tables = recording, list[Sensor](), list[Hypothesis](), []

    def take_out(hypothesis: Hypothesis) -> None:
        nonlocal corrected, evidence
        fault = hypothesis.estimate()
        faulty = fault.sensors(names, float(corrected[names[fault.row]].mean()))
        corrected = undo(corrected, faulty)
        sensors.extend(faulty)
        undone.append(hypothesis)
        evidence = evidence.after(fault, prior.mean_beat(corrected.select(names).to_array(), fs, periodic))

    for fault in _long_offsets(evidence):
        take_out(Hypothesis(fault, np.ones(1)))
    averaged, explained = evidence, True
    for weigh in (Evidence.weigh_pulses, Evidence.weigh_levels):
        tables.append(weigh(evidence))  # of rivals, each given the corrections before it
        if leave_out and len(names) > 1 and not undone and (lost := _beyond_repair(tables[-1])):
            rest = recording.select([name for name in recording.names if name != names[lost.fault.row]])
            found = diagnose(rest, prior, rescaled=rescaled, beats=beats)
            said = _findings([lost], [], names, np.zeros(0))
            return replace(found, findings=(*said, *found.findings))
        while _wins(best := tables[-1][0]) and len(undone) < _MOST_FAULTS:
            take_out(best)
            tables.append(weigh(evidence))
        explained &= best.misfit <= _LARGEST_MISFIT
        if best.fault.kind is Kind.GAIN:  # which accounts for the means too
            break

    doubtful = [table for table in tables if chance_of_soundness(table) < CLEAR]
    clear = _merged(undone if explained else undone[:1])  # if nothing fits, only the first guess is of use
    suspects = [_suspects(table) for table in doubtful if table[0] not in undone]
    if not (correct and explained):
        corrected, sensors, clear, suspects = recording, [], [], [*([each] for each in clear), *suspects]
    beat = evidence.beat if clear else measured
    means = np.where(evidence.in_mmhg, beat.coefficients[:, 0].real, np.nan)
    findings = tuple(_findings(clear, suspects, names, means))
    alternatives = _alternatives(averaged, doubtful)
    return Diagnosis(corrected, beat, tuple(sensors), findings, alternatives, explained, rescaled)


def _wins(best: Hypothesis) -> bool:
    kind = best.fault.kind
    # To do without the timing is the cautious course, so that needs no clear win.
    needed = _WARNED if kind is Kind.OWN_FEET else CLEAR
    return kind in FACTS and bool(FACTS[kind].correction) and best.probability >= needed


def _beyond_repair(table: Sequence[Hypothesis]) -> Hypothesis | None:
    """The likeliest account of a signal that is clearly filtered or from another site, if one is."""
    best = table[0].fault
    own = [each for each in table if each.fault.kind in _LEFT_OUT and each.fault.row == best.row]
    return table[0] if best.kind in _LEFT_OUT and sum(each.probability for each in own) >= CLEAR else None


def _long_offsets(evidence: Evidence) -> list[Fault]:
    """The clock offsets that must be undone before the beats can be averaged."""
    period, lags = evidence.beat.period, evidence.lags
    if lags is None or np.ptp(lags) < period / 2:
        return []
    late = lags - evidence.density(evidence.sites).usual_delays
    late -= np.median(late) if len(late) > 2 else 0
    longest = min(_LONGEST_AVERAGED_OFFSET_S, 0.8 * period)
    return [Fault(Kind.CLOCK, row).at(late[row]) for row in np.flatnonzero(np.abs(late) > longest).tolist()]


def _merged(undone: Sequence[Hypothesis]) -> list[Hypothesis]:
    """The corrections, with the moves of one signal's clock added up."""
    merged: dict[object, Hypothesis] = {}
    for each in undone:
        fault = each.estimate()
        key = fault.row if fault.kind is Kind.CLOCK else each
        if key in merged:
            fault = fault.at(fault.sizes + merged[key].fault.sizes)
        merged[key] = Hypothesis(fault, np.array([each.probability]))
    return list(merged.values())


def _suspects(table: Sequence[Hypothesis]) -> list[Hypothesis]:
    """The faults worth naming, if soundness is unlikely. Their order is fixed, so that windows agree."""
    if chance_of_soundness(table) >= _WARNED:
        return []
    faults = [each for each in table if each.fault.kind is not Kind.SOUND][:3]
    named = [each for each in faults if each.probability >= _NAMED * faults[0].probability]
    if all(each.fault.kind is Kind.HEART for each in named):
        return []
    return sorted(named, key=lambda each: (each.fault.row, each.fault.kind, each.fault.site))


def _findings(
    clear: Sequence[Hypothesis], suspects: Sequence[Sequence[Hypothesis]], names: Sequence[str], means: Array
) -> Iterator[Finding]:
    def said(each: Hypothesis, text: str) -> Finding:
        fault, corrected = each.estimate(), each in clear
        signal = None if fault.kind in (Kind.OWN_FEET, Kind.HEART) else names[fault.row]
        return finding(
            fault.kind, text, signal, fault.sizes[0].tolist(), each.probability, corrected=corrected
        )

    for each in clear:
        facts = FACTS[each.fault.kind]
        yield said(
            each, f"{each.estimate().clause(names)}. {facts.correction or 'It was left out.'} {facts.advice}"
        )
    for rivals in filter(None, suspects):
        listed = "; or ".join(
            f"{each.estimate().clause(names)} (probability {min(each.probability, 0.99):.0%})"
            for each in rivals
        )
        if rivals[0].fault.kind in _OF_LEVELS:
            high, low = int(np.nanargmax(means)), int(np.nanargmin(means))
            gap = f"{means[high] - means[low]:.0f} mmHg above that of {names[low]!r}"
            listed = f"the mean of {names[high]!r} is {gap}, so {listed}"
        advice = " ".join(dict.fromkeys(FACTS[each.fault.kind].advice for each in rivals))
        yield from (said(each, f"{listed}. {advice}") for each in rivals)


def _alternatives(origin: Evidence, tables: Sequence[Sequence[Hypothesis]]) -> tuple[Alternative, ...]:
    """A systematic sample of one hypothesis and size from each table, with the repeats merged."""
    if not tables:
        return ()
    picks, rng, shares = [], np.random.default_rng(0), (np.arange(_ALTERNATIVES) + 0.5) / _ALTERNATIVES
    for table in tables:
        cumulative = np.cumsum(np.concatenate([each.probabilities for each in table]))
        picks.append(rng.permutation(np.searchsorted(cumulative, shares)))
    choices = [[(each.fault, size) for each in table for size in each.fault.sizes] for table in tables]
    alternatives = []
    for combination, count in zip(*np.unique(np.transpose(picks), axis=0, return_counts=True), strict=True):
        beat, places = origin.beat, origin.sites
        for fault, size in (faults[index] for faults, index in zip(choices, combination, strict=True)):
            beat, places = fault.at(size).corrected_beat(beat), fault.true_sites(places)
        alternatives.append(Alternative(count / _ALTERNATIVES, places, beat))
    return tuple(alternatives)
