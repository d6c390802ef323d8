"""A steady filter over a record: how it starts, how it goes on, and how it ends."""

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.observers.filters import Filter
from cbp_opt.observers.runtime import Runtime
from cbp_opt.observers.signals import Recent


class Stretch:
    """Gives a column of estimates and innovations for each sample, alike for any sizes of chunk.

    If the states lead, one more column holds the first. Nothing leaves until `warm_up` samples have arrived.
    A plant's first state is then fitted to those that are `sound`, and again at each doubling of their
    number, unless it is given.
    """

    def __init__(
        self, runtime: Runtime, shaped: Filter, edges: str, initial: Array | None, whole: bool
    ) -> None:
        self._runtime, self._filter, self._initial, self._whole = runtime, shaped, initial, whole
        # Only the signals of channels are continued. Where nothing lies beyond an end, the estimates are NaN.
        self._edges, fitted = edges, edges in ("fit", "guess")
        self._after = None if fitted and (shaped.width == 1 or runtime.model.channels is None) else edges
        self._before = self._after if initial is None else None if runtime.recursive else "rest"
        self._kept = runtime.continuation.window if fitted and self._after else 1
        self.warm_up, self.sound = max(self._kept, shaped.delay + 1 if self._before else shaped.width), np.inf
        self._context = self._history = self._free = np.zeros((len(shaped.leads), 0))
        self._recent, self._state = Recent(self._context, self._kept), np.zeros(shaped.system.order)
        self._supported, self._begun = np.zeros(shaped.estimates), False
        self._due = 0  # the samples in the next fit, if there is one
        self._owed, self._computed, self._unsettled = shaped.state_lead, 0, 0.0

    def feed(self, samples: Array, *, last: bool) -> Array:
        shaped, parts, past, blank, open_end, opening = self._filter, [], samples[:, :0], 0, 0, None
        self._owed += samples.shape[1]
        if not self._begun:
            samples = np.hstack([self._context, samples]) if self._context.size else samples
            if not samples.size or (samples.shape[1] < self.warm_up and not last):
                self._context = samples.copy()
                return np.zeros((len(shaped.system.C), 0))
            self._context = self._history
            if self._before:
                past, self._supported[:] = self._beyond(samples, self._before, start=True)
        if self._free.size:
            free, self._free = np.hsplit(self._free, [samples.shape[1]])
            samples = samples - np.pad(free, ((0, 0), (0, samples.shape[1] - free.shape[1])))
        if self._after:
            self._recent.add(samples)
        if last and self._after:
            future, open_end = self._beyond(self._recent.get(self._kept)[:, ::-1], self._after, start=False)
            samples = np.hstack([past[:, ::-1], samples, future])
        elif past.size:
            samples = np.hstack([past[:, ::-1], samples])
        if not self._begun:
            opening = self._begin(samples, past.shape[1])
            blank = min(shaped.behind - past.shape[1] + shaped.state_lead, self._owed)
        while self._due and samples.shape[1] >= (needed := self._due - self._history.shape[1]):
            parts.append(self._run(samples[:, :needed], blank))
            samples, blank = samples[:, needed:], 0
            self._fit(history := self._history)
            self._context, self._computed, owed = history[:, :0], 0, self._owed
            self._run(history, 0)
            self._history, self._owed = history, owed
        parts.append(self._run(samples, blank, last))
        if opening is not None and shaped.state_lead:
            parts[0][: len(opening), 0] = opening
        rows = parts[0] if len(parts) == 1 else np.hstack(parts)
        if open_end:
            rows[: shaped.estimates, -open_end:] = np.nan
        return rows

    def _beyond(self, inward: Array, edges: str, *, start: bool) -> tuple[Array, int]:
        """The samples beyond an end, outwards, and how many estimates from that end they leave open."""
        shaped, runtime = self._filter, self._runtime
        if edges in ("hold", "rest"):
            count = shaped.behind if start else shaped.ahead
            return np.repeat(inward[:, :1] * (edges == "hold"), count, axis=1), 0
        taps = shaped.system.D[runtime.inputs.start].reshape(shaped.width, -1).T
        taps, own = (taps[:, ::-1], shaped.ahead) if start else (taps, shaped.behind)
        found = runtime.continuation.predict(inward, taps, own, start=start)
        if runtime.start and found.free.size:  # the fit of the first state is exact, where this is not
            return found.samples[:, : shaped.behind * (edges == "guess")], 0
        self._free = found.free
        return found.samples, int(np.sum(found.doubts > runtime.limit_at_end(found))) * (edges == "fit")

    def _begin(self, samples: Array, added: int) -> Array | None:
        """Gives the plant's first state, as far as it is known."""
        start, self._begun, self._unsettled = self._runtime.start, True, self._supported.max()
        if start is None or samples.shape[1] < self._filter.width:
            return self._initial
        if self._before in ("hold", "rest"):
            self._state = self._filter.steady @ samples[:, 0] * (self._before == "hold")
        elif self._initial is not None:
            self._state = start.given(self._initial, samples)
        else:
            count = min(self.sound, np.inf if self._whole else self.warm_up) + added
            self._fit(samples[:, : int(np.clip(count, self._filter.width, start.most))])
        return np.where(self._supported[: len(start.leave)] > 0, np.nan, start.leave @ self._state)

    def _fit(self, samples: Array) -> None:
        start, count = self._runtime.start, samples.shape[1]
        assert start
        if count >= start.fewest or (self._whole and self.sound == np.inf):
            self._state, self._supported = start.fit(samples)
            self._supported *= self._edges != "guess"
        else:
            self._supported[:] = self._runtime.memory() if self._whole else np.inf
        self._unsettled = self._supported.max()
        self._due = 0 if self._whole or count == start.most else min(max(2 * count, start.fewest), start.most)

    def _run(self, samples: Array, blank: int, last: bool = False) -> Array:
        """After `blank` columns of NaN and, at the end, before as many as are still owed."""
        shaped, E = self._filter, self._filter.estimates
        joined = np.concatenate([self._context, samples], axis=1) if self._context.size else samples
        count = max(0, joined.shape[1] - shaped.width + 1)
        margins = blank, (self._owed - blank - count) * last
        rows, self._state = shaped.recursion.run(self._state, joined, margins)
        self._context, self._owed = joined[:, count:].copy(), self._owed - rows.shape[1]
        if self._due:
            self._history = np.hstack([self._history, samples])
        if self._unsettled > self._computed:
            leads = shaped.state_lead * (np.arange(E) < self._runtime.inputs.start)
            early = rows[:, blank : blank + int(min(count, self._unsettled - self._computed))]
            doubtful = self._computed + np.arange(early.shape[1]) + leads[:, None] < self._supported[:, None]
            early[:E][doubtful], early[E:, doubtful.all(axis=0)] = np.nan, np.nan
        self._computed += count
        return rows
