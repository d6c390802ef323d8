"""Missing samples, for an observer that has no model of its signals to predict them from.

A short gap is interpolated, and the error of that is estimated. A longer one is lost. Where either leaves an
estimate open, it comes from the observer of the other sensors, if one exists.
"""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cbp_opt.checks import Array
from cbp_opt.observers.runtime import Runtime
from cbp_opt.observers.signals import Recent

if TYPE_CHECKING:
    from cbp_opt.observers.stream import Pass

_SPAN, _NODES = 8, (3, 5)  # on each side of a gap: how far to look, and the fewest and most samples to use
_RECENT, _INTERMITTENT = 64, 16  # a sensor that misses so many of so many samples is set aside
_NOISIER, _OUT = 10.0, 5  # a substitute that is so much noisier serves only from so many misses on
_MOST_SUBSTITUTES, _SUBSTITUTE_MEMORY = 16, 512


class Interpolator:
    """Fills the NaN of the signals from row `first` on, alike for any sizes of chunk.

    Samples are held back while a gap waits for those after it.
    """

    def __init__(self, signals: int, first: int) -> None:
        self._first, self._waiting = first, np.zeros((signals, 0))
        self._past, self._latest = Recent(np.full((signals, _SPAN), np.nan), _SPAN), np.zeros(signals)

    def fill(self, samples: Array, *, gaps: bool, last: bool) -> tuple[Array, Array | None]:
        """The next samples and, if any was missing, their errors. That of a lost sample is infinite."""
        if self._waiting.size:
            samples, self._waiting = np.hstack([self._waiting, samples]), self._waiting[:, :0]
        elif not gaps:
            self._past.add(samples)
            return samples, None
        past, count, missing = self._past.get(_SPAN), samples.shape[1], np.isnan(samples)
        joined = np.hstack([past, samples, np.full((len(past), _SPAN), np.nan)])
        missing[: self._first] = False
        known = np.column_stack([np.where(np.isnan(past[:, -1]), self._latest, past[:, -1]), samples])
        latest = np.maximum.accumulate(np.isfinite(known) * np.arange(count + 1), axis=1)
        held, seen = np.take_along_axis(known, latest, axis=1), np.isfinite(joined)
        filled, errors = np.where(missing, held[:, 1:], samples), np.where(missing, np.inf, 0)
        bridged = missing & (sliding_window_view(seen, _SPAN, axis=1)[:, :count].sum(axis=2) >= _NODES[0])
        times, rows = np.nonzero(bridged.T)
        ready = count if last else int(times[times + _SPAN >= count].min(initial=count))
        for k, row in zip(times[times < ready], rows, strict=False):
            near = slice(k, k + 2 * _SPAN + 1)
            if (weights := _weights(seen[row, near].tobytes())) is not None:
                filled[row, k], *changes = weights @ np.nan_to_num(joined[row, near])
                errors[row, k] = np.abs(changes).max()
        self._past.add(samples[:, :ready])
        self._waiting, self._latest = samples[:, ready:].copy(), held[:, ready]
        return filled[:, :ready], errors[:, :ready]


@cache
def _weights(present: bytes) -> Array | None:
    """The polynomial through the nearest samples, and how it changes without the outermost ones."""
    offsets = np.flatnonzero(np.frombuffer(present, bool)) - _SPAN
    before, after = offsets[offsets < 0][-_NODES[1] :], offsets[offsets > 0][: _NODES[1]]
    if len(after) < _NODES[0]:
        return None
    nodes, weights = np.append(before, after), np.zeros((4, 2 * _SPAN + 1))
    for row, used in zip(weights, (nodes, nodes[1:], nodes[:-1], nodes[1:-1]), strict=True):
        row[used + _SPAN] = [np.prod(used[used != node] / (used[used != node] - node)) for node in used]
    # They are scaled to the error that white noise or a white input would cause, which no degree lessens.
    changes = weights[1:] - weights[0]
    changes *= np.hypot(1, np.linalg.norm(weights[0])) / np.linalg.norm(changes, axis=1, keepdims=True)
    return np.vstack([weights[:1], changes])


class _Substitute:
    """Another observer on some of the `signals`, from the sample `first` on."""

    def __init__(self, running: "Pass", signals: list[int], first: int, own: Runtime) -> None:
        self._running, self._signals, self._own, other = running, signals, own, running.runtime
        bridges = len(signals) == len(own.filter.leads)
        # The instant of the first column that is kept, and how much later its states stand than the own.
        self._first = first - (own.filter.ahead if bridges else other.filter.state_lead)
        self._lead = 0 if bridges else own.filter.state_lead - other.filter.state_lead
        self._rows = np.zeros((other.filter.estimates, 0))
        self.quiet = np.all(other.deviations[other.inputs] < _NOISIER * own.deviations[own.inputs])

    def feed(self, samples: Array, needed: int, last: bool) -> None:
        """Estimates from before the instant `needed` are dropped."""
        done = int(np.clip(needed - 1 - self._first, 0, self._rows.shape[1]))
        rows = self._running.advance(samples[self._signals], last=last)
        self._rows, self._first = np.hstack([self._rows[:, done:], rows]), self._first + done

    def estimates(self, instants: np.ndarray) -> Array:
        """As the rows of the own observer, at the first of these instants that are complete."""
        other, columns = self._running.runtime, instants[instants < self._first + self._rows.shape[1]]
        columns, found = columns - self._first, np.full((self._own.inputs.stop, len(columns)), np.nan)
        found[self._own.inputs] = self._rows[other.inputs, columns.clip(0)]
        shown = ((columns := columns + self._lead) >= 0) & (columns < self._rows.shape[1])
        found[other.states, shown] = self._rows[other.states, columns[shown]]
        return found


class Substitutes:
    """Takes the estimates that a sensor's gaps leave open from an observer without that sensor.

    `open_pass(runtime, from_start)` starts that observer. An estimate leaves only once it is replaced.
    """

    def __init__(self, runtime: Runtime, open_pass: Callable[[Runtime, bool], "Pass"]) -> None:
        self._runtime, self._open, self._memory = runtime, open_pass, _SUBSTITUTE_MEMORY + runtime.plain.width
        self._history = Recent(np.zeros((len(runtime.filter.leads), 0)), 2 * self._memory + _RECENT)
        self._misses = [np.zeros(0, int) for _ in runtime.model.R]
        self._received, self._emitted, self._missed = 0, -runtime.filter.state_lead, False
        self._substitutes: dict[tuple[int, ...], _Substitute | None] = {}
        self._waiting: Array | None = None

    def apply(self, samples: Array, rows: Array, *, gaps: bool, last: bool) -> Array:
        """`rows` start with the estimates, and follow those of the last call."""
        for k, row in enumerate(samples[: len(self._misses) * gaps]):
            self._misses[k] = np.append(self._misses[k], self._received + np.flatnonzero(np.isnan(row)))
        self._received, self._missed = self._received + samples.shape[1], self._missed or gaps
        for one in filter(None, self._substitutes.values()):
            one.feed(samples, self._emitted, last)
        if self._missed:
            rows = rows if self._waiting is None else np.hstack([self._waiting, rows])
            rows, self._waiting = np.hsplit(rows, [self._replace(rows, samples, last)])
        self._emitted += rows.shape[1]
        self._history.add(samples, self._received - self._emitted + self._memory)
        return rows

    def _suspicions(self, count: int) -> Array:
        """For each sensor and column, its misses nearby plus a fraction that is larger for a nearer one."""
        now = self._emitted + np.arange(count)
        delay, reach = self._runtime.plain.delay, self._runtime.reach[1]
        scores, near = np.zeros((len(self._misses), count)), now + min(delay, _RECENT // 2)
        for k, times in enumerate(self._misses):
            self._misses[k] = times = times[times >= self._emitted - reach - _RECENT]
            start, stop = np.searchsorted(times, [near - _RECENT, near], "right")
            last, coming = np.r_[-np.inf, times, np.inf][[stop, stop + 1]]
            distances = np.minimum(near - last, np.where(coming <= now + delay, coming - near, np.inf))
            scores[k] = stop - start + (distances < reach + _RECENT) / (2 + distances)
        return scores

    def _replace(self, rows: Array, samples: Array, last: bool) -> int:
        """In place, without the most suspect sensor, then the next too, and at last with all of them.

        Gives how many columns are final.
        """
        runtime, ready, scores = self._runtime, rows.shape[1], self._suspicions(rows.shape[1])
        own, ranks = rows[: runtime.inputs.stop], np.argsort(np.argsort(-scores, 0, kind="stable"), axis=0)
        wanted = np.isnan(own) | (scores >= _INTERMITTENT).any(axis=0)
        for depth in [*range(1, len(scores) - len(runtime.model.plant.unknown) + 1), 0]:
            aside = ((ranks < depth) & (scores > 0) | (scores >= _INTERMITTENT)) & bool(depth)
            wanted &= np.isnan(own) | bool(depth)
            columns = np.flatnonzero(wanted[:, :ready].any(axis=0) & scores[:, :ready].any(axis=0))
            while len(columns):
                alike = (aside[:, columns] == aside[:, columns[:1]]).all(axis=0)
                kept, these = tuple(np.flatnonzero(~aside[:, columns[0]]).tolist()), columns[alike]
                if kept not in self._substitutes and len(self._substitutes) * bool(depth) < _MOST_SUBSTITUTES:
                    self._substitutes[kept] = self._started(kept, self._emitted + these[0], samples, last)
                if one := self._substitutes.get(kept):
                    these = these[(scores[:, these].max(axis=0) >= _OUT) | one.quiet]
                    found = one.estimates(self._emitted + these)
                    these, pending = np.split(these, [found.shape[1]])
                    ready = ready if last else pending.min(initial=ready)
                    taken = wanted[:, these] & np.isfinite(found)
                    own[:, these] = np.where(taken, found, own[:, these])
                    wanted[:, these] &= ~taken
                columns = columns[~alike & (columns < ready)]
        return ready

    def _started(self, kept: tuple[int, ...], instant: int, samples: Array, last: bool) -> _Substitute | None:
        runtime, every = self._runtime, len(kept) == len(self._misses)
        if (other := runtime.bridging if every else runtime.of_outputs(kept)) is None:
            return None
        first, signals = max(0, int(instant) - self._memory), [*kept, *range(len(self._misses), len(samples))]
        one = _Substitute(self._open(other, not (first or every)), signals, first, runtime)
        earlier = self._received - samples.shape[1] - first
        one.feed(np.hstack([self._history.get(max(0, earlier)), samples[:, max(0, -earlier) :]]), first, last)
        return one
