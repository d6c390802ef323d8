"""The offline Wiener filter, averaged over what the channels might be."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cbp_opt import checks
from cbp_opt.channels import FrequencyResponse
from cbp_opt.channels.plant import Selection
from cbp_opt.channels.uncertainty import perturbed, relative_error
from cbp_opt.checks import Array, ComplexArray
from cbp_opt.errors import InputError
from cbp_opt.likelihood.cross_spectra import Spectra, measure_spectra
from cbp_opt.observers.designs.inverse import certified
from cbp_opt.observers.designs.smoother import fitted_smoother
from cbp_opt.observers.filters import Filter
from cbp_opt.observers.model import MOST_PLANT_STATES, has_own_dynamics
from cbp_opt.observers.observer import Observer
from cbp_opt.observers.runtime import Runtime
from cbp_opt.observers.signal_model import SignalModel, fitted, recorded
from cbp_opt.recording import Recording

_UNCERTAINTY = 0.2
_MEMBERS = 256
_STRONGEST_BINS = 64
# The likelihood counts the disagreement as this many observations, whatever the recording's length: the
# true channels are never exactly a member, so more data must not make one member certain.
_EVIDENCE = 4.0
_LEAST_WEIGHT = 3e-3
_REFINEMENTS = 8
# Deeper gaps between the harmonics would make the filter ring for many cycles after an odd one.
_DEEPEST_GAP = 0.1


def wiener(
    channels: Any,
    recording: Recording,
    *,
    uncertainty: float | None = None,
    reweight: bool = True,
    seed: int = 0,
    unknown: Selection | None = None,
    known: Any = None,
    outputs: Selection | None = None,
) -> Observer:
    """The offline filter with the least expected error, for the noise and spectra found in `recording`.

    With S the input's spectrum, N the noise and E the average over what the channels G might be:

        W = S E[G]* (S E[G G*] + N)^-1.

    That needs complete signals from stable channels that pass a constant. Otherwise, and for a state-space
    system that is taken as given, the filter is computed as the whole-record `kalman_smoother`.

    Args:
        channels: The channels by signal name, or a plant.
        recording: Their signals, which also set the sampling rate.
        uncertainty: Each parameter of the channels may be off by up to this fraction. By default it is 0.2
            for two or more channels, which can test each other, and 0 for one channel, for a system and for a
            measured response.
        reweight: Count each possible set of channels by how well it makes the signals agree, so that
            channels which the data confirm are used as given. Without it, all count the same.
        seed: Of the draws that stand for the uncertainty.
        unknown: As for `kalman_smoother`.
        known: As for `kalman_smoother`.
        outputs: As for `kalman_smoother`.

    Returns:
        The filter, as an observer.

    Raises:
        DesignError: The outputs cannot tell the inputs apart, or hide a mode that does not decay.
        InputError: `uncertainty` is given where the filter is a smoother.
    """
    spread = None if uncertainty is None else relative_error("uncertainty", uncertainty)
    rng = np.random.default_rng(checks.whole_number("seed", seed, at_least=0))
    model, samples = recorded(channels, recording, unknown, known, outputs)
    statistics, *_ = models = fitted(model, samples, recording.periodic)
    # States carry a filter without a level across the ends, unless they would be too many.
    ends = recording.periodic or 1 in statistics.poles or model.order > MOST_PLANT_STATES
    given = model.needs_states and model.order <= MOST_PLANT_STATES
    by_spectra = ends and len(model.plant.inputs) == 1 and (spread or not given)
    if not by_spectra or np.isnan(samples).any() or any(map(len, model.unstable_poles.values())):
        if spread:
            raise InputError(
                "uncertainty needs stable channels of one input that pass its level, and signals without "
                "gaps. Leave it out."
            )
        return fitted_smoother("wiener", model, models, None)
    model = model.apart()
    if spread is None:
        fixed = all(has_own_dynamics(c) or isinstance(c, FrequencyResponse) for c in model.paths.values())
        spread = _UNCERTAINTY * (len(model.R) > 1 and not fixed)
    noise = np.array(list(statistics.noise.values()))
    spectra = measure_spectra(list(model.sampled.values()), samples, recording.periodic, noise)
    fs, paths, sampled = model.rate, model.paths, model.sampled
    # Signals may follow the channels as sampled or as they are in continuous time, so both are members.
    members: list[Mapping[str, Any]] = [sampled]
    if spread:
        members += [paths, *(perturbed(paths, spread, rng) for _ in range(_MEMBERS))]
    weights = np.ones(len(members))
    if checks.flag("reweight", reweight) and spread:
        weights = _member_weights(members, spectra)
    kept = np.flatnonzero(weights >= _LEAST_WEIGHT * weights.max())
    weights = weights[kept] / weights[kept].sum()

    own = list(sampled.values())
    memory = max(len(c.without_delay().impulse_response(1e-5)) + abs(int(c.delay_samples)) for c in own)
    size = spectra.segment * max(2, -(-4 * memory // spectra.segment))
    frequencies = np.fft.rfftfreq(size, 1 / fs).astype(float)
    mean = np.zeros((len(paths), len(frequencies)), complex)
    second = np.zeros((len(frequencies), len(paths), len(paths)), complex)
    for index, weight in zip(kept, weights, strict=True):
        gains = _gains(members[index], frequencies) / np.sqrt(spectra.noise)[:, None]
        mean += weight * gains
        second += weight * np.einsum("if,jf->fij", gains, gains.conj())

    power = _input_spectrum(statistics, spectra, frequencies)
    # The floor only matters where the input so dwarfs the noise that `second` alone would be singular.
    floor = np.maximum(1 / power, 1e-10 * np.einsum("fii->f", second).real)
    loaded = second + floor[:, None, None] * np.eye(len(paths))
    response = np.linalg.solve(loaded, mean.T[..., None])[..., 0].conj().T / np.sqrt(spectra.noise)[:, None]
    taps = np.fft.fftshift(np.fft.irfft(response, size), axes=1)
    settings = {
        "uncertainty": spread,
        "reweight": bool(reweight),
        "seed": int(seed),
        "noise": dict(zip(paths, np.sqrt(spectra.noise).tolist(), strict=True)),
        "nominal_weight": float(weights[kept < 2].sum()),
    }
    shaped, model = Filter.of_taps(taps[None], size // 2), replace(model, R=np.diag(spectra.noise))
    return certified("wiener", Runtime(model, shaped, None, True, models), settings)


def _gains(member: Mapping[str, Any], frequencies: Array) -> ComplexArray:
    return np.array([channel.frequency_response(frequencies) for channel in member.values()])


def _member_weights(members: list[Mapping[str, Any]], spectra: Spectra) -> Array:
    """A tempered likelihood, under a prior that gives the two nominal members half of the weight."""
    prior = np.where(np.arange(len(members)) < 2, _MEMBERS / 2, 1.0)
    if len(spectra.noise) == 1:  # one signal agrees with any channel
        return prior
    strongest = np.argsort(-spectra.total())[:_STRONGEST_BINS]
    hertz, cross = spectra.frequencies[strongest], spectra.cross[..., strongest]
    gains = np.hstack([_gains(member, hertz) for member in members])
    tried = replace(spectra, cross=np.tile(cross, len(members)), gains=gains).disagreement()
    misfits = tried.reshape(len(members), -1).mean(axis=1) + 1e-3
    return prior * (misfits.min() / misfits) ** _EVIDENCE


def _input_spectrum(statistics: SignalModel, spectra: Spectra, frequencies: Array) -> Array:
    """A smooth model, then a few EM steps towards the periodogram, which bring out any harmonics."""
    envelope = statistics.spectrum(spectra.frequencies)
    (observed, noise), power = spectra.combined(), envelope
    for _ in range(min(_REFINEMENTS, spectra.averages + 1)):
        kept = power / (power + noise)
        power = np.maximum(kept**2 * observed + kept * noise, _DEEPEST_GAP * envelope)
    power = np.exp(np.interp(frequencies, spectra.frequencies, np.log(power)))
    if 1 in statistics.poles:  # the level is free
        power[0] = np.inf
    return power
