"""Running an observer over chunks as they arrive. A whole record is one chunk."""

import warnings
from functools import cache
from typing import Any

import numpy as np

from cbp_opt import checks
from cbp_opt.checks import Array
from cbp_opt.errors import InputError, SignalWarning
from cbp_opt.observers.gaps import Interpolator, Substitutes
from cbp_opt.observers.innovations import InnovationTest
from cbp_opt.observers.marks import Doubts, Jumps, Reach
from cbp_opt.observers.noise import warn_if_swamped
from cbp_opt.observers.runtime import Runtime, reach_of
from cbp_opt.observers.signals import PlantEstimate, Recent, signal_rows
from cbp_opt.observers.smoothing import Smoothing
from cbp_opt.observers.stretch import Stretch

_JUDGED_SAMPLES = 512


class Pass:
    """One pass of an observer over samples with gaps. `whole` holds them if they come in one chunk."""

    def __init__(self, runtime: Runtime, edges: str, initial: Any, test: bool, whole: Array | None) -> None:
        model, plant = runtime.model, runtime.model.plant
        self.runtime, self._whole, self._initial = runtime, whole, _state(runtime, initial)
        self._edges = checks.choice("edges", edges, ("fit", "guess", "hold", "rest"))
        self._jumps = Jumps(len(plant.known)) if plant.known and model.continuous else None
        # The innovations also tell how much noise there is, beside which a doubt may be slight.
        flawless = whole is not None and not self._jumps and not np.isnan(whole.sum())
        needed = test or runtime.smooths or (runtime.recursive and not flawless)
        self._filter = shaped = runtime.tested if needed else runtime.plain
        runner = Smoothing if runtime.smooths else Stretch
        self.runner = runner(runtime, shaped, edges, self._initial, whole is not None)
        self.received, self._filled, self._computed = 0, 0, -shaped.state_lead
        self._interpolator = Interpolator(len(plant.signals), len(model.R) * runtime.smooths)
        self._doubts, self._lost = Doubts(runtime, len(shaped.system.C)), Reach(lambda: runtime.reach)
        spare = len(model.R) > len(plant.unknown) and not runtime.smooths
        self._substitutes = Substitutes(runtime, self._other) if spare else None
        self.test = InnovationTest(runtime) if test else None
        self._unmeasured = Reach(cache(lambda: reach_of(runtime.innovation_taps)), -1)
        self._unscored = np.zeros((len(plant.signals), shaped.state_lead))

    def _other(self, runtime: Runtime, from_start: bool) -> "Pass":
        edges = self._edges if from_start else "fit" if runtime.recursive else "hold"
        initial = self._initial if runtime.model.channels is None or self._initial is None else "rest"
        whole = None if runtime.smooths else self._whole
        other = Pass(runtime, edges, initial if from_start else None, False, whole)
        other._substitutes = None
        return other

    def advance(self, samples: Array, *, last: bool) -> Array:
        """The next columns of the estimates and, with a test, of the innovations and the statistic."""
        runtime, E, gaps = self.runtime, self._filter.estimates, bool(np.isnan(samples.sum()))
        if gaps and self.test:
            self._unmeasured.add(self.received, np.isnan(samples))
        (filled, errors), start = self._interpolator.fill(samples, gaps=gaps, last=last), self._filled
        self.received, self._filled = self.received + samples.shape[1], start + filled.shape[1]
        if self._jumps and (jumps := self._jumps.find(filled[len(runtime.model.R) :])).any():
            errors = runtime.jump_errors @ jumps + (0 if errors is None else errors)
            self._unmeasured.add(start, jumps * bool(self.test))
        if errors is not None and errors.any():
            self.runner.sound = min(self.runner.sound, start + np.nonzero(errors)[1].min())
            self._doubts.add(start, np.where(lost := np.isinf(errors), 0, errors))
            if runtime.smooths:  # which finds them itself
                filled = np.where(lost, np.nan, filled)
            else:
                self._lost.add(start, lost)
        rows = self.runner.feed(filled, last=last)
        newest, count = self._computed + self._filter.delay, rows.shape[1]
        self._computed += count
        self._lost.mark(rows, newest)
        self._doubts.mark(rows, newest)
        if self.test:
            self._unmeasured.mark(rows[E:], newest)
            rows[E:, max(0, self._filled - newest) :] = np.nan
            queue = np.concatenate([self._unscored, filled], axis=1)
            rows = np.concatenate([rows, self.test.update(rows[E:], queue[:, :count])[None]])
            self._unscored = queue[:, count:]
        rows = rows if self.test else rows[:E]
        return self._substitutes.apply(samples, rows, gaps=gaps, last=last) if self._substitutes else rows


def _state(runtime: Runtime, initial: Any) -> Array | None:
    count = len(runtime.model.plant.states)
    if initial is None or isinstance(initial, str):
        at_rest = checks.choice("initial", initial or "free", ("free", "rest")) == "rest"
        return np.zeros(count) if at_rest else None
    if runtime.model.channels is not None:
        raise InputError("Channels show no state to start from. Give initial='rest', or the plant.")
    if len(state := checks.vector("initial", np.atleast_1d(initial))) != count:
        raise InputError(f"initial must have a value for each of the {count} states, not {len(state)}.")
    return state


class Stream:
    """A running observer; get one from `Observer.stream`.

    Joined together, the results of every `push` and of `finish` do not depend on the sizes of the chunks.
    They are those of `Observer.run`, except that a stream cannot look ahead to fit a plant's first state: it
    gives NaN until that is settled. A state can be complete a sample before the input is, so a result's
    `states` and `inputs` may differ in length. Memory use is bounded.

    Attributes:
        warm_up: The samples that must arrive before the first estimate leaves.
        threshold: The value of `statistic` above which an alarm is raised.
        innovations: What the model did not expect of the newest samples, with a column for each input
            estimated by the last call. NaN where a missing sample, or one from beyond either end, has a part.
        statistic: The largest mean square of an innovation over the last half second, over its expected
            value. NaN where the innovations are, and while the first seconds set that value.
        alarms: Where `statistic` exceeds `threshold`. The first alarm also gives a `SignalWarning`.
    """

    def __init__(self, _pass: Pass) -> None:
        self._pass, self._runtime, self._emitted = _pass, _pass.runtime, -_pass.runtime.filter.state_lead
        self._finished = self._alarmed = False
        self._unjudged = Recent(np.zeros((len(self._runtime.filter.leads), 0)), 1)
        self.warm_up, self.threshold = _pass.runner.warm_up, _pass.test.threshold if _pass.test else np.inf
        self.innovations = np.zeros((_pass.test.count if _pass.test else 0, 0))
        self.statistic, self.alarms = np.zeros(0), np.zeros(0, bool)

    def push(self, chunk: Any, known: Any = None) -> PlantEstimate:
        """The estimates that these samples complete.

        Args:
            chunk: The next samples of the outputs, as `Observer.run` takes them. A number is one sample.
            known: The known inputs at the same instants.

        Raises:
            InputError: The chunk is malformed; the stream is then as it was.
        """
        samples = signal_rows(self._runtime.model.plant, self._runtime.model.rate, chunk, known)
        early, found = self._pass.received < _JUDGED_SAMPLES, self._advance(samples, last=False)
        if early and self._pass.test and not self._runtime.modelled:
            self._unjudged.add(samples, samples.shape[1] + _JUDGED_SAMPLES)
            if self._pass.received >= _JUDGED_SAMPLES:
                warn_if_swamped(self._runtime, self._unjudged.get(self._pass.received))
        return found

    def finish(self) -> PlantEstimate:
        """The estimates still owed, as `edges` says, or NaN if nothing gives them. This closes the stream."""
        return self._advance(np.zeros((len(self._runtime.filter.leads), 0)), last=True)

    def _advance(self, samples: Array, *, last: bool) -> PlantEstimate:
        if self._finished:
            raise InputError("This stream has finished. Start another with observer.stream().")
        self._finished, shaped = last, self._runtime.plain
        rows = self._pass.advance(samples, last=last)
        states = rows[self._runtime.states, : rows.shape[1] - shaped.state_lead * last]
        first, self._emitted = self._emitted, self._emitted + rows.shape[1]
        rows = rows[:, max(0, -first) :]
        if self._pass.test:
            self.innovations, self.statistic = rows[shaped.estimates : -1], rows[-1]
            self.alarms = self.statistic > self.threshold
            if not self._alarmed and self.alarms.any():
                self._alarmed = True
                warnings.warn(
                    f"From sample {max(0, first) + shaped.delay + int(np.argmax(self.alarms))} the signals "
                    "contradict the observer's model, so its estimates cannot be trusted. Check for a stuck "
                    "or disturbed sensor; stream.alarms marks the estimates concerned.",
                    SignalWarning,
                    stacklevel=3,
                )
        return PlantEstimate(rows[self._runtime.inputs], states)
