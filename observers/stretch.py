"""A filter over an unbroken stretch of samples: how it starts, how it goes on, and how it ends."""

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.observers.filters import Filter
from cbp_opt.observers.runtime import Runtime
from cbp_opt.observers.signals import Recent


class Stretch:
    """Gives a column of estimates and innovations for each sample, alike for any sizes of chunk.

    `before` and `after` are the `edges` at each end, or None if nothing lies beyond it; the estimates there
    are then NaN. If the states lead and the stretch is a record's `first`, one more column holds the first.

    Nothing leaves until `warm_up` samples have arrived. A plant's first state is then fitted to them, and
    again at each doubling of their number, unless it is given.
    """

    def __init__(
        self, runtime: Runtime, shaped: Filter, warm_up: float, ends: list[str | None], initial: Array | None
    ) -> None:
        self._runtime, self._filter, self._warm_up, self._initial = runtime, shaped, warm_up, initial
        (self._before, self.after), self.first = ends, True
        self._kept = runtime.continuation.window if {"fit", "guess"} & set(ends) else 1
        self._context = self._history = self._free = np.zeros((len(shaped.leads), 0))
        self._recent, self._state = Recent(self._context, self._kept), np.zeros(shaped.system.order)
        self._supported, self._begun = np.zeros(shaped.estimates), False
        self._due = 0  # the samples in the next fit, if there is one
        self._owed, self._computed, self._unsettled = 0, 0, 0.0

    def feed(self, samples: Array, *, last: bool) -> Array:
        shaped, parts, blank, opening = self._filter, [], 0, None
        self._owed += samples.shape[1]
        if not self._begun:
            samples = np.hstack([self._context, samples]) if self._context.size else samples
            if not samples.size or (self._owed < self._warm_up and not last):
                self._context = samples.copy()
                return np.zeros((len(shaped.system.C), 0))
            self._context = self._history
        front, back, open_end = 0, 0, 0
        if self._before and not self._begun:
            past, self._supported[:] = self._beyond(samples, self._before, start=True)
            front = past.shape[1]
        if self._free.size:
            free, self._free = np.hsplit(self._free, [samples.shape[1]])
            samples = samples - np.pad(free, ((0, 0), (0, samples.shape[1] - free.shape[1])))
        if self.after:
            self._recent.add(samples)
        if front:
            samples = np.hstack([past[:, ::-1], samples])
        if last and self.after:
            future, open_end = self._beyond(self._recent.get(self._kept)[:, ::-1], self.after, start=False)
            back, samples = shaped.ahead, np.hstack([samples, future])
        if not self._begun:
            opening, lead = self._begin(samples, front + back), shaped.state_lead * self.first
            self._owed, blank = self._owed + lead, min(shaped.behind - front, self._owed) + lead
        while self._due and samples.shape[1] >= (needed := self._due - self._history.shape[1]):
            self._history = np.hstack([self._history, samples[:, :needed]])
            parts.append(self._run(samples[:, :needed], blank))
            samples, blank, self._owed = samples[:, needed:], 0, self._owed - parts[-1].shape[1]
            self._refit()
        if self._due:
            self._history = np.hstack([self._history, samples])
        parts.append(self._run(samples, blank, self._owed if last else None))
        self._owed -= parts[-1].shape[1]
        if opening is not None and shaped.state_lead and self.first:
            parts[0][: len(opening), 0] = opening
        rows = parts[0] if len(parts) == 1 else np.hstack(parts)
        if open_end:
            rows[: shaped.estimates, -open_end:] = np.nan
        return rows

    def _beyond(self, inward: Array, edges: str, *, start: bool) -> tuple[Array, int]:
        """The samples beyond an end, outwards, and how many estimates from that end they leave open."""
        shaped, runtime = self._filter, self._runtime
        if edges in ("hold", "rest"):
            return np.repeat(
                inward[:, :1] * (edges == "hold"), shaped.behind if start else shaped.ahead, 1
            ), 0
        taps = shaped.system.D[runtime.inputs.start].reshape(shaped.width, -1).T
        taps, own = (taps[:, ::-1], shaped.ahead) if start else (taps, shaped.behind)
        found = runtime.continuation.predict(inward, taps, own, start=start)
        if runtime.start and found.free.size:  # the fit of the first state is exact, where this is not
            return found.samples[:, : shaped.behind * (edges == "guess")], 0
        self._free = found.free
        return found.samples, int(np.sum(found.doubts > runtime.limit_at_ends(found))) * (edges == "fit")

    def _begin(self, samples: Array, added: int) -> Array | None:
        """Gives the plant's first state, as far as it is known."""
        start, extra, self._begun = self._runtime.start, self._filter.width - 1, True
        self._unsettled = self._supported.max()
        if start is None or samples.shape[1] <= extra:
            return self._initial
        if self._before in ("hold", "rest"):
            self._state = self._filter.steady @ samples[:, 0] * (self._before == "hold")
        elif self._initial is not None:
            self._state = start.given(self._initial, samples)
        else:
            most = self._runtime.fitted_samples + extra
            count = int(min(self._warm_up + added, samples.shape[1], most))
            self._supported, self._unsettled = self._supported + np.inf, np.inf
            if count - extra >= start.fewest or (self.first and self._warm_up == np.inf):
                self._fit(samples[:, :count])
            if count < most and self._warm_up < np.inf:
                self._due = min(max(2 * count, start.fewest + extra), most)
        return np.where(self._supported[: len(start.leave)] > 0, np.nan, start.leave @ self._state)

    def _fit(self, samples: Array) -> None:
        assert self._runtime.start
        self._state, self._supported = self._runtime.start.fit(samples)
        self._supported *= self._before != "guess"
        self._unsettled = self._supported.max()

    def _refit(self) -> None:
        history, most = self._history, self._runtime.fitted_samples + self._filter.width - 1
        self._fit(history)
        self._context, self._computed = history[:, :0], 0
        self._run(history, 0)
        self._due = min(2 * self._due, most) if self._due < most else 0
        self._history = history if self._due else history[:, :0]

    def _run(self, samples: Array, blank: int, total: int | None = None) -> Array:
        """After `blank` columns of NaN and, at the end, before as many as make the `total`."""
        shaped, E = self._filter, self._filter.estimates
        joined = np.concatenate([self._context, samples], axis=1) if self._context.size else samples
        count = max(0, joined.shape[1] - shaped.width + 1)
        margins = blank, 0 if total is None else total - blank - count
        rows, self._state = shaped.recursion.run(self._state, joined, margins)
        self._context = joined[:, count:].copy()
        if self._unsettled > self._computed:
            leads = shaped.state_lead * (np.arange(E) < self._runtime.inputs.start)
            early = rows[:, blank : blank + int(min(count, self._unsettled - self._computed))]
            instants = self._computed + np.arange(early.shape[1]) + leads[:, None]
            doubtful = instants < self._supported[:, None]
            early[:E][doubtful], early[E:, doubtful.all(axis=0)] = np.nan, np.nan
        self._computed += count
        return rows
