"""Bringing signals into mmHg: each one's wall, gain and offset, and the doubt that those leave."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from cbp_opt import sites
from cbp_opt.channels.sensor import Sensor, in_force
from cbp_opt.checks import Array, ComplexArray, Mask
from cbp_opt.cuff_readings import ARTERIAL_SCALE, CUFF_SCALE, Readings
from cbp_opt.errors import EstimationError
from cbp_opt.findings import Finding, caution, note
from cbp_opt.pulse.aortic_beat import ORDERS
from cbp_opt.pulse.beats import Beats, beats_of
from cbp_opt.pulse.runs import runs
from cbp_opt.recording import Recording
from cbp_opt.sensors.accounts import Account, alone, disagreement, weigh_accounts, zero_finding
from cbp_opt.sensors.faults.diagnosis import diagnose
from cbp_opt.sensors.faults.kinds import Kind
from cbp_opt.sensors.kinds import listed
from cbp_opt.sensors.scale import DRAWS, Bodies, from_cuff, normals
from cbp_opt.sensors.walls import Wall, weigh_walls

if TYPE_CHECKING:
    from cbp_opt.identification.atlas.prior import AtlasPrior

_SAMPLE_S = 60.0
_USUAL_PULSE_MMHG = 12.0  # its RMS
_CONFLICT = 16.0  # a squared distance that a reading's values pass by chance less than once in a thousand
# Each pair is for an uncalibrated signal with a mean, and for one about zero: the odds that one of unknown
# kind is a cuff's, at a site for cuffs; and the chance that a cuff's has passed a high-pass filter.
_CUFF_ODDS, _HIGH_PASSED = (0.1, 1.0), (0.25, 0.8)
_FILTER_ODDS = 0.3  # that any other signal about zero was high-passed, and has not just lost its mean
_RAW_LEVEL = 20.0  # a mean of so many deviations is the cuff's own pressure, which no filter has touched


@dataclass(frozen=True)
class Calibration:
    """The sensors to undo so that the signals are in mmHg, and what that took.

    Attributes:
        rules: By signal, how its gain and offset were found.
        means: By signal, its mean once it is calibrated.
        scale: Which scale the pressures are on, if they rest on a reading.
        fall: The aortic mean above the average of the signals' means, where that is settled.
        errors: Draws of the error of the level in mmHg, and then of the pulse's size as a share.
        shapes: By draw, the share by which a cuff's wall leaves each harmonic wrong.
        rescaled: The signals whose gain and zero are no longer their sensor's.
        replaces: Whether `errors` take the place of the identifier's own, rather than adding to them.
    """

    sensors: tuple[Sensor, ...] = ()
    findings: tuple[Finding, ...] = ()
    rules: Mapping[str, str] = field(default_factory=dict)
    means: Mapping[str, float] = field(default_factory=dict)
    description: str = ""
    scale: str | None = None
    fall: float | None = None
    errors: Array | None = None
    shapes: ComplexArray | float = 0.0
    rescaled: tuple[str, ...] = ()
    replaces: bool = False


def find_walls(
    recording: Recording,
    usable: Mask,
    anchors: Collection[str],
    readings: Readings,
    prior: "AtlasPrior",
    *,
    guess: bool,
) -> dict[str, Wall]:
    """The wall of each signal that is known to be a cuff's and, if it may `guess`, whose pulse shows one.

    Likewise the high-pass filter of any other signal about zero.
    """
    names, kinds = prior.covered(recording.names), recording.sensors
    guessed = [name for name in names if name not in anchors and kinds.get(name) != sites.CUFF]
    cuffs = [name for name in names if kinds.get(name) == sites.CUFF]
    unstated = [name for name in guessed if guess and name not in kinds]
    cuffs += [name for name in unstated if sites.site_of(name) in sites.CUFF_SITES]
    if not (cuffs or guessed):
        return {}
    sample = _sample(recording, usable)
    centred = [name for name in (*cuffs, *guessed) if abs(sample[name].mean()) < sample[name].std()]
    raw = [name for name in cuffs if sample[name].mean() > _RAW_LEVEL * sample[name].std()]
    filtered = {name: _HIGH_PASSED[name in centred] * (name not in raw) for name in cuffs}
    if not (filtered := dict.fromkeys(centred, 1.0) | filtered):
        return {}
    odds = {name: _CUFF_ODDS[name in centred] if name in cuffs else _FILTER_ODDS for name in guessed}
    rough = _roughly_in_mmhg(sample.select(names), anchors)
    beat = prior.mean_beat(rough.to_array(), rough.fs, rough.periodic)
    return {
        name: wall
        for name, wall in weigh_walls(prior, names, beat, filtered, cuffs, sample, readings).items()
        if name not in odds or wall.evidence + np.log(odds[name]) > 0
    }


def unlike_pressures(
    recording: Recording, usable: Mask, anchors: Sequence[str], prior: "AtlasPrior"
) -> list[str]:
    """The signals that no gain and offset make a pressure of the body that the `anchors` show."""
    sample, unlike = _roughly_in_mmhg(_sample(recording, usable), anchors), []
    for name in (name for name in recording.names if name not in anchors):
        found = diagnose(sample.select([*anchors, name]), prior, rescaled=[name])
        # Lateness and smoothness are also what tells a photoplethysmogram from a pressure.
        doubted = any(each.signal == name or each.kind in (Kind.CLOCK, Kind.SWAP) for each in found.findings)
        unlike += [name] * (not found.explained or (doubted and name not in recording.sensors))
    return unlike


def by_model(
    recording: Recording,
    usable: Mask,
    anchors: Sequence[str],
    readings: Readings,
    walls: Mapping[str, Wall],
    prior: "AtlasPrior",
) -> Calibration:
    """All signals on one scale, from the reading and the `anchors`, with the amplification between sites."""
    names, sample = prior.covered(recording.names), _sample(recording, usable)
    means, sizes = {}, []
    for name in names:  # the reading is of the average beat, and the sample's may be smaller or larger
        whole = usable_beats(recording, name, usable)
        part = whole if len(sample) == len(recording) else beats_of(sample[name], sample.fs, False)
        means[name] = whole.mean_pressure
        pulses = np.array([each.average(each.systolic - each.diastolic) for each in (whole, part)])
        sizes.append(pulses[0] / pulses[1])
        if not np.isfinite(means[name] * sizes[-1]):
            raise EstimationError(f"Signal {name!r} has no whole beat.")
    rough = _roughly_in_mmhg(sample, anchors)
    checked = diagnose(rough, prior, rescaled=[name for name in names if name not in anchors])
    if not prior.knows_rate(checked.beat):
        raise EstimationError(f"The atlas knows no heart rate of {60 / checked.beat.period:.0f}/min.")
    beat = replace(checked.beat, coefficients=checked.beat.coefficients * np.array(sizes)[:, None])
    none = np.ones((DRAWS, beat.coefficients.shape[1]), complex)
    unsure = np.stack([walls[name].draws if name in walls else none for name in names], axis=1)

    def bodies(anchored: Collection[str]) -> Bodies:
        return prior.bodies(names, beat, [name in anchored for name in names], readings.cuffs, unsure)

    findings: list[Finding] = []
    if not anchors:
        account = Account(free := bodies(()), from_cuff(free, readings.sd))
        if np.sum((account.scale.predicted - free.values) ** 2) > _CONFLICT * (readings.sd**2 + 2):
            mend = "Check the reading, above all its mean, which may be left out."
            message = f"{disagreement(account, readings, names)} {mend}"
            findings.append(caution("cuff reading", message, about="signal"))
    else:
        own = checked.recording.select(anchors)
        moved = {name: means[name] + own[name].mean() - sample[name].mean() for name in anchors}
        if readings:
            account, findings = weigh_accounts(own, moved, bodies(anchors), bodies(()), readings, prior)
        else:
            account = alone(own, moved, bodies(anchors), prior)
    scale, drawn = account.scale, account.bodies
    if not scale.gain > 0:
        raise EstimationError("The cuff values give the pulse no size.")

    sensors, levels = [], {}
    # Signals that were swapped are scaled for the sites that they came from. Each window swaps them back.
    sources = [each.source for each in in_force(names, checked.sensors, 0.0).values()]
    for name, gain, fall in zip(
        sources, *np.median([drawn.gains, drawn.falls], axis=1).tolist(), strict=True
    ):
        gain = 1.0 if name in account.anchors else gain * float(rough[name].std() / sample[name].std())
        gain *= scale.gain
        levels[name] = scale.level - (account.level - means[name] if name in account.trusted else fall)
        sensors.append(Sensor(name, gain=1 / gain, offset=means[name] - levels[name] / gain))
        if name in account.anchors and name not in account.trusted:
            findings.append(zero_finding(name, means[name] - levels[name]))
    rescaled = tuple(name for name in names if name not in account.anchors)
    errors = np.column_stack([scale.level_errors, scale.gain_errors])
    if rescaled and account.anchors:  # the others' means and sizes only repeat what the anchors say
        errors = errors + drawn.allowance * normals(DRAWS, 2) / [1.0, 3 * drawn.aortic.mean()]
    elif not rescaled:
        errors[:, 0] -= prior.level(checked.recording.select(account.trusted))[1]
    source, notes = _described(account, names, readings)
    on_cuff = readings.scale or (ARTERIAL_SCALE if account.anchors else CUFF_SCALE)
    return Calibration(
        tuple(sensors),
        (*findings, *notes),
        {name: "model" if name in rescaled else "fused" for name in names},
        levels,
        source,
        on_cuff if account.reads_cuff else None,
        fall=scale.level - float(np.mean(list(levels.values()))),
        errors=errors,
        shapes=unsure.mean(axis=1)[:, ORDERS] - 1,
        rescaled=rescaled,
        replaces=bool(rescaled),
    )


def _described(account: Account, names: Sequence[str], readings: Readings) -> tuple[str, list[Finding]]:
    cuffs = f"the cuff at {', '.join(readings.cuffs)} (SD {readings.sd:.2g} mmHg)"
    anchors, notes = listed(account.anchors), []
    source = " and ".join(filter(None, [anchors, cuffs * account.reads_cuff]))
    if anchors and account.reads_cuff:
        notes.append(note("fused", f"{anchors}: taken to be in mmHg, and fused with {cuffs}."))
    if scaled := [name for name in names if name not in account.anchors]:
        said = f"{listed(scaled)}: calibrated to {source}, with the amplification between sites."
        notes.append(note("calibration", said))
    return f"signals fused with {cuffs}" if anchors and account.reads_cuff else source, notes


def usable_beats(recording: Recording, name: str, usable: Mask) -> Beats:
    return beats_of(np.where(usable, recording[name], np.nan), recording.fs, recording.periodic)


def _sample(recording: Recording, usable: Mask) -> Recording:
    """The start of the longest clean stretch."""
    start, stop = max(runs(usable), key=lambda run: run[1] - run[0])
    return recording.cut(start, min(stop, start + round(_SAMPLE_S * recording.fs)))


def _roughly_in_mmhg(sample: Recording, anchors: Collection[str]) -> Recording:
    """Any size would do for the others, but the prior expects that of a pulse in mmHg."""
    signals = {
        name: each if name in anchors else 90 + _USUAL_PULSE_MMHG * (each - each.mean()) / each.std()
        for name, each in sample.signals.items()
    }
    return replace(sample, signals=signals)
