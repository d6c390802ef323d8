"""The model behind every problem and observer: a system with labels, whose inputs are unknown or known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbp_opt import checks
from cbp_opt.channels.base import Channel
from cbp_opt.channels.compose import as_channels, output_names
from cbp_opt.channels.conversion import is_measured, is_nonlinear, labels, named_system
from cbp_opt.channels.dynamics import NonlinearSystem
from cbp_opt.channels.linear_system import from_system
from cbp_opt.channels.sampled_plant import SampledPlant
from cbp_opt.channels.system import System
from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.recording import FrozenMapping, sampling_rate

Selection = int | str | Sequence[int | str] | Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Plant:
    """Exactly one of a linear `system`, `channels` by output, and nonlinear `dynamics`.

    The unknown inputs come first, and then the known ones. Channels have one input and show no states.
    """

    unknown: tuple[str, ...]
    known: tuple[str, ...]
    outputs: tuple[str, ...]
    states: tuple[str, ...] = ()
    system: System | None = None
    channels: Mapping[str, Channel] | None = None
    dynamics: NonlinearSystem | None = None

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.unknown + self.known

    @property
    def signals(self) -> tuple[str, ...]:
        """What is measured: the outputs and then the known inputs, each under a label of its own."""
        return self.outputs + tuple(f"{name}_input" if name in self.outputs else name for name in self.known)

    @property
    def linear(self) -> System:
        if self.system is None:
            raise InputError(
                "This needs a linear plant with states, such as control.ss(A, B, C, D)."
                + (" Linearise it, or use Problem." if self.dynamics else "")
            )
        return self.system

    @property
    def from_unknown(self) -> System:
        return self.linear.pick(inputs=slice(len(self.unknown)))

    @property
    def band_limited(self) -> bool:
        """Whether any of its channels is."""
        if self.channels is None:
            return self.linear.fs is None
        return any(channel.band_limited for channel in self.channels.values())

    def as_channels(self) -> dict[str, Channel]:
        """A channel for each output of a linear plant of one input."""
        if self.channels is not None:
            return dict(self.channels)
        if len(self.inputs) != 1:
            raise InputError(f"The plant has {len(self.inputs)} inputs, and channels share one. Pick it.")
        return {name: from_system(self.linear.pick([row])) for row, name in enumerate(self.outputs)}

    def sample(self, fs: float) -> SampledPlant:
        """A linear plant at `fs` hertz.

        A continuous system keeps its states, and its inputs are linear between samples, as in the simulations
        of SciPy and python-control. Channels have no states to keep, and keep their frequency response.
        """
        if self.channels is not None:
            return SampledPlant.of_channels([channel.sample(fs) for channel in self.channels.values()])
        _require_rate(self.linear.fs, fs)
        return SampledPlant.of_system(self.linear, fs, len(self.unknown))

    def known_samples(self, samples: Any, length: int) -> Array:
        """A row for each known input, from a mapping of labels to `length` samples or to a constant."""
        samples = {} if samples is None else samples
        if not isinstance(samples, Mapping):
            raise InputError("known must map each known input's label to its samples: {'voltage': samples}.")
        given = {self.inputs[_indices("input", key, self.inputs)[0]]: row for key, row in samples.items()}
        rows = np.zeros((len(self.known), length))
        for row, name in zip(rows, self.known, strict=True):
            if name not in given:
                raise InputError(
                    f"Input {name!r} is neither unknown nor given. Add it to unknown=, or give its samples "
                    f"as known={{{name!r}: samples}}."
                )
            values = checks.vector(f"The known input {name!r}", np.atleast_1d(given[name]))
            if np.ndim(given[name]) and len(values) != length:
                raise InputError(
                    f"The known input {name!r} has {len(values)} samples, but the recording has {length}. "
                    "Give one for each, or one number."
                )
            row[:] = values
        return rows


def as_plant(
    model: Any,
    *,
    unknown: Selection | None = None,
    known: Selection | None = None,
    outputs: Selection | None = None,
    fs: float | None = None,
    signals: Sequence[str] = (),
) -> Plant:
    """`model` as a plant.

    Args:
        model: Channels by signal name, a system of python-control or SciPy, or a plant.
        unknown: Inputs by label or number. By default those that are not `known`.
        known: Likewise. A mapping counts by its keys.
        outputs: The outputs that are measured. By default all.
        fs: The rate of the data, which a discrete system must share, and takes if it has none.
        signals: The names of the recorded signals. As many unlabelled outputs take them, in order.
    """
    fs = None if fs is None else sampling_rate(fs)
    whole = model if isinstance(model, Plant) else _converted(model, fs)
    if (own := whole.system or whole.dynamics) and fs:
        _require_rate(own.fs, fs)
    inputs, names = whole.inputs, whole.outputs
    given = _indices("input", whole.known if known is None and unknown is None else known, inputs)
    if unknown is None:
        hidden = [k for k in range(len(inputs)) if k not in given]
    elif both := set(hidden := _indices("input", unknown, inputs)) & set(given):
        raise InputError(f"Input {inputs[min(both)]!r} is both unknown and known. Leave it out of one.")
    order = hidden + [k for k in range(len(inputs)) if k not in hidden]
    rows = list(range(len(names))) if outputs is None else _indices("output", outputs, names)
    if not rows:
        raise InputError("Name at least one output, such as outputs=[0].")
    if whole.channels is not None and not hidden:
        raise InputError("The one input of channels is the unknown. Leave out known=.")
    kept = output_names([names[k] for k in rows], signals)
    channels = whole.channels and {new: whole.channels[names[k]] for new, k in zip(kept, rows, strict=True)}
    return Plant(
        tuple(inputs[k] for k in hidden),
        tuple(inputs[k] for k in order[len(hidden) :]),
        kept,
        whole.states,
        whole.system and whole.system.pick(rows, order),
        None if channels is None else FrozenMapping(channels),
        whole.dynamics and whole.dynamics.pick(rows, order),
    )


def _converted(model: Any, fs: float | None) -> Plant:
    if isinstance(model, Mapping | Channel) or is_measured(model):
        channels = as_channels(model)
        inputs = labels(model, "input", 1) if is_measured(model) else ("input",)
        return Plant(inputs, (), tuple(channels), channels=channels)
    if is_nonlinear(model):
        dynamics = NonlinearSystem.of(model, fs)
        inputs, outputs = labels(model, "input", model.ninputs), labels(model, "output", model.noutputs)
        return Plant(inputs, (), outputs, dynamics.states, dynamics=dynamics)
    named = named_system(model)
    system = named.system if named.timed else replace(named.system, fs=fs or 1.0)
    return Plant(named.inputs, (), named.outputs, named.states, system)


def _require_rate(own: float | None, fs: float) -> None:
    if own and not np.isclose(fs, own, rtol=1e-6, atol=0):
        raise InputError(
            f"The plant is discrete at {own:g} Hz, so it cannot be observed at fs={fs:g}. "
            "Give signals at its rate, or the continuous plant."
        )


def _indices(kind: str, selection: Any, names: tuple[str, ...]) -> list[int]:
    indices: list[int] = []
    if selection is None:
        return indices
    for item in selection if np.iterable(selection) and not isinstance(selection, str) else [selection]:
        if isinstance(item, str):
            indices.append(names.index(checks.choice(kind, item, names)))
        elif (index := checks.whole_number(f"The number of an {kind}", item, at_least=0)) < len(names):
            indices.append(index)
        else:
            raise InputError(f"The plant has no {kind} {index}: its {kind}s are 0 to {len(names) - 1}.")
    if len(set(indices)) < len(indices):
        raise InputError(f"An {kind} is named twice in {list(selection)!r}. Name each once.")
    return indices
