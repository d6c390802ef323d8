"""Blind FIR identification that needs no reference to choose its order."""

from collections.abc import Mapping
from dataclasses import dataclass

from cbp_opt.channels import FIR, Channel
from cbp_opt.errors import InputError
from cbp_opt.findings import Finding, Reported, caution, note
from cbp_opt.identification.fir import cross_relation
from cbp_opt.identification.fir.order import (
    determined_order,
    least_determined_order,
    sufficient_order,
    without_offsets,
)
from cbp_opt.identification.fir.prior import PRIOR_RATE_HZ, TUNED, FirTuning, candidate_priors
from cbp_opt.identification.fir.regularised import bands, fit_under_prior, shares_outside_bands
from cbp_opt.identification.fir.start import Start, choose_start
from cbp_opt.problems.least_squares import least_squares_input
from cbp_opt.recording import Recording
from cbp_opt.sensors.screening.verdict import screen_signals
from cbp_opt.sites import site_of

# Widely varied simulated subjects stay below 0.27; signals from two people lie near 0.5.
_POOR_MISFIT = 0.3
_MOSTLY_PULSE = 0.3  # white noise this strong is at an SNR of under 4 dB
_MOSTLY_DRIFT = 0.8
_MEAN_PRESSURE_MMHG = (20.0, 300.0)
_FEWEST_PRIOR_TAPS = 4
_OPEN_TAPS = 0.15
_SHORTEST_S = 0.5


@dataclass(frozen=True)
class Identified(Reported):
    """Channels of `order` taps at `fs` hertz; `exact` if the signals determined them without a prior."""

    channels: Mapping[str, Channel]
    order: int
    fs: float
    exact: bool = False
    findings: tuple[Finding, ...] = ()
    start: Start | None = None  # the chosen prior, if one was used


def identify_fir(recording: Recording, order: int | None = None, tuning: FirTuning = TUNED) -> Identified:
    """The fit under the prior for pressures that leave their channels open, and else the eigenvector."""
    cross_relation.require_several(recording)
    if order is not None:
        order = cross_relation.checked_order(recording, order)
    arterial = _may_be_arterial(recording)
    taps = (determined_order if arterial else least_determined_order)(recording, order)
    if taps is not None:
        channels = _eigenvector(recording, taps)
        if not arterial or cross_relation.passes_mean(channels) or not _have_means(recording):
            said = note(
                "no prior", f"The signals determine FIR channels of {taps} taps, so no prior was used."
            )
            return Identified(
                channels, taps, recording.fs, True, (said, *_shared_factor(recording, channels))
            )
    return _identify_under_prior(recording, order, tuning) if arterial else _without_prior(recording, order)


def _eigenvector(recording: Recording, taps: int) -> dict[str, FIR]:
    covariance = cross_relation.lag_covariance(without_offsets(recording, taps), taps)
    channels = cross_relation.eigenvector_channels(covariance)
    return cross_relation.unit_gain(channels) if cross_relation.passes_mean(channels) else channels


def _have_means(recording: Recording) -> bool:
    return all(y.mean() > y.std() for y in recording.signals.values())


def _may_be_arterial(recording: Recording) -> bool:
    """Whether a signal is named for a site, or all have the level, band and beats of a pressure pulse."""
    if any(map(site_of, recording.names)):
        return True
    (low, high), (slow, fast) = _MEAN_PRESSURE_MMHG, shares_outside_bands(recording)
    levels = all(low < y.mean() < high for y in recording.signals.values())
    if not (levels and _have_means(recording) and slow < _MOSTLY_DRIFT and fast < _MOSTLY_PULSE):
        return False
    return bool(screen_signals(recording, [recording.names[0]]).usable.mean() > 0.5)


def _without_prior(recording: Recording, order: int | None) -> Identified:
    taps = order or sufficient_order(recording)
    findings = [note("no prior", f"The signals are no pulses, so {taps} taps were fitted without a prior.")]
    if (error := cross_relation.eigenvector_error(recording, taps)) > _OPEN_TAPS:
        message = (
            f"The taps are uncertain by {min(error, 1):.0%} or more: other channels fit as well. "
            "Give a lower order, a longer recording or an input of a wider band."
        )
        findings.append(caution("channels not determined", message, size=error))
    return Identified(_eigenvector(recording, taps), taps, recording.fs, False, tuple(findings))


def published_findings(channels: Mapping[str, Channel]) -> tuple[Finding, ...]:
    message = "The published algorithm can be far off on noisy pressure. Compare it with the default."
    findings = [caution("published algorithm", message)]
    if not cross_relation.passes_mean({name: c for name, c in channels.items() if isinstance(c, FIR)}):
        message = "The channels nearly block the mean, so the scale is unreliable. Lower the order."
        findings.append(caution("unreliable scale", message))
    return tuple(findings)


def _shared_factor(recording: Recording, channels: Mapping[str, FIR]) -> tuple[Finding, ...]:
    """Rational channels satisfy the cross-relation exactly too, with all their poles left in the input."""
    if not all(map(site_of, recording.names)):
        return ()
    samples = recording.to_array()
    central = least_squares_input(samples, [c.taps for c in channels.values()], periodic=recording.periodic)
    if central.std() <= samples.std(axis=1).max():
        return ()
    message = (
        "The central pulse came out larger than every peripheral one. If the true channels are not FIR, as "
        "tube-loads are not, their resonances remain in the result: use method 'atlas' or 'tube-load'."
    )
    return (caution("shared resonance", message),)


def _identify_under_prior(recording: Recording, order: int | None, tuning: FirTuning) -> Identified:
    if order is not None and order < _FEWEST_PRIOR_TAPS:
        raise InputError(
            f"The signals do not determine channels of order {order}, and the prior needs at least "
            f"{_FEWEST_PRIOR_TAPS} taps. Raise the order, leave it out, or give published=True."
        )
    if not recording.periodic and recording.duration < _SHORTEST_S:
        raise InputError(
            f"{recording.duration:.2g} s is too short to identify arteries from. "
            "Give several beats, or mark one whole beat with periodic=True."
        )
    observed = bands(recording, tuning.band_error)
    fits = [fit_under_prior(observed, prior) for prior in candidate_priors(recording.names, order, tuning)]
    # The fits agree on the delays, but their evidence alone leans to the stiff classes.
    likeliest = min(fits, key=lambda fit: fit.deviance)
    start = choose_start(
        recording, likeliest.prior.split(likeliest.parameters)[1], [f.prior for f in fits], tuning.start_error
    )
    best = next(fit for fit in fits if fit.prior is start.prior)
    message = f"The channels ({best.prior.order} taps) were fitted under a prior of simulated adult arteries."
    findings = [note("arterial prior", message)]
    if unplaced := [name for name in recording.names if site_of(name) is None]:
        message = f"{', '.join(unplaced)}: taken for a site on a limb. Name the site for a closer prior."
        findings.append(note("unknown site", message))
    if (share := shares_outside_bands(recording)[1]) > _MOSTLY_PULSE:
        message = (
            f"{share:.0%} of the signals' power lies above the band of a pulse, so a prior of arteries may "
            "not apply. If these are no arteries, do not name the signals for sites."
        )
        findings.append(caution("not a pulse", message, size=share))
    if likeliest.misfit > _POOR_MISFIT:
        message = (
            f"The channels leave {likeliest.misfit:.0%} of the pulse unexplained. Check that the signals are "
            "arterial pressures from one adult, on one clock, and named for the right sites."
        )
        findings.append(caution("poor fit", message, size=likeliest.misfit))
    channels = best.prior.channels(best.parameters)
    return Identified(channels, best.prior.order, PRIOR_RATE_HZ, False, tuple(findings), start)
