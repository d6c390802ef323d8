"""Running an observer on a recording: which form of the channels it gets, and when to doubt it."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np

from cbp_opt.channels import FIR, Channel, Series, TubeLoad
from cbp_opt.channels.low_order import low_order_fit
from cbp_opt.errors import EstimateWarning, InputError
from cbp_opt.findings import Finding, caution, note
from cbp_opt.identification.known import fit_warnings
from cbp_opt.likelihood.cross_spectra import Spectra, measure_spectra
from cbp_opt.observers import DesignError, Observer
from cbp_opt.observers.model import model_of
from cbp_opt.observers.signal_model import judged, require_estimable
from cbp_opt.observers.signals import signal_rows
from cbp_opt.recording import Recording
from cbp_opt.result import Estimate
from cbp_opt.steps import Identification

Channels = Mapping[str, Channel]
Design = Callable[[Channels, Mapping[str, float]], Observer]

# Shares of the pulse's RMS beyond which a result deserves doubt.
_POOR_FIT = 0.15
_NOISY = 0.4
_DISAGREEING = 0.3
_LARGEST_PULSE_RATIO = 1.1
_LONG = 40  # states
_BRIEF_START_S = 3.0  # the settling time of arterial channels is shorter


def observe(
    recording: Recording, identification: Identification, design: Design, *, low_order: bool = True
) -> Estimate:
    """`design(channels, noise)` run on the recording. `low_order` says that it needs invertible channels."""
    models = identification.channels
    if identification.blind:
        fitted = low_order and any(map(_has_taps, models.values()))
        return _run(recording, models, design, blind=True, fitted=fitted)
    if not (low_order and _suit_low_order_fits(recording, models)):
        return _run(recording, models, design, blind=False, fitted=False)
    with suppress(DesignError):
        exact = _run(recording, models, design, blind=False, fitted=False)
        if exact.details["noise_rms"] < _POOR_FIT * exact.pressure.std():
            return exact
    return _run(recording, models, design, blind=False, fitted=True)


def _has_taps(channel: Channel) -> bool:
    """Taps that were identified blindly hold only in the pulse's band, and their inverse nowhere else."""
    if isinstance(channel, Series):
        return any(map(_has_taps, channel.parts))
    return isinstance(channel, FIR) and len(channel.taps) > 1


def _suit_low_order_fits(recording: Recording, channels: Channels) -> bool:
    """Whether these are long, non-minimum-phase channels that low-order fits describe where it matters.

    A measured or simulated response is often like this: it ends in a stop band that no inverse survives.
    """
    fs = recording.fs
    long = [c for c in channels.values() if sum(stage.order for stage in c.sample(fs).stages) > _LONG]
    if all(isinstance(c, TubeLoad) or c.is_minimum_phase(fs) for c in long):
        return False
    try:
        fits = [low_order_fit(channel, fs) for channel in channels.values()]
    except InputError:
        return False
    spectra = _spectra(channels, recording)
    pulse = spectra.total() - len(channels)
    within_band = pulse[spectra.frequencies <= fits[0].band].sum() > 0.98 * pulse.sum()
    return bool(within_band) and all(fit.error < _POOR_FIT for fit in fits)


def _run(recording: Recording, models: Channels, design: Design, *, blind: bool, fitted: bool) -> Estimate:
    fits = {name: low_order_fit(channel, recording.fs) for name, channel in models.items() if fitted}
    models = {name: fit.channel for name, fit in fits.items()} or models
    spectra = _spectra(models, recording)
    observer = design(models, dict(zip(models, _tempered_noise(spectra), strict=True)))
    with warnings.catch_warnings(action="ignore", category=EstimateWarning):  # noise is judged below
        (pressure,) = observer.run(recording, edges="guess").inputs
    findings = [] if blind else _slow_start(observer, recording)

    noise = dict(zip(models, np.sqrt(spectra.noise).tolist(), strict=True))
    noise_rms = float(np.linalg.norm([noise[name] * gain for name, gain in observer.noise_gains.items()]))
    details = {
        **{key: dict(v) if isinstance(v, Mapping) else v for key, v in observer.settings.items()},
        "noise": noise,
        "noise_rms": noise_rms,
        "noise_gains": observer.noise_gains,
        "latency": observer.latency,
        "certified_sigma": observer.certificate.sigma,
    }
    errors = {name: fit.error for name, fit in fits.items()}
    findings += _cautions(errors, noise_rms, float(pressure.std()))
    if blind:
        findings += _disagreement(spectra)
        if pressure.std() > _LARGEST_PULSE_RATIO * max(recording[name].std() for name in models):
            message = "The central pulse came out larger than every peripheral one. Use method='wiener'."
            findings.append(caution("large pulse", message))
    elif fit_warnings(recording, models, pressure):
        # Spectra of short segments make resonant channels seem to disagree, so the residual decides.
        findings += _disagreement(spectra)
    if errors:
        details["low_order_errors"] = errors
        listed = ", ".join(f"{name} {error:.1%}" for name, error in errors.items())
        message = f"The channels were replaced by low-order minimum-phase fits, with errors of: {listed}."
        findings.append(note("low-order fits", message))
    return Estimate(
        pressure=pressure,
        fs=recording.fs,
        signals=tuple(observer.signals),
        channels={name: models[name] for name in observer.signals},
        observer=observer,
        solver=observer.settings.get("solver"),
        findings=tuple(findings),
        details=details,
    )


def _tempered_noise(spectra: Spectra) -> list[float]:
    """Each signal's noise plus their average, since a quiet signal is no better than its channel."""
    passed = np.mean(np.abs(spectra.gains) ** 2, axis=1)
    return np.sqrt(spectra.noise + passed * np.mean(spectra.noise / passed)).tolist()


def _spectra(channels: Channels, recording: Recording) -> Spectra:
    model = model_of(channels, recording.fs, None)
    require_estimable(model)
    samples = signal_rows(model.plant, recording.fs, recording)
    _, noise = judged(model, samples, recording.periodic)
    return measure_spectra(list(model.sampled.values()), samples, recording.periodic, noise)


def _slow_start(observer: Observer, recording: Recording) -> list[Finding]:
    if recording.periodic or not len(observer.error_dynamics) or observer.settling_time < _BRIEF_START_S:
        return []
    message = "The channels forget their start slowly, and the signals may not settle it. Expect an offset."
    start, seconds = recording.start_time, min(observer.settling_time, len(recording) / recording.fs)
    return [caution("slow start", message, start=start, stop=start + seconds)]


def _cautions(fit_errors: Mapping[str, float], noise_rms: float, pulse_rms: float) -> list[Finding]:
    findings = [
        caution(
            "poor low-order fit",
            f"The minimum-phase fit of channel {name!r} is off by {error:.0%}. Use method='wiener'.",
            signal=name,
            size=error,
        )
        for name, error in fit_errors.items()
        if error > _POOR_FIT
    ]
    if noise_rms > _NOISY * pulse_rms:
        message = (
            f"Noise makes up about {noise_rms:.3g} of the estimate's {pulse_rms:.3g} RMS. "
            "Use method='wiener' or 'kalman-smoother', which smooth it."
        )
        findings.append(caution("noisy estimate", message, size=noise_rms))
    return findings


def _disagreement(spectra: Spectra) -> list[Finding]:
    if (share := spectra.unexplained_share()) <= _DISAGREEING:
        return []
    message = (
        f"No single input explains {share:.0%} of the signals' RMS through these channels. "
        "Check that each channel belongs to its signal, and that the signals share one clock."
    )
    return [caution("signals disagree", message, size=share)]
