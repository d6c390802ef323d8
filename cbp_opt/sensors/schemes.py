"""Calibrating signals to a cuff as devices do: by matching two of its values, whatever the site."""

from collections.abc import Collection

import numpy as np

from cbp_opt import sites
from cbp_opt.channels.sensor import Sensor
from cbp_opt.checks import Array, Mask
from cbp_opt.cuff_readings import CUFF_SCALE, MEAN_DIASTOLIC, SYSTOLIC_DIASTOLIC, Cuff, Readings
from cbp_opt.errors import EstimationError, InputError
from cbp_opt.findings import Finding, caution, note
from cbp_opt.pulse.beats import Beats
from cbp_opt.recording import Recording
from cbp_opt.sensors.calibration import Calibration, usable_beats
from cbp_opt.sensors.scale import DRAWS, normals

_PULSE_RATIO = 1.8  # amplification between the cuff and the site explains a good part, but no factor of two


def by_scheme(
    recording: Recording, usable: Mask, anchors: Collection[str], readings: Readings
) -> Calibration:
    """Each signal on two values of a reading, unless it is one of the `anchors` and has none."""
    assigned, findings = assign(recording.names, anchors, readings)
    sensors, means, by_rule = [], {}, dict[str, list[str]]()
    for name in recording.names:
        beats = usable_beats(recording, name, usable)
        means[name] = beats.mean_pressure
        if cuff := assigned.get(name):
            sensor, doubts = _matched(name, beats, cuff)
            sensors.append(sensor)
            findings += doubts
            means[name] = (means[name] - sensor.offset) / sensor.gain
            by_rule.setdefault(cuff.rule, []).append(name)
    rules = {name: cuff.rule for name, cuff in assigned.items()}
    said = "; ".join(f"cuff {rule} of {', '.join(names)}" for rule, names in by_rule.items())
    errors, scale = _errors(next(iter(assigned.values())), readings.sd), readings.scale or CUFF_SCALE
    return Calibration(
        tuple(sensors), tuple(findings), rules, means, said, scale, errors=errors, rescaled=tuple(rules)
    )


def assign(
    names: Collection[str], anchors: Collection[str], readings: Readings
) -> tuple[dict[str, Cuff], list[Finding]]:
    """The reading for each signal that is to be calibrated, and notes on the choices made.

    A signal takes the reading of its name or site. Failing that it takes the arm's, or the only one, unless
    that reading is another signal's own and this one is among the `anchors`, which are in mmHg already.
    """
    cuffs = list(readings.cuffs.values())
    assigned = {name: cuff for name in names if (cuff := readings.of_signal(name))}
    arm = [cuff for cuff in cuffs if sites.site_of(cuff.site) == "brachial"]
    shared = arm[0] if arm else cuffs[0] if len(cuffs) == 1 else None
    spare, notes = shared and shared not in assigned.values(), []
    for name in [name for name in names if name not in assigned]:
        if name in anchors and not spare:
            said = "has no cuff values, and was taken to be in mmHg"
        elif shared is None:
            raise InputError(f"Signal {name!r} is not in mmHg and has no cuff values. Add them to cuff.")
        else:
            assigned[name] = shared
            caveat = ", although systolic pressure differs between sites" * (
                shared.rule == SYSTOLIC_DIASTOLIC
            )
            said = f"was calibrated to the cuff at {shared.site!r}{caveat}"
        notes.append(note("calibration", f"Signal {name!r} {said}.", signal=name))
    if not assigned:
        raise InputError(
            f"The cuff values are for {', '.join(readings.cuffs)}, and the signals are {', '.join(names)}. "
            "Give the values of those signals, or of the brachial site."
        )
    return assigned, notes


def _matched(name: str, beats: Beats, cuff: Cuff) -> tuple[Sensor, list[Finding]]:
    """The sensor that puts the average of a signal's `beats` on its reading, and a caution if it misfits."""
    low, peak = beats.average(beats.diastolic), beats.average(beats.systolic)
    high, read = (
        (peak, cuff.systolic) if cuff.rule == SYSTOLIC_DIASTOLIC else (beats.mean_pressure, cuff.mean)
    )
    if not high > low:
        raise EstimationError(
            f"Signal {name!r} has no whole beat to calibrate to the cuff. Give a longer recording, "
            "or periodic=True (--periodic) for exactly one beat."
        )
    gain = (high - low) / (read - cuff.diastolic)
    sensor, pulse = Sensor(name, gain=gain, offset=low - gain * cuff.diastolic), (peak - low) / gain
    if not abs(np.log(pulse / (cuff.systolic - cuff.diastolic))) > np.log(_PULSE_RATIO):
        return sensor, []
    message = (
        f"Calibrated to the cuff's mean and diastolic pressure, {name!r} has a systolic pressure of "
        f"{cuff.diastolic + pulse:.0f} mmHg, and the cuff gave {cuff.systolic:.0f}. Check the cuff's mean, "
        "or leave it out to calibrate by systolic and diastolic pressure."
    )
    return sensor, [caution("cuff reading", message, signal=name, about="signal")]


def _errors(cuff: Cuff, sd: float) -> Array:
    """Draws of the error that a cuff's own leaves in the mean (mmHg) and in the pulse (as a share)."""
    upper, lower = sd * normals(DRAWS, 2).T
    if cuff.rule == MEAN_DIASTOLIC:
        return np.column_stack([upper, (upper - lower) / (cuff.mean - cuff.diastolic)])
    return np.column_stack([0.4 * upper + 0.6 * lower, (upper - lower) / (cuff.systolic - cuff.diastolic)])
