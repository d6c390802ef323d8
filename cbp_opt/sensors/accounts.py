"""Whom to believe when a cuff and signals in mmHg both claim to know the pressure.

The rival accounts are that all are sound, that one signal's zero is off, that the reading is wrong, and that
no signal has a scale of its own. Each costs the prior odds of what it takes to be wrong, and a stated kind of
sensor sets those. So a reading outweighs one signal of unknown kind, and is outvoted by two that agree.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from cbp_opt.cuff_readings import Readings
from cbp_opt.findings import Finding, caution
from cbp_opt.recording import Recording
from cbp_opt.sensors.faults.kinds import FACTS, Fault, Kind, finding, gap_evidence
from cbp_opt.sensors.faults.weighing import CLEAR
from cbp_opt.sensors.kinds import listed
from cbp_opt.sensors.scale import DRAWS, Bodies, Scale, from_cuff, fused

if TYPE_CHECKING:
    from cbp_opt.identification.atlas.prior import AtlasPrior

_WRONG_READING_ODDS = 0.05
_NO_SCALE_ODDS = 0.1  # that a signal of unknown kind is a tonometer's, though its file is in mmHg
_MATERIAL_MMHG = 5.0


@dataclass(frozen=True)
class Account:
    """A `scale` on which the signals `trusted` keep their zeros, and those `anchors` their gains.

    `level` is the aortic mean that the trusted signals give by themselves.
    """

    bodies: Bodies
    scale: Scale
    anchors: Sequence[str] = ()
    trusted: Sequence[str] = ()
    level: float = np.nan
    reads_cuff: bool = True

    @property
    def systolic(self) -> float:
        return self.scale.level + self.scale.gain * self.bodies.peak


def weigh_accounts(
    sample: Recording,
    means: Mapping[str, float],
    anchored: Bodies,
    free: Bodies,
    readings: Readings,
    prior: "AtlasPrior",
) -> tuple[Account, list[Finding]]:
    """The account to go by, with the doubt that its rivals leave in its draws, and what to say of it.

    `sample` holds the signals in mmHg. `anchored` are the bodies if they keep their gains, and `free` if not.
    """
    names, zero = sample.names, FACTS[Kind.ZERO].odds

    def agreement(trusted: Sequence[str], odds: Sequence[float]) -> float:
        """The log evidence of the means, if the signals that are not `trusted` are wrong at those odds."""
        own = np.array([means[name] for name in trusted])
        gaps = [abs(means[name] - own.mean()) for name in names if name not in trusted]
        return float(prior.levels(trusted).fit(own[None])[0] + sum(map(gap_evidence, np.array(gaps), odds)))

    def trusting(trusted: Sequence[str]) -> tuple[Account, Scale]:
        own = alone(sample.select(trusted), means, anchored, prior)
        scale = fused(anchored, readings.sd, readings.bias, own.level, own.scale.level_errors)
        return replace(own, scale=scale, anchors=names, reads_cuff=True), own.scale

    sound, own = trusting(names)
    rivals = [(sound, agreement(names, []) + sound.scale.sound)]
    if len(names) > 1 and agreement(names, []) < np.log(1 - CLEAR):
        for kept in ([other for other in names if other != name] for name in names):
            account = trusting(kept)[0]
            rivals.append((account, agreement(kept, [zero]) + account.scale.sound))
    among_them = special.logsumexp([score - account.scale.sound for account, score in rivals])
    signals, cuff = replace(sound, scale=own, reads_cuff=False), Account(free, from_cuff(free, readings.sd))
    odds = [zero if name in sample.sensors else _NO_SCALE_ODDS for name in names]
    rivals.append((signals, among_them + np.log(_WRONG_READING_ODDS) + sound.scale.wrong))
    rivals.append((cuff, agreement(names[:1], odds[1:]) + np.log(odds[0]) + sound.scale.wrong))

    chances = special.softmax([score for _, score in rivals])
    best, chance = rivals[int(chances.argmax())][0], float(chances.max())
    if best is sound and _moves(sound, signals) and (sample.sensors or len(names) > 1):
        # Only a limb that loses much pressure reconciles them, and that is no likelier than a wrong reading.
        best = _mixed(signals, [signals, sound], [0.5, 0.5])
    elif 0 < len(best.trusted) < len(names) and chance < CLEAR:
        best = sound  # each window then names the rival zeros, and allows for them
    elif chance < CLEAR:
        best = _mixed(best, [account for account, _ in rivals], chances.tolist())
    return best, list(_findings(best, sound, signals, cuff, sample, readings, chance))


def alone(sample: Recording, means: Mapping[str, float], bodies: Bodies, prior: "AtlasPrior") -> Account:
    """The account of signals in mmHg without a reading. `means` are theirs over the whole recording."""
    level, errors = prior.level(sample)
    level += float(np.mean([means[name] - sample[name].mean() for name in sample.names]))
    scale = Scale(level, 1.0, errors, np.zeros(DRAWS), np.zeros(0))
    return Account(bodies, scale, sample.names, sample.names, level, reads_cuff=False)


def _moves(account: Account, other: Account) -> bool:
    return abs(account.systolic - other.systolic) > _MATERIAL_MMHG


def _mixed(best: Account, accounts: Sequence[Account], chances: Sequence[float]) -> Account:
    """`best`, with each draw moved to one of the accounts in turn."""
    turns = np.searchsorted(np.cumsum(chances[:-1]), (0.5 + np.arange(DRAWS) * (np.sqrt(5) - 1) / 2) % 1)
    levels = np.array([each.scale.level for each in accounts]) - best.scale.level
    pulses = np.array([each.systolic - each.scale.level for each in accounts])
    gains = pulses / (best.systolic - best.scale.level) - 1
    level_errors, gain_errors = best.scale.level_errors + levels[turns], best.scale.gain_errors + gains[turns]
    return replace(best, scale=replace(best.scale, level_errors=level_errors, gain_errors=gain_errors))


def _findings(
    best: Account,
    sound: Account,
    signals: Account,
    cuff: Account,
    sample: Recording,
    readings: Readings,
    chance: float,
) -> Iterator[Finding]:
    names, size = sample.names, cuff.systolic - signals.systolic
    common: dict[str, Any] = {
        "signal": names[0] if len(names) == 1 else None,
        "size": size,
        "about": "signal",
    }
    common["values"] = {"by_signals": signals.systolic, "by_cuff": cuff.systolic, "probability": chance}
    own = sound if best.trusted and best.reads_cuff else signals
    both = (
        f"The central systolic pressure is about {own.systolic:.0f} mmHg on the scale of {listed(names)}, "
        f"and {cuff.systolic:.0f} on the cuff's."
    )
    state = f"sensors={{{names[0]!r}: 'line'}} or 'tonometer' (--sensor {names[0]}=tonometer)"
    if not best.trusted:
        said = (
            f"The cuff alone sets the pressures. If it is the one at fault, leave it out, or state {state}."
        )
        yield caution("signal's scale", f"{disagreement(sound, readings, names)} {both} {said}", **common)
    elif not best.reads_cuff:
        said = "The cuff was doubted, and not used. If it is right, give calibration='cuff-only'."
        yield caution("cuff reading", f"{disagreement(sound, readings, names)} {both} {said}", **common)
    elif len(best.trusted) < len(names):
        return
    elif _moves(sound, signals):
        said = (
            f"The central systolic pressure is about {signals.systolic:.0f} mmHg by {listed(names)} alone, "
            f"and {sound.systolic:.0f} with the cuff, which was taken. Check the reading, or state {state}."
        )
        yield caution("cuff reading", said, **common)
    elif _moves(cuff, sound) and not sample.sensors:
        said = f"The first was taken, which is right for a line. A tonometer has no scale. State {state}."
        yield caution("unknown sensor", f"{both} {said}", **common)


def zero_finding(name: str, size: float) -> Finding:
    """For a signal that reads `size` mmHg above the cuff and the other signals."""
    clause, facts = Fault(Kind.ZERO).at(size).clause([name]), FACTS[Kind.ZERO]
    text = f"by the cuff and the other signals, {clause}. {facts.correction} {facts.advice}"
    return finding(Kind.ZERO, text, name, [size], corrected=True)


def disagreement(account: Account, readings: Readings, names: Sequence[str]) -> str:
    read = (account.bodies.values, account.scale.predicted)
    given, expected = ("/".join(f"{value:.0f}" for value in values) for values in read)
    return (
        f"The cuff gave {given} mmHg{readings.adjusted}, where {listed(names)} would make it {expected}: "
        f"more than a cuff's error of {readings.sd:.2g} mmHg explains."
    )
