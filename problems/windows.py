"""The windows of a moving horizon: which samples each holds, and the model on them."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.problems.convolution import ANCHOR, ConvolutionModel
from cbp_opt.problems.declaration import Declaration
from cbp_opt.problems.model import Arrival, Model
from cbp_opt.problems.squares import HIGHEST_ORDER, Grid
from cbp_opt.problems.states import StateModel, weak_start
from cbp_opt.recording import Recording

_LOOSE_ANCHOR = 1e-6


class Windows(ABC):
    """The samples of a window have a row per signal and then per known input.

    Attributes:
        before: The signals that the first window sees before the stream begins.
        spare: The samples that a window needs beyond a step.
    """

    before: Array
    spare = 0

    @abstractmethod
    def start(self, newest: int) -> int:
        """The stream's sample at which the grid begins, once `newest` samples have been taken."""

    @abstractmethod
    def model(self, samples: Array, start: int, arrival: Arrival | None) -> Model:
        """Without an arrival cost, nothing earlier is known."""


def windows_of(declaration: Declaration, length: int) -> Windows:
    if isinstance(declaration.model, StateModel):
        return _StateWindows(declaration, declaration.model, length)
    assert isinstance(declaration.model, ConvolutionModel)
    return _ConvolutionWindows(declaration, declaration.model, length)


class _ConvolutionWindows(Windows):
    """The stream starts a whole horizon after a weak anchor. The samples between are missing, or at rest."""

    def __init__(self, declaration: Declaration, model: ConvolutionModel, length: int) -> None:
        if model.grid.future:
            raise InputError("A stream needs causal channels. Delay the signals and the channels alike.")
        history = max(model.basis.width - 1, len(model.basis.denominator) - 1 + HIGHEST_ORDER)
        self._model, form = (
            replace(model, grid=Grid(length, history, False), rest=False, state_only=False),
            declaration.form,
        )
        self.before = np.full((len(model.recording.names), history + length), 0.0 if model.rest else np.nan)
        level = (
            0.0 if model.rest else model.constant_input(declaration.all_fits) / model.basis.denominator.sum()
        )
        # No signal would correct a level that the anchor had set.
        root = np.sqrt((ANCHOR if model.level is None else _LOOSE_ANCHOR) * form.scales.energy)
        self._anchor = Arrival(
            root * np.eye(history, history + len(form.offsets)), np.full(history, root * level), history
        )

    def start(self, newest: int) -> int:
        return newest - self._model.grid.size

    def model(self, samples: Array, start: int, arrival: Arrival | None) -> Model:
        own, history = self._model, self._model.grid.history
        names = own.recording.names
        return replace(
            own,
            recording=Recording(dict(zip(names, samples[:, history:], strict=True)), own.recording.fs),
            arrival=arrival or self._anchor,
            past=dict(zip(names, ~np.isnan(samples[:, :history]) * 1.0, strict=True)),
        )


class _StateWindows(Windows):
    """The window grows from the first sample until it spans the horizon."""

    spare = HIGHEST_ORDER

    def __init__(self, declaration: Declaration, model: StateModel, length: int) -> None:
        self._model, self._length, form = model, length, declaration.form
        self.before = np.zeros((len(model.recording.names), 0))
        self._weak = weak_start(model, form.scales, len(form.offsets))

    def start(self, newest: int) -> int:
        return max(newest - self._length, 0)

    def model(self, samples: Array, start: int, arrival: Arrival | None) -> Model:
        own, missing = self._model, ((0, 0), (0, max(HIGHEST_ORDER + 1 - samples.shape[1], 0)))
        signals, known = np.split(samples, [len(own.recording.names)])
        named = zip(own.recording.names, np.pad(signals, missing, constant_values=np.nan), strict=True)
        fs, initial = own.recording.fs, np.full(len(own.states), np.nan) if start else own.initial
        recording = Recording(dict(named), fs, start_time=own.recording.start_time + start / fs)
        return own.window(recording, np.pad(known, missing, mode="edge"), initial, arrival or self._weak)
