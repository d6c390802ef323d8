"""Which signals a method gets, and whether it can work with them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from cbp_opt import checks, sites
from cbp_opt.errors import InputError
from cbp_opt.findings import Finding, caution, note
from cbp_opt.methods.method import Method
from cbp_opt.pipeline.quality import LONGEST_SINGLE_BEAT_S
from cbp_opt.pulse.beats import beats_of
from cbp_opt.recording import Recording, arterial_rate
from cbp_opt.sensors.kinds import listed, pressures, unused_kinds, with_kinds

_FEWEST_SAMPLES = 4
# An arm and a leg come first, as their channels differ most.
_PREFERRED_SITES = ("radial", "femoral", "brachial", "ankle", "finger", "carotid")


def choose_signals(
    recording: Recording, method: Method, signals: Any, sensors: Any = None
) -> tuple[Recording, list[Finding]]:
    """The method's inputs with the kinds of their sensors, and findings on what was left out."""
    arterial_rate(recording.fs)
    needs = method.needs
    findings: list[Finding] = []
    given = (*recording.names, *(signals.values() if isinstance(signals, Mapping) else ()))
    recording = with_kinds(recording, sensors, given)
    if signals is not None:
        recording = with_kinds(_asked_for(recording, signals), sensors, given)
        names = list(recording.names)
        if needs.blind:  # known channels may hold any sensor
            names, findings = pressures(recording, names)
        if needs.signals and (bare := [name for name in names if name not in needs.signals]):
            raise InputError(f"channels has none for {listed(bare)}. Add one, or leave that out of signals.")
        for name in names:
            if needs.sites and sites.site_of(name) not in needs.sites:
                raise _no_model(name, method)
    elif needs.signals:
        names = [checks.choice("signal in channels:", name, recording.names) for name in needs.signals]
    else:
        names = _by_default(recording, method, findings)
    if needs.choose is not None:
        names = list(needs.choose(recording.select(names)))
    _require_count(names, recording, method)
    findings += unused_kinds(sensors, given)
    return (recording if tuple(names) == recording.names else recording.select(names)), findings


def _asked_for(recording: Recording, signals: Any) -> Recording:
    if isinstance(signals, str):
        signals = [signals] if signals in recording else [name.strip() for name in signals.split(",")]
    if not isinstance(signals, Iterable) or not (names := list(signals)):
        raise InputError(f"signals must name the inputs, such as ['radial', 'femoral'], not be {signals!r}.")
    for name in names:
        checks.choice("signal", name, recording.names)
    if not isinstance(signals, Mapping):
        return recording if tuple(names) == recording.names else recording.select(names)
    if len(set(map(str, signals.values()))) < len(names):
        raise InputError(
            f"signals gives two signals one name: {dict(signals)}. Try 'left radial', 'right radial'."
        )
    raw = tuple(new for old, new in signals.items() if old in recording.uncalibrated)
    kinds = {new: recording.sensors[old] for old, new in signals.items() if old in recording.sensors}
    renamed = {new: recording[old] for old, new in signals.items()}
    return replace(recording, signals=renamed, uncalibrated=raw, sensors=kinds)


def _no_model(name: str, method: Method) -> InputError:
    site, covered = sites.site_of(name), ", ".join(method.needs.sites)
    if site is not None:
        return InputError(
            f"Method {method.name!r} has no model of the {site} site. Give a signal from one of: {covered}; "
            "or choose another method."
        )
    return InputError(
        f"Method {method.name!r} needs to know where {name!r} was measured, and the name gives no site. "
        f"Say so with signals={{{name!r}: 'radial'}} (--signals {name}=radial). Its sites are: {covered}."
    )


def _by_default(recording: Recording, method: Method, findings: list[Finding]) -> list[str]:
    def narrow(names: list[str], kept: list[str], why: str) -> list[str]:
        if dropped := [name for name in names if name not in kept]:
            message = f"Left out {listed(dropped)}: {why}. Choose the inputs with signals= (--signals)."
            findings.append(note("unused signal", message, signal=dropped[0]))
        return kept

    peripheral = [name for name in recording.names if not sites.is_reference(name)]
    if not peripheral:
        raise InputError(
            f"The recording holds only {listed(recording.names)}, named as aortic or central, and a "
            "reference is no input by default. Add a peripheral signal, or ask for it with signals= "
            "(--signals)."
        )
    names = narrow(list(recording.names), peripheral, "a reference is not an input")
    names = narrow(names, [name for name in names if sites.site_of(name)] or names, "no known site")
    names, others = pressures(recording, names)
    findings += others
    if method.needs.sites:
        modelled = [name for name in names if sites.site_of(name) in method.needs.sites]
        if not modelled:
            raise _no_model(names[0], method)
        names = narrow(names, modelled, f"{method.name} has no model of that site")
    if method.needs.max_signals and not method.needs.choose and sites.site_of(names[0]):
        best = _best(names, method.needs.sites or _PREFERRED_SITES)[: method.needs.max_signals]
        names = narrow(names, [name for name in names if name in best], f"{method.name} takes {len(best)}")
    return names


def _best(names: list[str], ranking: tuple[str, ...]) -> list[str]:
    """`names` by the rank of their site; a second signal from one site comes after every first."""
    found = [sites.site_of(name) for name in names]
    keys = [
        (site in found[:index], ranking.index(site) if site in ranking else len(ranking), index)
        for index, site in enumerate(found)
    ]
    return [names[key[2]] for key in sorted(keys)]


def _require_count(names: list[str], recording: Recording, method: Method) -> None:
    if method.needs.max_signals is not None and len(names) > method.needs.max_signals:
        raise InputError(
            f"Too many signals: method {method.name!r} takes at most {method.needs.max_signals} and got "
            f"{listed(names)}. Choose with signals= (--signals)."
        )
    if len(names) < method.needs.min_signals:
        others = [
            name for name in recording.names if name not in names and recording.sensors.get(name) != sites.PPG
        ]
        unused = f" To use {listed(others)} too, list every input in signals= (--signals)." if others else ""
        known = "give known channels=, " if "channels" in method.options else ""
        raise InputError(
            f"Too few signals: method {method.name!r} needs at least {method.needs.min_signals} signals "
            f"and got only {listed(names)}. Add one from another site, {known}or use the default method, "
            f"which takes one.{unused}"
        )


def require_information(recording: Recording, *, blind: bool) -> None:
    """Refuse signals that are empty, flat or, where channels must be identified, copies of each other."""
    if len(recording) < _FEWEST_SAMPLES:
        raise InputError(
            f"The recording is too short: {len(recording)} samples. Give at least one whole beat."
        )
    for name, signal in recording.signals.items():
        low, high = np.fmin.reduce(signal), np.fmax.reduce(signal)
        if np.isnan(low):
            raise InputError(f"Every sample of {name!r} is missing. Leave it out with signals= (--signals).")
        if high - low <= 1e-12 * abs(high):
            raise InputError(
                f"Signal {name!r} is flat: every sample is {high:g}. "
                "Check the sensor, or leave it out with signals= (--signals)."
            )
    if blind:
        for first, second in combinations(recording.names, 2):
            if _same_shape(recording, first, second):
                raise InputError(
                    f"Signals {first!r} and {second!r} are identical, gain and offset apart, so comparing "
                    "them says nothing about the arteries. Give signals from different sites."
                )


def _same_shape(recording: Recording, first: str, second: str) -> bool:
    step = max(1, len(recording) // 100_000)
    pair = np.array([recording[first][::step], recording[second][::step]])
    if np.isnan(pair).any():
        pair = pair[:, np.isfinite(pair).all(axis=0)]
    if pair.shape[1] < _FEWEST_SAMPLES:
        return False
    pair -= pair.mean(axis=1, keepdims=True)
    gram = pair @ pair.T
    return bool(gram[0, 1] ** 2 > (1 - 1e-10) * gram[0, 0] * gram[1, 1])


def unmarked_beat(recording: Recording, *, refuse: bool) -> list[Finding]:
    """A caution if a recording not marked periodic holds one beat of each signal, and ends where it began."""
    if recording.periodic or recording.duration > LONGEST_SINGLE_BEAT_S:
        return []
    for signal in recording.signals.values():
        if (
            not abs(signal[-1] - signal[0]) < 0.25 * np.ptp(signal)
            or len(beats_of(signal, recording.fs, True)) != 1
        ):
            return []
    message = (
        f"The recording ({recording.duration:.2f} s) seems to hold exactly one beat. If so, say that it "
        "repeats: periodic=True on the Recording (--periodic)."
    )
    if refuse:
        raise InputError(f"{message} Otherwise it is too short: give several beats.")
    return [caution("one beat", message, about="signal")]


def seam(recording: Recording) -> list[Finding]:
    """A caution if a recording marked periodic does not end where it began."""
    if not recording.periodic:
        return []
    for name, signal in recording.signals.items():
        jump = abs(signal[0] - signal[-1])
        if jump > max(2 * np.fmax.reduce(np.abs(np.diff(signal))), 0.15 * np.ptp(signal)):
            message = (
                f"The recording is marked periodic, but {name!r} jumps by {jump:.3g} from its last sample "
                "to its first. Cut it to whole beats, or drop periodic=True (--periodic)."
            )
            return [caution("not periodic", message, signal=name, size=jump, about="signal")]
    return []
