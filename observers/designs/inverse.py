"""Open-loop inverse filtering (Ghasemi, Eq. 4-13): the baseline of every observer."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cbp_opt import checks
from cbp_opt.channels.plant import Selection
from cbp_opt.channels.sampled import SampledChannel
from cbp_opt.channels.system import System
from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.observers.certificate import prove
from cbp_opt.observers.designs.exact import exact_observer
from cbp_opt.observers.designs.gains import Request
from cbp_opt.observers.errors import DesignError
from cbp_opt.observers.feasibility import assess, spurious_instability
from cbp_opt.observers.filters import Filter
from cbp_opt.observers.model import model_of, outside_circle
from cbp_opt.observers.modes import describe
from cbp_opt.observers.observer import Observer
from cbp_opt.observers.runtime import Runtime

# The two-sided inverse of a zero this close to the unit circle rings for over 100,000 samples.
_NOTCH = 2e-4
_NEGLIGIBLE = 1e-12


def inverse_filter(
    channels: Any,
    fs: float | None = None,
    *,
    weights: Mapping[str, float] | None = None,
    unknown: Selection = (0,),
    outputs: Selection | None = None,
) -> Observer:
    """The weighted average of each signal's inverse. Give one channel for that signal's inverse alone.

    A channel that is not minimum phase has no stable causal inverse; it gets the two-sided one, which shows
    in the `latency`. A plant of several inputs or with a mode that does not decay gets its weighted
    least-squares inverse, with feedback only if that is unstable.

    Args:
        channels: The channels by signal name, or a plant.
        fs: The sampling rate in hertz. A discrete plant has its own.
        weights: By signal name, scaled to sum to 1; equal by default.
        unknown: A plant's unknown inputs, by number or name. The others are known.
        outputs: The outputs that are measured, by number or name; all by default.

    Returns:
        The observer.

    Raises:
        DesignError: A channel blocks a frequency, or a plant has no exact observer.
    """
    model = model_of(channels, fs, unknown, outputs)
    shares = checks.per_signal("weights", weights, model.plant.outputs, allow_zero=True)
    if not shares.any():
        raise InputError("All weights are zero. Give at least one signal a positive weight.")
    model, shares = model.with_outputs(np.flatnonzero(shares).tolist()), shares[shares > 0] / shares.sum()
    settings = {"weights": dict(zip(model.plant.outputs, shares.tolist(), strict=True))}
    weighted = replace(model, fs=model.rate, R=np.diag(1 / shares))
    # The inverse of each channel alone would lose the start of a mode that does not decay.
    whole = len(model.plant.inputs) > 1 or len(shares) == 1 or any(map(len, weighted.unstable_poles.values()))
    if model.plant.channels is None and whole and (len(model.plant.inputs) > 1 or assess(weighted)):
        observer = exact_observer("inverse-filter", weighted, Request("open loop"))
        return replace(observer, settings=settings)
    model = model.apart()
    if reason := spurious_instability(model):
        raise DesignError(reason)
    causal = not any(len(outside_circle(channel.zeros())) for channel in model.sampled.values())
    if causal:
        model.require_few_states()
    shaped = (_causal if causal else _two_sided)(model.sampled, shares)
    return certified("inverse-filter", Runtime(model, shaped), settings)


def certified(design: str, runtime: Runtime, settings: Mapping[str, Any], innovations: int = 0) -> Observer:
    """The observer of a filter whose B starts with the gain of so many `innovations`."""
    (certificate, basis), L = prove(runtime.filter.system.A), runtime.filter.system.B[:, :innovations]
    runtime = replace(runtime, filter=runtime.filter.in_basis(basis))
    return Observer(design, L, certificate, settings, _runtime=runtime)


def _causal(channels: Mapping[str, SampledChannel], shares: Array) -> Filter:
    """Eq. 4-7 for each channel, side by side."""
    systems = [channel.without_delay().matrices().system() for channel in channels.values()]
    inverses = [System(s.A - s.B @ s.C / s.D, s.B / s.D, -s.C / s.D, 1 / s.D) for s in systems]
    delays = np.array([channel.delay_samples for channel in channels.values()])
    return Filter(System.apart(inverses).then(System.static(shares[None])), 1, delays)


def _two_sided(channels: Mapping[str, SampledChannel], shares: Array) -> Filter:
    memory = 0.0
    for name, channel in channels.items():
        zeros = channel.zeros()
        rates = np.abs(np.log(np.abs(zeros) + 1e-300))
        if rates.min(initial=np.inf) < _NOTCH:
            raise DesignError(
                f"Channel {name!r} has no stable inverse: its zero at {describe(zeros[rates.argmin()])} "
                "blocks a frequency. Give it a weight of 0, or use a design that combines the signals, "
                "such as uio_kalman."
            )
        memory = max(memory, len(zeros) - np.log(_NEGLIGIBLE) / rates.min(initial=np.inf))
    size = 2 ** int(np.ceil(np.log2(4 * memory + 4)))
    cycles = np.maximum(np.fft.rfftfreq(size), 1e-12)  # an integrator has no gain at rest
    gains = [c.without_delay().frequency_response(cycles * c.fs) for c in channels.values()]
    taps = np.fft.fftshift(np.fft.irfft(shares[:, None] / np.array(gains), size), axes=1)
    kept = np.flatnonzero(np.abs(taps).max(axis=0) > _NEGLIGIBLE * np.abs(taps).max())
    delays = np.array([channel.delay_samples for channel in channels.values()])
    return Filter.of_taps(taps[None, :, kept[0] : kept[-1] + 1], int(size // 2 - kept[0]), delays)
