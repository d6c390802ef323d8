"""Channels as versioned JSON."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from cbp_opt import checks, storage
from cbp_opt.channels.base import Channel
from cbp_opt.channels.compose import Series, as_channels
from cbp_opt.channels.frequency_response import FrequencyResponse
from cbp_opt.errors import InputError
from cbp_opt.outputs import PathLike

_VERSION = 1


def _storable(base: type[Channel] = Channel) -> Iterator[type[Channel]]:
    for subclass in base.__subclasses__():
        if "kind" in vars(subclass):
            yield subclass
        yield from _storable(subclass)


def channel_to_dict(channel: Channel) -> dict[str, Any]:
    """A channel as plain values: its `kind` and its constructor's arguments."""
    if isinstance(channel, Series):
        return {"kind": channel.kind, "parts": [channel_to_dict(part) for part in channel.parts]}
    if isinstance(channel, FrequencyResponse):
        parts = {"frequencies": channel.frequencies, "real": channel.gains.real, "imag": channel.gains.imag}
        return {"kind": channel.kind, **{name: part.tolist() for name, part in parts.items()}}
    if "kind" not in vars(type(channel)) or not is_dataclass(channel):
        raise InputError(
            f"A {type(channel).__name__} cannot be stored. Store FIR(channel.impulse_response(fs), fs)."
        )
    values = {field.name: np.asarray(getattr(channel, field.name)).tolist() for field in fields(channel)}
    if values.get("origin") == 0:
        del values["origin"]
    return {"kind": channel.kind, **values}


def channel_from_dict(document: Mapping[str, Any]) -> Channel:
    arguments = dict(document)
    classes = {storable.kind: storable for storable in _storable()}
    kind = checks.choice("kind of channel", arguments.pop("kind"), classes)
    if kind == Series.kind:
        return Series(*map(channel_from_dict, arguments["parts"]))
    if kind == FrequencyResponse.kind:
        gains = checks.vector("real", arguments["real"]) + 1j * checks.vector("imag", arguments["imag"])
        return FrequencyResponse(arguments["frequencies"], gains)
    return classes[kind](**arguments)


def save_channels(channels: Mapping[str, Any], path: PathLike) -> None:
    """Write channels, by signal name, to a JSON file.

    Args:
        channels: The channels by signal name, or a plant of one input with an output for each signal.
        path: Where to.

    Raises:
        InputError: A channel is of a kind that cannot be stored.
    """
    body = {name: channel_to_dict(channel) for name, channel in as_channels(channels).items()}
    storage.save_json(path, "channels", _VERSION, {"channels": body})


def load_channels(path: PathLike) -> dict[str, Channel]:
    """Read what `save_channels` wrote.

    Args:
        path: The file.

    Returns:
        The channels by signal name.

    Raises:
        InputError: It is of another kind, or damaged.
    """
    with storage.load_json(path, "channels", _VERSION) as document:
        return {name: channel_from_dict(body) for name, body in document["channels"].items()}
