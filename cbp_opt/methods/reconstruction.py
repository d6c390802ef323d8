"""The one function that joins an identifier to a deconvolver."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from cbp_opt.channels import Channel
from cbp_opt.channels.sensor import causal_inverse
from cbp_opt.checks import Mask
from cbp_opt.errors import EstimationError, InputError
from cbp_opt.identification.known import channel_findings
from cbp_opt.pulse.beats import Beats, observed_beats
from cbp_opt.pulse.uncertainty import with_uncertainty
from cbp_opt.recording import Recording
from cbp_opt.result import Estimate
from cbp_opt.steps import (
    Deconvolver,
    Identification,
    Identifier,
    arrival_time,
    completed,
    name_of,
    needs_of,
    not_yet_arrived,
)

_ECHO_GRID_S, _SETTLED = 4.0, 0.1  # the second is a share of the inverse's step response


def reconstruct(recording: Recording, identifier: Identifier, deconvolver: Deconvolver) -> Estimate:
    """Identify, then deconvolve."""
    fitted = not isinstance(identifier, Identification)
    return deconvolved(recording, identify(recording, identifier), deconvolver, fitted=fitted)


def deconvolved(
    recording: Recording,
    found: Identification,
    deconvolver: Deconvolver,
    *,
    fitted: bool = True,
    beats: Beats | None = None,
) -> Estimate:
    """The second step. The delay, level, uncertainty and findings of the first all reach the result.

    Channels that were not `fitted` to these signals are checked against them. `beats` are those of a signal.
    """
    signals = (found.signals or recording).select(found.channels)
    given = signals if needs_of(deconvolver).measured_means else levelled(signals, found)
    result = as_estimate(deconvolver.deconvolve(given, found), recording, name_of(deconvolver))

    channels = result.channels or found.channels
    arrival = arrival_time(channels, recording.fs) if found.assumed_delay is None else found.assumed_delay
    findings = [*found.findings, *result.findings]
    if not fitted:
        findings += channel_findings(given, found, result.pressure)
    unseen = result.extrapolated | not_yet_arrived(recording, arrival)
    if not (found.blind or recording.periodic) and len(channels) == 1:
        unseen |= _spent_on_an_echo(recording, next(iter(channels.values())), arrival)
    result = replace(
        result, periodic=recording.periodic, start_time=recording.start_time, extrapolated=unseen
    )
    if beats is not None:
        observed_beats(result, beats)
    if found.uncertainty is not None and result.band is None:
        result = with_uncertainty(result, found.uncertainty, result.details.get("noise_rms", 0.0))
    return replace(
        result,
        signals=result.signals or signals.names,
        channels=dict(channels),
        identification=replace(found, signals=None) if found.signals is None or found.sensors else None,
        assumed_delay=found.assumed_delay,
        calibration=found.calibration if result.calibration == Estimate.calibration else result.calibration,
        findings=tuple(findings),
        details={**found.details, **result.details},
    )


def _spent_on_an_echo(recording: Recording, channel: Channel, arrival: float) -> Mask:
    """The first samples, which a lone signal shows only mixed with the echo of what came before it began.

    A second signal tells the two apart, and a channel that was identified errs by as much everywhere.
    """
    length = 2 * math.ceil(_ECHO_GRID_S * recording.fs / 2)
    frequencies = np.linspace(0, recording.fs / 2, length // 2 + 1)
    step = np.cumsum(np.fft.irfft(causal_inverse(channel, frequencies)))
    unsettled = np.flatnonzero(np.abs(step[: length // 4] - step[length // 2]) > _SETTLED).max(initial=0)
    return np.arange(len(recording)) < min(unsettled - arrival * recording.fs, len(recording) / 4)


def identify(recording: Recording, identifier: Identifier) -> Identification:
    """The first step alone."""
    return completed(identifier.identify(recording), recording, identifier)


def levelled(signals: Recording, found: Identification) -> Recording:
    """The signals with the means that the level gives through the channels.

    Every deconvolver then arrives at that level by itself, so that its constraints act on true pressures.
    """
    if found.level is None:
        return signals
    moved = {
        name: signals[name] + (found.level * channel.dc_gain - signals[name].mean())
        for name, channel in found.channels.items()
    }
    return replace(signals, signals=moved)


def as_estimate(output: Any, recording: Recording, source: str) -> Estimate:
    """What a step gave, if that is one finite value per sample."""
    if not isinstance(output, Estimate):
        try:
            output = Estimate(pressure=np.array(output, dtype=float, ndmin=1), fs=recording.fs)
        except (TypeError, ValueError):
            raise InputError(
                f"Method {source!r} gave a {type(output).__name__}. It must give one number per sample, or "
                "an Estimate."
            ) from None
    if output.pressure.shape != (len(recording),) or not np.isfinite(output.pressure).all():
        raise EstimationError(
            f"Method {source!r} did not give a finite value for every sample: it gave "
            f"{np.isfinite(output.pressure).sum()} for {len(recording)}. Mend it, or try another method."
        )
    return output


@contextmanager
def singular(method: str) -> Iterator[None]:
    """Reports a failure of linear algebra as one of the method."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise EstimationError(
            f"Method {method!r} met a singular problem ({error}). Try a longer recording or another method."
        ) from error
