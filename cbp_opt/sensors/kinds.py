"""Which kind of sensor gave each signal, and which signals are no pressure at all."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cbp_opt import checks, sites
from cbp_opt.channels.sensor import Sensor
from cbp_opt.checks import Array
from cbp_opt.cuff_readings import Readings
from cbp_opt.errors import InputError
from cbp_opt.findings import Finding, caution, note
from cbp_opt.recording import Recording

_JUDGED_SAMPLES = 200_000
_LEVEL_MMHG, _SWING_MMHG = (25.0, 220.0), (5.0, 150.0)
_BEAT_S = 2.0  # which holds at least one
_CUFF_SWING_MMHG = (0.1, 5.0)  # of the air in a cuff, from peak to trough
_CUFF_SWING_SHARE = 0.25  # of the reading's pulse pressure, at most
_SLACK_MMHG = 10.0  # of a reading against the pressure in the artery
_NO_PRESSURE = {
    sites.PPG: "a photoplethysmogram, which follows the volume of small vessels and is no pressure",
    sites.OTHER_QUANTITY: "no arterial pressure, by its name or its unit",
}


def listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))


def checked_kinds(sensors: object) -> dict[str, str]:
    """The `sensors` option."""
    if sensors is None:
        return {}
    if not isinstance(sensors, Mapping) or not all(isinstance(key, str) for key in sensors):
        raise InputError(
            f"sensors must map signals to kinds, as in sensors={{'brachial': 'cuff'}}, not be {sensors!r}."
        )
    return {key: checks.choice("kind of sensor", kind, sites.SENSORS) for key, kind in sensors.items()}


def with_kinds(recording: Recording, sensors: object, others: Sequence[str] = ()) -> Recording:
    """`recording` with each kind that is known: from the option, or else the file, or else the name.

    A key of `sensors` is a signal's name, its site, or one of the names `others` that are not in use.
    """
    stated, kinds = checked_kinds(sensors), {}
    for key in stated:
        if key not in (*recording.names, *others) and not sites.site_of(key):
            raise checks.unknown_name("signal or site in sensors:", key, [*recording.names, *sites.SITES])
    at_sites = {sites.site_of(key): kind for key, kind in stated.items() if key not in recording}
    for name in recording.names:
        site = sites.site_of(name)
        by_site = site and at_sites.get(site)
        if kind := stated.get(name) or by_site or recording.sensors.get(name) or sites.sensor_of(name):
            kinds[name] = kind
    return recording if kinds == dict(recording.sensors) else replace(recording, sensors=kinds)


def unused_kinds(sensors: object, names: Sequence[str]) -> list[Finding]:
    """A note for each kind stated for a site without a signal. One option may serve a study's many files."""
    present = {*names, *map(sites.site_of, names)}
    said = "The sensor {}={} was not used, since no signal is from that site. The signals are: {}."
    return [
        note("unused sensor", said.format(key, kind, ", ".join(dict.fromkeys(names))))
        for key, kind in checked_kinds(sensors).items()
        if key not in present and sites.site_of(key) not in present - {None}
    ]


def pressures(recording: Recording, names: Sequence[str]) -> tuple[list[str], list[Finding]]:
    """Those of `names` that are pressures, and a caution for each of the others."""
    others = {
        name: _NO_PRESSURE[kind]
        for name in names
        if (kind := recording.sensors.get(name)) == sites.PPG
        or (kind == sites.OTHER_QUANTITY and sites.site_of(name))
    }
    mend = "If it is a pressure after all, state its sensor: sensors={{{0!r}: 'line'}} (--sensor {0}=line)."
    if len(others) == len(names):
        name = names[0]
        raise InputError(
            f"Signal {name!r} is {others[name]}. No cuff can make it one: give the signal of a line, a "
            f"tonometer or a cuff. {mend.format(name)}"
        )
    return [name for name in names if name not in others], [
        caution(
            "no pressure",
            f"Signal {name!r} was left out: it is {what}. {mend.format(name)}",
            signal=name,
            corrected=True,
            about="signal",
        )
        for name, what in others.items()
    ]


def looks_like_mmhg(samples: Array) -> bool:
    """Whether the values could be those of an arterial pressure."""
    some = samples[:: 1 + len(samples) // _JUDGED_SAMPLES]
    if not len(some := some[np.isfinite(some)]):
        return True
    low, level, high = np.percentile(some, [15, 50, 85])
    return bool(_LEVEL_MMHG[0] <= level <= _LEVEL_MMHG[1] and _SWING_MMHG[0] <= high - low <= _SWING_MMHG[1])


def inflation(recording: Recording, name: str, readings: Readings) -> float | None:
    """The pressure of the cuff, if the signal is that of its air: a slight pulse on an arterial level.

    A failing line has that too. So the site must be one for a cuff, or a reading must lie above the level.
    """
    size = max(1, min(len(recording), round(_BEAT_S * recording.fs)))
    blocks = recording[name][: len(recording) // size * size].reshape(-1, size)
    blocks = blocks[:: 1 + blocks.size // _JUDGED_SAMPLES]
    if not sites.site_of(name) or not len(blocks := blocks[np.isfinite(blocks).all(axis=1)]):
        return None
    level, swing = float(np.median(blocks.mean(axis=1))), np.median(np.ptp(blocks, axis=1))
    largest = _CUFF_SWING_MMHG[1] * (sites.site_of(name) in sites.CUFF_SITES or name in recording.sensors)
    if (cuff := readings.nearest(name)) is not None and level <= cuff.diastolic + _SLACK_MMHG:
        largest = np.fmax(_CUFF_SWING_MMHG[1], _CUFF_SWING_SHARE * (cuff.systolic - cuff.diastolic))
    return level if level >= _LEVEL_MMHG[0] and _CUFF_SWING_MMHG[0] <= swing <= largest else None


def of_raw_cuff(name: str, level: float, readings: Readings, *, stated: bool) -> list[Finding]:
    """What to say of a cuff that is held at `level` mmHg. One above systolic pressure is refused."""
    findings, cuff = [], readings.nearest(name)
    if not stated:
        message = (
            f"Signal {name!r} was taken for the air in a cuff, as it has a slight pulse on {level:.0f} mmHg. "
            f"If it is a line's, state that (--sensor {name}=line)."
        )
        findings.append(note("cuff recognised", message, signal=name))
    if cuff is not None and level >= cuff.systolic:
        raise InputError(
            f"The cuff of {name!r} is held at {level:.0f} mmHg, above the systolic pressure of "
            f"{cuff.systolic:.0f}. It then shuts the artery, and there is no model of that. Record with the "
            "cuff below diastolic pressure."
        )
    if cuff is not None and level > cuff.diastolic + _SLACK_MMHG:
        message = (
            f"The cuff of {name!r} is held at {level:.0f} mmHg, above the diastolic pressure of "
            f"{cuff.diastolic:.0f}, so the artery collapses in each beat and the pulse is distorted. Record "
            "with the cuff below diastolic pressure."
        )
        findings.append(caution("cuff inflation", message, signal=name, size=level, about="signal"))
    return findings


def wall_finding(sensor: Sensor, *, guessed: bool) -> Finding:
    name, said = sensor.signal, "The wall under the cuff was estimated from the pulse, and undone."
    if sensor.kind != sites.CUFF:
        message = (
            f"Signal {name!r} lies about zero and has the shape of a high-passed pulse. Such a filter was "
            "estimated and partly undone, but slow waves are lost. If the signal has only lost its mean, add "
            "a constant to it."
        )
        return caution("high-pass", message, signal=name, about="signal")
    if not guessed:
        return note("wall", f"Signal {name!r} is a cuff's. {said}", signal=name, corrected=True)
    message = (
        f"Signal {name!r} has the shape of a cuff's pulse, and was taken for one. {said} State its sensor "
        f"(--sensor {name}=cuff or {name}=tonometer)."
    )
    return caution("wall", message, signal=name, corrected=True, about="signal")


def without_scale(recording: Recording, names: Sequence[str]) -> list[Finding]:
    """Cautions for signals that nothing calibrates. A cuff's signal is then refused."""
    mend = "Give a reading: cuff={'brachial': (120, 93, 80)} (--cuff 120/93/80)."
    for name in (name for name in names if recording.sensors.get(name) == sites.CUFF):
        raise InputError(
            f"Signal {name!r} is taken for a cuff's, which has no scale of its own. {mend} If it is a "
            f"line's, state that: sensors={{{name!r}: 'line'}} (--sensor {name}=line)."
        )
    why = {name: "is not in mmHg by its file" for name in recording.uncalibrated if sites.site_of(name)}
    why |= {name: "is a tonometer's" for name, kind in recording.sensors.items() if kind == sites.TONOMETER}
    said = "so it has no scale of its own, and the result is on whatever scale it was given."
    return [
        caution("no scale", f"Signal {name!r} {why[name]}, {said} {mend}", signal=name, about="signal")
        for name in names
        if name in why
    ]
