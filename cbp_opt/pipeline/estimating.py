"""`estimate`: the checks on its options, its course, and the record of how it was called."""

import hashlib
import inspect
import os
import platform
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cbp_opt import checks, sites
from cbp_opt.cuff_readings import CUFF_ONLY, CUFF_SD_MMHG, Readings, checked_sd
from cbp_opt.errors import InputError
from cbp_opt.findings import note, warn
from cbp_opt.io.reading import Reading
from cbp_opt.methods.configuring import configure
from cbp_opt.methods.method import Method, check
from cbp_opt.methods.table import DEFAULT_METHOD
from cbp_opt.pipeline import inputs, quality
from cbp_opt.pipeline.running import Progress, run
from cbp_opt.pipeline.window import track_sensors
from cbp_opt.recording import Recording
from cbp_opt.result import Estimate
from cbp_opt.sensors.kinds import checked_kinds, looks_like_mmhg
from cbp_opt.sensors.screening import assess
from cbp_opt.steps import Deconvolver, Identifier, optional
from cbp_opt.study.reading import with_cuff

_SHORTEST_WINDOW_S = 2.0
# Only those that are always loaded, so that the record does not depend on what ran before.
_LIBRARIES = ("cbp_opt", "numpy", "scipy")


def estimate(
    recording: Recording | Reading,
    method: str | Method | Deconvolver | Callable[..., Any] = DEFAULT_METHOD,
    *,
    identifier: str | Identifier | None = None,
    signals: str | Iterable[str] | Mapping[str, str] | None = None,
    sensors: Mapping[str, str] | None = None,
    screen: bool = True,
    cuff: Mapping[str, Any] | None = None,
    cuff_sd: float = CUFF_SD_MMHG,
    calibration: str | None = None,
    cuff_scale: str | None = None,
    peripheral_mean: bool = False,
    window: float | None = 60.0,
    progress: Progress | None = None,
    **options: Any,
) -> Estimate:
    """The central pressure waveform behind the peripheral signals of `recording`.

    Args:
        recording: The peripheral signals, in mmHg unless `cuff` is given; or what `gate` returned.
        method: A name from `cbp_opt.methods.available_methods()`; or your own `Deconvolver`, or function
            from a `Recording` to one value per sample.
        identifier: The first step, by name or as an object, in place of the method's own.
        signals: The names of the inputs, or a mapping from name to site. By default, the signals at known
            sites that the method can use or, if none is at a known site, all but a reference.
        sensors: By signal or site, its kind of sensor: "line", "tonometer", "cuff", "finger-cuff" or "ppg".
            By default it is read from the signal's name and unit, where they say.
        screen: Whether to leave out artefacts and correct sensor faults in signals at known sites. Gaps are
            always left out.
        cuff: Per site, (systolic, mean, diastolic) or (systolic, diastolic) in mmHg. It calibrates signals in
            other units, and is fused with those in mmHg.
        cuff_sd: The standard deviation of the error of each cuff value, in mmHg.
        calibration: "model", the default, allows for the amplification between the cuff and each signal;
            "cuff-only" does too, and takes no signal to be in mmHg. As devices do, "mean-diastolic",
            "systolic-diastolic", "form-factor-33" and "form-factor-40" put each signal on two values.
        cuff_scale: "cuff" takes the reading as it is; "arterial" takes off a cuff's bias against a catheter.
        peripheral_mean: Keep the signals' (highest) mean as the aortic one, as devices do.
        window: Seconds after which the channels are identified again; None for once per usable stretch. The
            atlas keeps its channels for up to 15 minutes while the mean beat stays the same.
        progress: Called with (windows done, windows in all), if there are several.
        options: The method's own, such as `constraints`, `bounds`, `channels`, `order` and `model`.

    Returns:
        The waveform, sample for sample, with its figures, uncertainty and findings.

    Raises:
        InputError: The call or the signals are wrong.
        EstimationError: There is no usable pulse, or the method found no trustworthy result.

    Example:
        >>> from cbp_opt import estimate
        >>> from cbp_opt.simulation import simulate
        >>> recording = simulate(duration=10).recording
        >>> result = estimate(recording)
        >>> result.diastolic < result.mean < result.systolic < float(recording["radial"].max())
        True
    """
    reading = None
    if isinstance(recording, Reading):
        reading, recording = with_cuff(recording, {"cuff": cuff}), recording.recording
    if not isinstance(recording, Recording):
        raise InputError(
            f"estimate takes a Recording, not a {type(recording).__name__}. Make one with "
            "cbp_opt.Recording({'radial': samples}, fs=125.0), or with cbp_opt.read(path)."
        )
    general = {
        "screen": screen,
        "cuff": cuff,
        "calibration": calibration,
        "window": window,
        "sensors": sensors,
    }
    general |= {"cuff_sd": cuff_sd, "cuff_scale": cuff_scale, "peripheral_mean": peripheral_mean}
    chosen = check_options(method, identifier=identifier, progress=progress, **general, **options)
    needs = chosen.needs
    used, findings = inputs.choose_signals(recording, chosen, signals, sensors)
    inputs.require_information(used, blind=needs.blind)
    arterial, strict = any(map(sites.site_of, used.names)), needs.blind and screen
    if needs.blind and not chosen.name.startswith(source := chosen.given.get("identifier", "")):
        findings.append(note("identifier", f"The channels were supplied by the identifier {source!r}."))
    findings += inputs.unmarked_beat(used, refuse=strict) if needs.blind or arterial else []
    findings += inputs.seam(used)
    check(chosen, used)

    readings = Readings.of(cuff, cuff_sd, calibration, cuff_scale, (*recording.names, *used.names))
    if readings and calibration is None and reading is not None and reading.sequential:
        # A probe that is moved from site to site keeps no zero.
        readings = replace(readings, scheme=CUFF_ONLY)
    tracker = track_sensors(used, needs, cuff=readings, peripheral_mean=peripheral_mean, correct=screen)
    verdict = assess(used, tracker.calibrator.uncalibrated, chosen.fixed_channels, screen=screen)
    if not verdict.usable.any():
        raise quality.nothing_usable(verdict.excluded, used.fs)

    result = tracker.reported(quality.with_rhythm(run(chosen, tracker, used, verdict, window, progress)))
    if needs.blind or (screen and (readings or all(map(looks_like_mmhg, used.signals.values())))):
        quality.require_possible(result)
    findings += [*verdict.findings, *(quality.beatless(result, refuse=strict) if arterial else [])]
    findings += [*quality.losses(result), *quality.with_times(tracker.findings, result), *result.findings]
    result = replace(
        quality.with_findings(result, findings),
        method=chosen.name,
        settings=_plain({**chosen.options, **general}) | dict(result.settings),
        provenance=provenance(used),
    )
    warn(result.findings)
    return result if reading is None else reading.annotate(result)


GENERAL_OPTIONS = tuple(
    p.name for p in inspect.signature(estimate).parameters.values() if p.kind is p.KEYWORD_ONLY
)


def check_options(method: object = DEFAULT_METHOD, **options: Any) -> Method:
    """The method as `estimate(recording, method, **options)` would run it. Raises what needs no recording."""
    general = {name: options.pop(name) for name in GENERAL_OPTIONS if name in options}
    cuff, calibration, progress = (general.get(name) for name in ("cuff", "calibration", "progress"))
    checks.flag("screen", general.get("screen", True))
    checked_sd(general.get("cuff_sd", 0))
    checked_kinds(general.get("sensors"))
    optional(checks.number, "window (in seconds)", general.get("window"), at_least=_SHORTEST_WINDOW_S)
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of (done, total), not {progress!r}.")
    if cuff is not None:  # a manifest may bring the readings later
        names = tuple(cuff) if isinstance(cuff, Mapping) else ()
        cuff = Readings.of(cuff, 0, calibration, general.get("cuff_scale"), names).values
    chosen = configure(method, general.get("identifier"), options, GENERAL_OPTIONS, cuff)
    if checks.flag("peripheral_mean", general.get("peripheral_mean", False)) and not (
        chosen.deconvolver and chosen.needs.blind
    ):
        raise InputError(
            "peripheral_mean replaces the level that an identifier finds, and none runs here. Drop it."
        )
    if chosen.needs.raw_cuffs and calibration is not None:
        raise InputError(f"Method {chosen.name!r} has its own calibration. Leave calibration out.")
    return chosen


def _plain(value: Any) -> Any:
    """An option as a value that can be stored. An object, such as a trained model, is given by its type."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    # A channel or a part of a problem says what it is in a few words.
    ours = type(value).__module__.startswith(("cbp_opt.channels", "cbp_opt.problems"))
    described = ours and len(repr(value)) < 200 and " at 0x" not in repr(value)
    return repr(value) if described else type(value).__name__


def provenance(recording: Recording) -> dict[str, str]:
    """Versions, and a hash of the signals that were used, before any calibration."""
    digest = hashlib.sha256(repr((recording.names, recording.fs, recording.periodic)).encode())
    for signal in recording.signals.values():
        digest.update(np.ascontiguousarray(signal, dtype="<f8").data)
    versions = {name: str(sys.modules[name].__version__) for name in _LIBRARIES}
    return versions | {"python": platform.python_version(), "input_sha256": digest.hexdigest()}
