"""Which model suits a plant: its states, or the convolutions of its channels."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbp_opt import checks
from cbp_opt.channels.plant import Plant, as_plant
from cbp_opt.channels.sampled import SampledChannel
from cbp_opt.channels.sampled_plant import SampledPlant
from cbp_opt.channels.system import System
from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.problems.constraints import Periodic
from cbp_opt.problems.convolution import ConvolutionModel
from cbp_opt.problems.linearised import NonlinearModel
from cbp_opt.problems.model import Model
from cbp_opt.problems.parts import OnVariables, Part
from cbp_opt.problems.states import StateModel
from cbp_opt.problems.terms import Regulariser
from cbp_opt.problems.uncertainty import ChannelUncertainty
from cbp_opt.recording import Recording

# A step by states costs about as much as one by this many taps, for each state and besides.
_TAPS_PER_STATE, _TAPS_BESIDES = 10, 30
_MANY_STATES, _FEW_STATES = 60, 2


@dataclass(frozen=True)
class Needs:
    """What the parts of a problem ask of its model.

    Attributes:
        convolution: The option or part that only convolutions can give, if there is one.
        states: Whether a part acts on a state.
        wraps: Whether the recording is one cycle.
        smooth: Whether no term weighs the size of the input, as `Sparsity` does.
        streams: Whether the model is for a moving horizon.
    """

    convolution: str | None
    states: bool
    wraps: bool
    smooth: bool
    streams: bool = False

    @classmethod
    def of(cls, plant: Plant, recording: Recording, parts: Iterable[Part], free_scale: bool) -> "Needs":
        parts = list(parts)
        reasons = {
            "free_scale": free_scale,
            "ChannelUncertainty": any(isinstance(part, ChannelUncertainty) for part in parts),
            "Periodic()": any(isinstance(part, Periodic) and not part.period for part in parts),
        }
        labels = {label for part in parts if isinstance(part, OnVariables) for label in part._labels() or ()}
        return cls(
            next((reason for reason, holds in reasons.items() if holds), None),
            not labels.isdisjoint(plant.states),
            recording.periodic or reasons["Periodic()"],
            min((part.order for part in parts if isinstance(part, Regulariser)), default=1) > 0,
        )


@dataclass(frozen=True, eq=False)
class Formulation:
    """A plant with what is known of it.

    Attributes:
        known: The samples of known inputs, by label. A recording may hold the others.
        initial: "free", "rest", or the first state with NaN where it is free.
    """

    plant: Plant
    known: Mapping[Any, Any]
    initial: str | Array

    @classmethod
    def of(cls, recording: Recording, model: Any, unknown: Any, known: Any, initial: Any) -> "Formulation":
        if isinstance(known, np.ndarray) and known.dtype.kind == "f":
            raise InputError("Give the known inputs by name, as in known={'voltage': samples}.")
        selection = {"unknown": unknown, "known": known, "fs": require_recording(recording).fs}
        plant = as_plant(model, **selection)
        if not set(plant.outputs) <= set(recording.names):
            given = plant.signals[len(plant.outputs) :]
            plant = as_plant(
                plant, **selection, signals=[name for name in recording.names if name not in given]
            )
        return cls(plant, known if isinstance(known, Mapping) else {}, _first_state(initial, plant))

    def with_jacobian(self, jacobian: Any) -> "Formulation":
        if jacobian is None:
            return self
        if self.plant.dynamics is None or not callable(jacobian):
            raise InputError("jacobian is for a control.nlsys: a function (t, x, u, params) -> (A, B, C, D).")
        return replace(
            self, plant=replace(self.plant, dynamics=replace(self.plant.dynamics, jacobian=jacobian))
        )

    def known_samples(self, signals: Mapping[str, Any], length: int) -> Array:
        plant = self.plant
        names = zip(plant.known, plant.signals[len(plant.outputs) :], strict=True)
        recorded = {label: signals[name] for label, name in names if name in signals}
        return plant.known_samples({**recorded, **self.known}, length)

    def require_one_source(self, recording: Recording, renewed: Collection[str]) -> None:
        """Refuse a new recording that holds other samples of a known input than those that would be used."""
        for label, samples in self.known.items():
            stale = label in recording and label not in renewed and np.ndim(samples)
            if stale and not np.array_equal(samples, recording[label]):
                raise InputError(
                    f"The recording holds {label!r}, and the problem has other samples of it from known=. "
                    f"Say which to use, as in known={{{label!r}: recording[{label!r}]}}."
                )

    def model(self, recording: Recording, needs: Needs, earlier: Model | None = None) -> Model:
        """`earlier` had the same needs, and lends its sampled channels."""
        plant, known = self.plant, self.known_samples(recording.signals, len(recording))
        if missing := [name for name in plant.outputs if name not in recording.names]:
            unknown = checks.unknown_name("signal", missing[0], recording.names)
            raise InputError(f"Each output of the plant needs a signal of its name. {unknown}")
        if len(plant.outputs) < len(recording.names):
            recording = recording.select(name for name in recording.names if name in plant.outputs)
        if (
            isinstance(earlier, ConvolutionModel)
            and not plant.band_limited  # whose start follows from the samples
            and (reused := earlier.reused_for(recording))
        ):
            return reused
        single = len(plant.inputs) == 1 and not plant.known and isinstance(self.initial, str)
        if single and not needs.states and plant.dynamics is None:
            if model := self._convolution(recording, needs):
                return model
        elif needs.convolution:
            raise InputError(
                f"{needs.convolution} needs a linear plant of one input that starts free or at rest, and no "
                "part on a state. Leave it out."
            )
        if plant.dynamics:
            return NonlinearModel.blank(recording, plant, known, self.first_state(len(plant.states)))
        sampled = plant.sample(recording.fs)
        if sampled.channels:
            system = System.sharing_input([each.matrices().system(recording.fs) for each in sampled.channels])
            sampled = SampledPlant.of_system(system, recording.fs, 1)
        return StateModel.of(recording, plant, sampled, known, self.first_state(len(sampled.A)))

    def first_state(self, count: int) -> Array:
        if isinstance(self.initial, str):
            return np.full(count, np.nan if self.initial == "free" else 0.0)
        return self.initial

    def _convolution(self, recording: Recording, needs: Needs) -> ConvolutionModel | None:
        """The model by convolutions, if it is needed or is the cheaper one."""
        system, asked = self.plant.system, bool(needs.convolution) or needs.wraps
        # The input's few earlier samples can stand for the state of a small discrete system, exactly. But
        # nothing would hold a state that fades before the signals begin.
        begun = not any(np.isnan(each[0]) for each in recording.signals.values())
        small = (
            begun and system and system.fs and 0 < system.order <= _FEW_STATES and system.minimal() is system
        )
        if system and not asked and system.order < _MANY_STATES and (needs.streams or not small):
            return None
        try:
            model = ConvolutionModel.of(
                recording, self.plant, needs.wraps, self.initial == "rest", needs.smooth
            )
        except InputError:  # states can take a response that does not die away
            if not system and all(map(_dies_away, self.plant.sample(recording.fs).channels)):
                raise
            if needs.convolution:
                raise InputError(
                    f"{needs.convolution} needs a plant whose response dies away, and this one is unstable, "
                    "undamped or integrates. Leave it out."
                ) from None
            return None
        if self.plant.band_limited and model.grid.future and model.starts_quietly:
            # So long a free history would stall the solver, to no gain.
            return ConvolutionModel.of(recording, self.plant, False, True, needs.smooth)
        if asked or model.grid.future:
            return model
        if system and small:
            grid = replace(model.grid, history=0 if model.rest else system.order)
            return (
                replace(model, grid=grid, state_only=True) if model.basis.width <= system.order + 1 else None
            )
        order = sum(
            each.delay_samples + sum(stage.order for stage in each.stages) for each in model.sampled.values()
        )
        return model if model.basis.width <= _TAPS_PER_STATE * order + _TAPS_BESIDES else None


def require_recording(recording: Any) -> Recording:
    if not isinstance(recording, Recording):
        raise InputError(
            f"A problem needs a Recording, not a {type(recording).__name__}: "
            "Recording({'name': samples}, fs=100.0)."
        )
    return recording


def _dies_away(channel: SampledChannel) -> bool:
    try:
        channel.kernel()
    except InputError:
        return False
    return True


def _first_state(initial: Any, plant: Plant) -> str | Array:
    if isinstance(initial, str):
        return checks.choice("initial", initial, ("free", "rest"))
    if not plant.states:
        raise InputError("This plant shows no states, so initial must be 'free' or 'rest'.")
    if isinstance(initial, Mapping):
        given = {checks.choice("state", label, plant.states): value for label, value in initial.items()}
        initial = [given.get(label, np.nan) for label in plant.states]
    state = checks.vector("initial", np.atleast_1d(initial), allow_nan=True)
    if len(state) != len(plant.states):
        raise InputError(
            f"initial has {len(state)} values, but the plant has {len(plant.states)} states: "
            f"{', '.join(plant.states)}. Give one for each, with NaN where it is free."
        )
    return state
