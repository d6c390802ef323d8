"""Accepting channels from users, and joining them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbp_opt.channels.base import Channel
from cbp_opt.channels.conversion import NamedSystem, is_measured, is_system, labels, named_system
from cbp_opt.channels.fir import FIR
from cbp_opt.channels.frequency_response import FrequencyResponse
from cbp_opt.channels.linear_system import LinearSystem, from_system
from cbp_opt.channels.sampled import SampledChannel
from cbp_opt.channels.system import System
from cbp_opt.checks import Array, ComplexArray
from cbp_opt.errors import InputError

_MOST_JOINED_STATES = 60  # beyond which shared modes cannot be merged reliably


def as_channel(model: Any) -> Channel:
    """`model` as a channel.

    Args:
        model: A channel, or a python-control or SciPy system or `control.frd` of one input and output.

    Returns:
        The channel itself, a `LinearSystem` without hidden modes, or a `FrequencyResponse`.

    Raises:
        InputError: It is neither, or it is discrete without a sampling interval.
    """
    if isinstance(model, Channel):
        return model
    if is_measured(model):
        if not model.issiso():
            raise _several()
        return _measured(model)[0]
    if not is_system(model):
        raise InputError(
            f"A {type(model).__name__} is not a channel. Give a TubeLoad, an FIR(taps, fs) "
            "or a python-control or SciPy system."
        )
    system = _timed(model).system
    if system.D.shape != (1, 1):
        raise _several()
    return from_system(system)


def _several() -> InputError:
    return InputError("A channel has one input and one output. Pick one, such as system[0, 0].")


def _measured(model: Any) -> list[Channel]:
    if model.ninputs != 1:
        raise InputError(
            f"A measured response has one input, not {model.ninputs}. Pick it, such as response[:, 0], "
            "or fit a state-space model."
        )
    order = np.argsort(model.omega)
    return [FrequencyResponse(model.omega[order] / (2 * np.pi), row[0, order]) for row in model.frdata]


def as_channels(models: Any, signals: Sequence[str] = ()) -> dict[str, Channel]:
    """The `channels` option as a dict of channels by signal name.

    A plant of one input gives a channel for each output, under the output's name. If it has no names of its
    own and as many outputs as there are `signals`, it takes their names, in order.
    """
    if is_measured(models):
        return _named(labels(models, "output", models.noutputs), _measured(models), signals)
    if is_system(models):
        plant = _timed(models)
        if len(plant.inputs) != 1:
            raise InputError(
                f"The plant has {len(plant.inputs)} inputs, and channels share one. Pick it, such as "
                "plant[:, 0], or use Problem or observers.unknown_input_observer, which take several."
            )
        rows = [from_system(plant.system.pick([row])) for row in range(len(plant.outputs))]
        return _named(plant.outputs, rows, signals)
    if not isinstance(models, Mapping) or not models:
        raise InputError(
            "channels must map each signal's name to its channel, as in {'radial': TubeLoad(...)}, "
            "or be a plant with an output for each signal."
        )
    return {name: as_channel(model) for name, model in models.items()}


def as_one_system(channels: Mapping[str, Channel], fs: float | None) -> System | None:
    """State-space channels as the plant whose outputs they are, unless each has a delay of its own."""
    systems = [channel for channel in channels.values() if isinstance(channel, LinearSystem)]
    rates = {system.fs for system in systems}
    if len(systems) < len(channels) or len(rates) > 1 or sum(len(s.A) for s in systems) > _MOST_JOINED_STATES:
        return None
    parts = [System(s.A, s.B[:, None], s.C[None], np.array([[s.D]]), s.fs).minimal() for s in systems]
    if rate := rates.pop():
        if fs and not np.isclose(rate, fs, rtol=1e-6):
            return None
        poles = np.concatenate([part.poles() for part in parts])
        poles = poles[np.abs(poles) > 0.05]  # a delay's are scattered around the origin
        shared = np.sum(np.abs(poles[:, None] - poles) < 1e-7) > len(poles)
        if not shared and len({system.sample(rate).delay_samples for system in systems}) > 1:
            return None
    return System.sharing_input(parts).minimal()


def output_names(outputs: Sequence[str], signals: Sequence[str]) -> tuple[str, ...]:
    """Outputs without labels of their own take the names of as many `signals`, in order."""
    unlabelled = all(re.fullmatch(r"y\[\d+\]", name) and name not in signals for name in outputs)
    return tuple(signals if unlabelled and len(signals) == len(outputs) else outputs)


def _named(outputs: Sequence[str], channels: Sequence[Channel], signals: Sequence[str]) -> dict[str, Channel]:
    return dict(zip(output_names(outputs, signals), channels, strict=True))


def _timed(model: Any) -> NamedSystem:
    if not (named := named_system(model)).timed:
        raise InputError("The discrete system has no sampling interval. Build it with dt=1/fs.")
    return named


@dataclass(frozen=True, init=False)
class Series(Channel):
    """Channels one after another, such as a plant and then its sensor.

    Attributes:
        parts: The channels, or python-control or SciPy systems, in order.
    """

    kind = "series"
    parts: tuple[Channel, ...]

    def __init__(self, *parts: Any) -> None:
        if not parts:
            raise InputError("Series needs at least one channel.")
        object.__setattr__(self, "parts", tuple(map(as_channel, parts)))

    @property
    def band_limited(self) -> bool:
        return any(part.band_limited for part in self.parts)

    def _response(self, frequencies: Array) -> ComplexArray:
        return np.prod([part.frequency_response(frequencies) for part in self.parts], axis=0)

    def _sample(self, fs: float) -> SampledChannel:
        sampled = [part.sample(fs) for part in self.parts]
        stages = tuple(stage for part in sampled for stage in part.stages)
        return SampledChannel(fs, sum(part.delay_samples for part in sampled), stages)


def scaled(channel: Channel, gain: float) -> Channel:
    """`channel` times `gain`. FIR taps take it in themselves."""
    if isinstance(channel, FIR):
        return FIR(gain * channel.taps, channel.fs, origin=channel.origin)
    *first, last = channel.parts if isinstance(channel, Series) else (channel,)
    return (
        Series(*first, scaled(last, gain))
        if isinstance(last, FIR)
        else Series(*first, last, FIR([gain], 1.0))
    )
