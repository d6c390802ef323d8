"""A declared problem as a stream: moving-horizon estimation.

Each step solves the problem on the latest samples, and older ones enter as an arrival cost.
"""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbp_opt import checks
from cbp_opt.checks import Array
from cbp_opt.errors import EstimateWarning, InputError
from cbp_opt.problems.arrival import carried
from cbp_opt.problems.constraints import Periodic
from cbp_opt.problems.convolution import ConvolutionModel
from cbp_opt.problems.declaration import Declaration
from cbp_opt.problems.errors import SolverError
from cbp_opt.problems.form import Form, Limit
from cbp_opt.problems.model import Arrival
from cbp_opt.problems.nonlinear import trajectory_of
from cbp_opt.problems.open_inputs import running_means
from cbp_opt.problems.posterior import NEAR_MEAN, Solved
from cbp_opt.problems.relinearise import solved
from cbp_opt.problems.solvers.choice import Solver
from cbp_opt.problems.squares import HIGHEST_ORDER, Squares
from cbp_opt.problems.terms import MeanMatch
from cbp_opt.problems.uncertainty import ChannelUncertainty
from cbp_opt.problems.windows import windows_of
from cbp_opt.recording import Recording

_HORIZON_S, _MOST_SAMPLES = 2.0, 1_000_000


@dataclass(frozen=True, eq=False)
class _Window(Declaration):
    """The problem on one horizon. Its grid's samples before `first` are from before the stream began."""

    first: int
    starts_with_jump: bool
    near_mean: Sequence[Squares]
    streams = True

    def _form(self, all_weights: Mapping[str, Mapping[int, float]]) -> Form:
        form = super()._form(all_weights)
        begun = np.arange(self.model.grid.size) >= self.first
        ties = [
            replace(self._on_rows(t.taps, begun * t.weights[-1], t.on), target=t.target)
            for t in self.near_mean
        ]
        return replace(form, squares={**form.squares, NEAR_MEAN: ties}) if ties else form

    @property
    def signals_set_level(self) -> bool:
        return bool(self.near_mean) or super().signals_set_level

    @property
    def jump(self) -> int | None:
        return self.first if self.starts_with_jump else None

    @property
    def _first_limited(self) -> int:
        return max(self.first, self.model.first_row)


class MovingHorizon:
    """A problem that is solved again as its signals arrive; get one from `Problem.stream`.

    The results do not depend on the sizes of the chunks, and memory use is constant.

    Args:
        declaration: The problem.
        horizon: The seconds in each solve. None takes twice what the wait and the step need, and at least 2.
        lag: The seconds to wait after a sample has reached the farthest sensor.
        step: The seconds between solves.
        solver: The solver of each.
        near_mean: The terms that hold the inputs where the signals leave them open.

    Attributes:
        latency: The most seconds by which the results trail the newest sample.
        inputs: The unknown inputs over the samples that the last call gave, as (inputs, samples).
        states: The plant's states over those samples, as (states, samples).
    """

    def __init__(
        self,
        declaration: Declaration,
        horizon: float | None,
        lag: float,
        step: float,
        solver: Solver,
        near_mean: Sequence[Squares] = (),
    ) -> None:
        model = self._model = declaration.model
        self._settings = declaration.settings
        self._solver, self._near_mean = solver, running_means(declaration) or near_mean
        if any(not part.period for part in declaration.of_kind(Periodic).values()):
            raise InputError("A stream has no end to wrap around. Give Periodic a period, or leave it out.")
        plant, fs = model.plant, model.recording.fs
        self._names = (*model.recording.names, *plant.signals[len(plant.outputs) :])
        self._wait = math.ceil(model.delay_samples + checks.number("lag", lag, at_least=0) * fs - 1e-9)
        self._step = max(1, round(checks.number("step", step, above=0) * fs))
        self.latency = (self._wait + self._step - 1) / fs
        if horizon is None:
            horizon = max(_HORIZON_S, 2 * (max(self._wait, HIGHEST_ORDER) + self._step) / fs)
        length = round(checks.number("horizon", horizon, above=0) * fs)
        self._windows = windows_of(declaration, min(length, _MOST_SAMPLES))
        if not (least := max(self._wait, self._windows.spare) + self._step) <= length <= _MOST_SAMPLES:
            raise InputError(
                f"horizon must be from {least / fs:.3g} s (the delay, lag and step together) to "
                f"{_MOST_SAMPLES / fs:g} s, not {horizon:g}. Give horizon=, lag= and step= in seconds."
            )
        self._parts, self._free_scale = declaration.with_settings_fixed(), declaration.free_scale
        for label in declaration.of_kind(MeanMatch) if declaration.needs_means else ():
            del self._parts[label]
        self._jumps = isinstance(model, ConvolutionModel) and (model.rest or declaration.jump is not None)
        self._declared = model.grid.length
        uncertain = next(iter(declaration.of_kind(ChannelUncertainty).values()), None)
        self._modes = np.zeros((self._declared, 0)) if uncertain is None else uncertain.modes

        # A row for each name and then each mode: the window's samples, and those not yet solved for.
        extra = len(plant.known) + self._modes.shape[1]
        self._samples = np.pad(self._windows.before, ((0, extra), (0, 0)))
        self._start, self._solved_to, self._sent = self._windows.start(0), 0, 0
        self._last: Solved | None = None
        self._arrival: Arrival | None = None
        self._finished = False
        self._shown = len(model.inputs) + min(len(model.states), len(plant.states))
        self._newest = np.full(self._shown, np.nan)  # the last samples that were given
        self._gave([])
        trial = np.ones((len(self._samples), length - self._windows.start(length)))
        self._window(trial, 0, None)  # refuses a part that does not fit a horizon

    def push(self, chunk: Recording | Mapping[str, ArrayLike], *, modes: ArrayLike | None = None) -> Array:
        """Take the next samples.

        Args:
            chunk: Equally many samples of each signal and each known input, perhaps none. NaN marks a missing
                sample of a signal.
            modes: (samples, r) rows of `ChannelUncertainty` for these samples. By default the problem's own
                are used, for as long as they last.

        Returns:
            The samples of the unknown input that are now complete, with a row for each if there are several.
            They are NaN where a whole horizon held nothing to fit.

        Raises:
            InputError: The chunk lacks a signal, or the stream has outlasted a part's values per sample.
        """
        if self._finished:
            raise InputError("This stream has finished. Start another with problem.stream().")
        self._samples = np.hstack([self._samples, self._rows(chunk, modes)])
        return self._gave([self._advance(self._step, self._wait) for _ in range(self._pending // self._step)])

    def finish(self) -> Array:
        """The remaining samples, so that in all there is one for each sample pushed."""
        rest = [self._advance(self._pending, 0)] if self._sent < self._solved_to + self._pending else []
        self._finished = True
        return self._gave(rest)

    def contradictions(self) -> dict[str, float]:
        """`Solution.contradictions` of the latest horizon; empty if it had nothing to fit."""
        return {} if self._last is None else self._last.contradictions(self._settings.variance)

    @property
    def _pending(self) -> int:
        return self._start + self._samples.shape[1] - self._solved_to

    def _gave(self, pieces: list[Array]) -> Array:
        found = np.hstack([np.zeros((self._shown, 0)), *pieces])
        self.inputs, self.states = found[: len(self._model.inputs)], found[len(self._model.inputs) :]
        return np.asarray(self.inputs[0] if len(self.inputs) == 1 else self.inputs)

    def _rows(self, chunk: Recording | Mapping[str, ArrayLike], modes: ArrayLike | None) -> Array:
        fs, first = self._model.recording.fs, self._solved_to + self._pending
        if isinstance(chunk, Recording) and chunk.fs != fs:
            raise InputError(f"The stream runs at {fs:g} Hz, and this chunk at {chunk.fs:g} Hz. Resample it.")
        signals = chunk.signals if isinstance(chunk, Recording) else chunk
        if not isinstance(signals, Mapping) or any(name not in signals for name in self._names):
            raise InputError(f"A chunk must map each of {', '.join(self._names)} to samples, NaN if missing.")
        rows = [_samples(name, signals[name], name in self._model.recording.names) for name in self._names]
        count, width = len(rows[0]), self._modes.shape[1]
        if any(len(row) != count for row in rows):
            raise InputError("The signals of a chunk must be equally long. Mark missing samples with NaN.")
        if first + count > self._declared:
            for label, part in self._parts.items():
                if part._per_sample() and (modes is None or not isinstance(part, ChannelUncertainty)):
                    raise InputError(
                        f"{label!r} has values for {self._declared} samples, and the stream is longer. "
                        "Give it numbers instead, or hand push the modes of each chunk."
                    )
        if modes is None:
            return np.vstack([rows, self._modes[first : first + count].T]) if width else np.array(rows)
        given = ChannelUncertainty(np.asarray(modes)).modes
        if given.shape != (count, width):
            raise InputError(f"modes must be of shape {(count, width)}, not {given.shape}.")
        return np.vstack([rows, given.T])

    def _advance(self, count: int, wait: int) -> Array:
        """Take `count` more samples, solve the window, and give the new results but the last `wait`."""
        newest, last, arrival, guess = self._solved_to + count, self._last, None, None
        start = self._windows.start(newest)
        if last is not None:
            arrival = carried(last, start - self._start) if start > self._start else self._arrival
            guess = {key: np.pad(each, (0, count)) for key, each in last.optimum.multipliers.items()}
        samples = self._samples[:, start - self._start :]
        try:
            window = self._window(samples[:, : newest - start], start, arrival)
        except InputError:  # the signals that the problem needs are missing
            self._last = None
        else:
            self._last = self._solved(window, guess, _continued(last, start - self._start, window))
        found = np.full((self._shown, newest - start), np.nan)
        if self._last is not None:
            found = self._last.optimum.variables[: self._shown] / self._last.optimum.scale
        self._samples, self._start, self._solved_to, self._arrival = samples, start, newest, arrival
        sent, self._sent = self._sent, max(self._sent, newest - wait)
        if self._last is not None:
            _join(found, self._newest, sent - start, self._last.form.limits.values())
        if self._sent > sent or self._last is None:
            self._newest = found[:, self._sent - start - 1]
        return found[:, sent - start : self._sent - start]

    def _solved(
        self, window: _Window, guess: Mapping[str, Array] | None, along: Mapping[str, Array]
    ) -> Solved | None:
        """A nonlinear search that fails costs its own samples, and the next horizon starts afresh."""
        try:
            return solved(window, self._solver, guess, along)
        except SolverError as error:
            if not window.model.plant.dynamics:
                raise
            warnings.warn(f"One horizon gives NaN. {error}", EstimateWarning, stacklevel=5)
            return None

    def _window(self, samples: Array, start: int, arrival: Arrival | None) -> _Window:
        model = self._windows.model(samples[: len(self._names)], start, arrival)
        times = np.clip(start + np.arange(model.grid.size)[model.grid.recorded], 0, self._declared - 1)
        parts = {
            label: replace(part, modes=samples[len(self._names) :, model.grid.recorded].T)
            if isinstance(part, ChannelUncertainty)
            else part._at(times)
            for label, part in self._parts.items()
        }
        return _Window(model, parts, self._free_scale, -start, self._jumps, self._near_mean)


def _join(found: Array, before: Array, first: int, limits: Iterable[Limit]) -> None:
    """Move the samples from `first` on, until they follow those `before` within the limits on their slopes.

    Each horizon keeps its limits, but it revises the samples that were already given.
    """
    limits = sorted((each for each in limits if each.on < len(found)), key=lambda each: -len(each.taps))
    for on in {each.on for each in limits if len(each.taps) == 2}:
        last = before[on]
        for row in range(first, found.shape[1]):
            value = found[on, row]
            for limit in (each for each in limits if each.on == on):
                edge = (limit.bound[row] - limit.taps[1:].sum() * last) / limit.taps[0]
                value = edge if limit.sign * (value - edge) > 0 else value
            if value == found[on, row]:
                break
            found[on, row] = last = value


def _continued(last: Solved | None, moved: int, window: Declaration) -> dict[str, Array]:
    """The last trajectory of a nonlinear plant on the next window, with its end held."""
    if last is None or last.stated is None:
        return {}
    rows = np.minimum(moved + np.arange(window.model.grid.size), last.form.model.grid.size - 1)
    return {label: values[rows] for label, values in trajectory_of(last).items()}


def _samples(name: str, values: Any, may_be_missing: bool) -> Array:
    if not np.size(values):
        return np.zeros(0)
    return checks.vector(f"Signal {name!r}", np.atleast_1d(values), allow_nan=may_be_missing)
