"""Making an atlas from recordings that have a measured aortic pressure."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbp_opt import checks
from cbp_opt.checks import Array, ComplexArray
from cbp_opt.errors import EstimationError, InputError
from cbp_opt.identification.atlas import features as ft
from cbp_opt.identification.atlas.mean_beat import MeanBeat, mean_beat
from cbp_opt.identification.atlas.model import Atlas, as_atlas
from cbp_opt.identification.atlas.posterior import condition
from cbp_opt.identification.atlas.prior import AtlasPrior
from cbp_opt.identification.atlas.references import References
from cbp_opt.identification.atlas.responses import Response
from cbp_opt.identification.atlas.training import DROP_FLOOR, summarise
from cbp_opt.outputs import PathLike
from cbp_opt.pulse.runs import runs
from cbp_opt.recording import Recording
from cbp_opt.sensors.faults.diagnosis import diagnose
from cbp_opt.sensors.screening import screen_signals
from cbp_opt.sites import SITES, site_of

_MEMBERS = 12_000
_EXPLAINED, _CLEAR_HARMONICS = 5.0, 6  # about one in 100 simulated subjects has a larger misfit
_LONGEST_S = 60.0
_LARGEST_MEAN_GAP = 40.0  # mmHg
# How members differ from the subjects that they are made of (standard deviations of logs).
_BODY_STRETCH, _LIMB_STRETCH, _RIPPLE = 0.15, 0.07, 0.04
_RATE_SPREAD, _SIZE_SPREAD, _DROP_SPREAD = 0.12, 0.2, 0.2
_NEAR = 0.4  # half of them differ by only this share, for subjects that resemble one of those given


def train_atlas(
    cohort: Iterable[tuple[Recording, ArrayLike]],
    *,
    seed: int = 0,
    one_person: bool | None = None,
    prior: Atlas | PathLike | None = None,
) -> Atlas:
    """The shipped atlas, updated by (recording, reference) pairs at the sites that every recording has.

    Each pair gives the mean beat of up to a minute of its longest clean stretch. One person's pairs give that
    person's channels. Those of several subjects shift the population. Pairs that the population cannot
    explain, such as those of animals or a rig, replace it.

    Args:
        cohort: Pairs of a recording and its aortic pressure, in mmHg and on one clock.
        seed: Sets all that is random.
        one_person: Whether all pairs are of the person to be estimated. By default, if there is one pair.
        prior: An atlas of `build_atlas`, or its file, to update in place of the shipped one.

    Returns:
        The atlas, for `model=`.

    Raises:
        InputError: A pair cannot be used, or the recordings share no site.
    """
    pairs: list[Any] = list(cohort) if isinstance(cohort, Iterable) else []
    if not pairs or not all(
        isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], Recording) for pair in pairs
    ):
        raise InputError("cohort must hold at least one pair, such as [(recording, aortic_pressure)].")
    named = {f"pair {position}": pair for position, pair in enumerate(pairs, start=1)}
    return train_named(named, seed, one_person, prior)


def train_named(
    pairs: Mapping[str, tuple[Recording, ArrayLike]],
    seed: int,
    one_person: bool | None = None,
    prior: Atlas | PathLike | None = None,
) -> Atlas:
    """`train_atlas` for pairs with names, which errors cite."""
    seed, population = checks.whole_number("seed", seed, at_least=0), as_atlas(prior)
    one_person = len(pairs) == 1 if one_person is None else checks.flag("one_person", one_person)
    if not one_person and len(pairs) == 1:
        raise InputError("One recording cannot show how subjects differ. Give several, or one_person=True.")
    if population._traits is None or population._references is not None:
        raise InputError("prior must be an atlas of simulated adults. To add recordings, train on them all.")
    sites = [site for site in SITES if all(site in map(site_of, one.names) for one, _ in pairs.values())]
    if not sites:
        raise InputError(
            f"The recordings have no site in common. Name their signals after sites: {', '.join(SITES)}."
        )
    stretches = {label: _clean_stretch(label, _joined(label, *pair, sites)) for label, pair in pairs.items()}

    def references_of(stretches: Mapping[str, Recording]) -> References:
        beats = [_paired_beat(label, stretch) for label, stretch in stretches.items()]
        periods, coefficients, variance = (
            np.array([getattr(beat, name) for beat in beats])
            for name in ("period", "coefficients", "variance")
        )
        return References(tuple(sites), periods, coefficients, variance, one_person)

    origin = f"{len(pairs)} paired recording{'s' * (len(pairs) > 1)}{' of one person' * one_person}"
    measured = references_of(stretches)
    if np.median([_misfit(population, measured, k) for k in range(len(pairs))]) > _EXPLAINED:
        return _crossed(measured, f"{origin} that no simulated adult explains (seed {seed})", seed)
    # An estimate corrects a faulty sensor before it inverts the channel, so the channel must be without it.
    sound = references_of({label: _corrected(stretch, population) for label, stretch in stretches.items()})
    return replace(population, origin=f"{origin}, and {population.origin}", _references=sound)


def _corrected(paired: Recording, population: Atlas) -> Recording:
    signals = diagnose(paired.select(paired.names[1:]), AtlasPrior(population)).recording
    return replace(
        paired, signals={name: (signals if name in signals else paired)[name] for name in paired.names}
    )


def _misfit(population: Atlas, references: References, k: int) -> float:
    """The mean squared standardised error of a blind estimate of recording `k`'s low harmonics.

    The delay does not count, since a reference is often recorded late, or was aligned with the signal.
    """
    beat, (slowest, fastest) = references.beat(k, references.sites), population.heart_rates
    if not slowest <= 60 / beat.period <= fastest:
        return np.inf
    blind = condition(population, references.sites, beat)
    spread = blind.means - blind.mean
    variance = np.tensordot(blind.weights, spread**2 + np.sum(blind.factors**2, axis=-1), 1)
    squares = []
    for site, mean, doubt in zip(references.sites, blind.mean, variance, strict=True):
        response, noise, _ = (values[k] for values in references.responses(site))
        errors = (ft.as_real(response) - mean[ft.RESPONSE]) ** 2 / (doubt[ft.RESPONSE] + np.tile(noise, 2))
        squares.append(errors[np.tile(ft.ORDERS <= _CLEAR_HARMONICS, 2)])
    return float(np.mean(squares))


def _crossed(references: References, origin: str, seed: int) -> Atlas:
    """A population made by crossing one subject's channels, stretched in time, with another's aortic beat."""
    rng, sites, count = np.random.default_rng(seed), references.sites, len(references.periods)
    drops = np.transpose([references.falls(site) for site in sites])
    floor = DROP_FLOOR + 2 * max(0.0, -drops.min())

    owners = np.arange(_MEMBERS) % count
    hearts = np.where(rng.uniform(size=_MEMBERS) < 0.5, owners, rng.permutation(owners))
    reach = np.where(np.arange(_MEMBERS) // count % 2, 1, _NEAR)

    def normals(deviation: float, *shape: int) -> Array:
        return (deviation * reach * rng.standard_normal((_MEMBERS, *shape)).T).T

    def ripples(*shape: int) -> ComplexArray:
        """Factors near 1 that wander from harmonic to harmonic, so that a few subjects make a broad prior."""
        return np.exp(np.cumsum(ft.as_complex(normals(_RIPPLE, *shape, 2 * ft.HARMONICS)), axis=-1))

    periods = references.periods[hearts] * np.exp(normals(_RATE_SPREAD))
    aortic = ft.align(references.coefficients[:, 0], references.periods).harmonics[hearts]
    aortic *= np.exp(normals(_SIZE_SPREAD, 1)) * ripples()
    gains = ripples(len(sites))
    stretches = np.exp(normals(_BODY_STRETCH, 1) + normals(_LIMB_STRETCH, len(sites)))
    for place, site in enumerate(sites):
        responses, _, delays = references.responses(site)
        for owner, period in enumerate(references.periods):
            own, response = owners == owner, Response(period, np.append(0, responses[owner]), delays[owner])
            gains[own, place] *= response.at(np.outer(stretches[own, place] / periods[own], ft.ORDERS))

    coefficients = np.zeros((_MEMBERS, 1 + len(sites), 1 + ft.HARMONICS), dtype=complex)
    coefficients[:, 0, 1:], coefficients[:, 1:, 1:] = aortic, aortic[:, None] * gains
    coefficients[:, 1:, 0] = floor - (drops[owners] + floor) * np.exp(normals(_DROP_SPREAD, len(sites)))
    return summarise(ft.describe(periods, coefficients, floor), sites, origin, floor, seed)


def _joined(label: str, recording: Recording, reference: ArrayLike, sites: list[str]) -> Recording:
    """The reference, followed by the first signal at each site."""
    values = checks.vector(f"The reference in {label}", reference, allow_nan=True)
    if len(values) != len(recording):
        raise InputError(
            f"The reference in {label} has {len(values)} samples and its recording {len(recording)}. "
            "Put them on one clock."
        )
    by_site = {site_of(name): recording[name] for name in reversed(recording.names)}
    for site in sites:
        if np.array_equal(by_site[site], values, equal_nan=True):
            raise InputError(f"The {site} signal in {label} is the reference itself. Leave it out.")
    signals = {"reference": values} | {site: by_site[site] for site in sites}
    return Recording(signals, recording.fs, periodic=recording.periodic)


def _clean_stretch(label: str, paired: Recording) -> Recording:
    if not (clean := runs(screen_signals(paired, list(paired.names)).usable)):
        raise InputError(
            f"Leave out {label}, which cannot be used. No stretch is free of gaps and artefacts."
        )
    start, stop = max(clean, key=lambda run: run[1] - run[0])
    return paired.cut(start, min(stop, start + round(_LONGEST_S * paired.fs)))


def _paired_beat(label: str, paired: Recording) -> MeanBeat:
    try:
        beat = mean_beat(paired.to_array(), paired.fs, paired.periodic)
    except EstimationError as error:
        raise InputError(f"Leave out {label}, which cannot be used. {error}") from None
    means = beat.coefficients[:, 0].real
    if np.abs(means - means[0]).max() > _LARGEST_MEAN_GAP or not np.abs(beat.coefficients[:, 1]).all():
        raise InputError(
            f"In {label} the signals do not match the reference: their means are "
            f"{', '.join(f'{mean:.0f}' for mean in means[1:])} against {means[0]:.0f}. Give pulses in mmHg."
        )
    return beat
