"""Blind identification under an atlas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cbp_opt.channels import Channel
from cbp_opt.checks import Array, ComplexArray
from cbp_opt.errors import EstimationError, InputError
from cbp_opt.identification.atlas import features as ft
from cbp_opt.identification.atlas.learning import level_of, posterior_of
from cbp_opt.identification.atlas.level import Level
from cbp_opt.identification.atlas.mean_beat import MeanBeat, mean_beat
from cbp_opt.identification.atlas.model import Atlas
from cbp_opt.identification.atlas.posterior import Posterior
from cbp_opt.identification.atlas.responses import Response
from cbp_opt.identification.atlas.tuning import TUNED, AtlasTuning
from cbp_opt.recording import Recording
from cbp_opt.sites import site_of

_SLOWEST_RATE_HZ = 15.0
_LEFTOVER = 0.05  # the usual relative misfit of a refined response


@dataclass(frozen=True)
class AtlasFit:
    """Everything is per site, in the atlas's order; `names` lists the signals averaged at each."""

    atlas: Atlas
    names: dict[str, list[str]]
    signals: Array
    beat: MeanBeat
    posterior: Posterior
    level: Level
    responses: list[Response]
    known: Mapping[int, float] | None = None
    tuning: AtlasTuning = TUNED

    @property
    def sites(self) -> list[str]:
        return list(self.names)

    def channels(self) -> dict[str, Channel]:
        """The channel of each signal, by its name."""
        by_site = zip(self.names.values(), (response.channel() for response in self.responses), strict=True)
        return {name: channel for names, channel in by_site for name in names}


def identify(
    recording: Recording,
    atlas: Atlas,
    beat: MeanBeat | None = None,
    known: Mapping[int, float] | None = None,
    tuning: AtlasTuning = TUNED,
) -> AtlasFit:
    """`beat` is the mean beat of the signals in the atlas's order, if it is at hand. `known` holds traits."""
    names = names_by_site(recording, atlas)
    signals = np.array([np.mean([recording[name] for name in group], axis=0) for group in names.values()])
    if beat is None or len(beat.coefficients) != len(names):
        beat = mean_beat(signals, recording.fs, recording.periodic)
    if not atlas._knows(beat.period):
        slowest, fastest = atlas.heart_rates
        raise EstimationError(
            f"No member of the atlas explains a heart rate of {60 / beat.period:.0f}/min: its members have "
            f"{slowest:.0f}-{fastest:.0f}/min. Check fs. For another species, train an atlas on paired "
            "recordings (cbp-opt atlas), or give known channels to another method."
        )
    return AtlasFit(
        atlas, names, signals, beat, *fit_beat(atlas, list(names), beat, known, tuning), known, tuning
    )


def fit_beat(
    atlas: Atlas,
    sites: Sequence[str],
    beat: MeanBeat,
    known: Mapping[int, float] | None = None,
    tuning: AtlasTuning = TUNED,
) -> tuple[Posterior, Level, list[Response]]:
    """What `beat`, whose rows were measured at `sites`, says of the aorta and the channels."""
    posterior = posterior_of(atlas, sites, beat, known=known, tuning=tuning)
    posterior, level = level_of(atlas, sites, beat, posterior, tuning)
    return posterior, level, responses_of(beat, level)


def names_by_site(recording: Recording, atlas: Atlas) -> dict[str, list[str]]:
    if not isinstance(recording, Recording):
        raise InputError(f"The atlas needs a Recording, not a {type(recording).__name__}.")
    if recording.fs < _SLOWEST_RATE_HZ:
        raise InputError(
            f"A pulse sampled at {recording.fs:g} Hz has lost its shape. The atlas needs at least "
            f"{_SLOWEST_RATE_HZ:g} Hz; check fs."
        )
    for name, signal in recording.signals.items():
        if site_of(name) not in atlas.sites:
            raise InputError(
                f"The atlas knows the sites {', '.join(atlas.sites)}, and the signal {name!r} names none of "
                "them. Rename it after its site, or leave it out."
            )
        if not np.isfinite(signal).all() or not np.ptp(signal):
            raise InputError(f"Signal {name!r} is flat or has missing samples. Give a stretch with a pulse.")
    groups = {site: [name for name in recording.names if site_of(name) == site] for site in atlas.sites}
    return {site: names for site, names in groups.items() if names}


def responses_of(beat: MeanBeat, level: Level) -> list[Response]:
    """The posterior mean of each response, on the clock that the sensors actually keep."""
    mean = level.posterior.mean
    beats = ft.align(beat.coefficients, beat.period)
    upstroke = beats.upstroke
    # A measured lag between sites includes any skew between sensors, and so must the channels.
    skew = ft.wrap(upstroke - upstroke[0] - (mean[:, ft.DELAY] - mean[0, ft.DELAY]))
    delays = (mean[:, ft.DELAY] + skew - skew.mean()) * beat.period / (2 * np.pi)
    log_gains = _reconciled(ft.as_complex(mean[:, ft.RESPONSE]), beats.harmonics, beat.variance[:, 1:])
    site_means = beat.coefficients[:, 0].real
    steady = (site_means / level.mean).clip(0.5, 1.5) if level.mean > 0 else np.ones(len(mean))
    return [
        Response(beat.period, np.append(np.log(gain), row), float(delay))
        for row, gain, delay in zip(log_gains, steady, delays, strict=True)
    ]


def _reconciled(log_gains: ComplexArray, harmonics: ComplexArray, variance: Array) -> ComplexArray:
    """Share out what the prior left of the cross-relation's misfit, so that the channels meet it.

    This takes in the sensors' gain errors. Where noise hides a harmonic, its response stays as it was.
    """
    estimates = harmonics * np.exp(-log_gains)
    weights = np.abs(harmonics) ** 2 / (np.abs(harmonics) ** 2 + variance / _LEFTOVER**2)
    consensus = np.sum(weights * estimates, axis=0) / weights.sum(axis=0)
    return log_gains + weights * np.log(estimates / consensus)
