"""The time-varying Kalman smoother, as a correction to a steady filter that takes one sample at a time.

The steady filter's state is wrong at the start and after a missing sample. It is then kept as a mean and a
square root of its covariance, which the innovations shrink until the steady recursion can take over again.
"""

import numpy as np
from scipy import linalg

from cbp_opt.checks import Array
from cbp_opt.observers.equations import gramian_root, observability
from cbp_opt.observers.filters import Filter
from cbp_opt.observers.recursion import convolve
from cbp_opt.observers.runtime import Runtime
from cbp_opt.observers.signals import Recent
from cbp_opt.observers.start import supported

_DIFFUSE = 1e8  # the deviation of what is unknown, over that of the innovations that it causes
_SETTLED = 0.01  # the root of the sum of all later doubts' squares, over the usual errors
_LEAK = 1e-5  # per sample, which gives an undamped mode of an input a huge but finite variance
_STRICT = 2.0  # the doubt that an estimate bears at the start, or over its error without a sensor
_INTERMITTENT, _RECENT = 0.25, 0.05  # a share of missing samples, and the weight of the newest in it
_JUDGED = 256  # samples


class Smoothing:
    """Gives a column of estimates and innovations for each sample, alike for any sizes of chunk.

    A `whole` record's first state is fitted to its later samples too, however short the lag.
    """

    warm_up, sound = 1, np.inf

    def __init__(
        self, runtime: Runtime, shaped: Filter, edges: str, initial: Array | None, whole: bool
    ) -> None:
        self._edges, self._initial, self._whole = edges, initial, whole
        self._runtime, self._filter, E, R = runtime, shaped, shaped.estimates, len(shaped.system.C)
        self._colouring = np.linalg.cholesky(runtime.errors[E:, E:])
        self._whitening = np.linalg.inv(self._colouring)
        self._later = np.zeros((0, E, R - E)) if shaped.later is None else shaped.later
        self._taps = self._later[::-1].transpose(1, 2, 0).copy()
        self._weights = np.pad(self._later[::-1].reshape(-1, R - E).T, ((0, 0), (0, E)))
        # The first column of the state is its mean. For each other one, the estimates that wait have a row.
        self._state, self._waiting = np.zeros((shaped.system.order, 0)), np.zeros((0, 0))
        # The rows that wait for later innovations, their variances, and their errors without slow sensors.
        self._held, self._past = np.zeros((R + 2 * E, 0)), Recent(np.zeros((E, 0)), _JUDGED)
        self._latest, self._open, self._count = np.zeros(len(shaped.leads)), np.zeros(E), 0
        self._of_state = np.vstack([shaped.system.A, shaped.system.C])
        self._of_sample, self._gap = np.vstack([shaped.system.B, shaped.system.D]), np.inf  # the first gap
        self._missed = np.zeros(len(runtime.model.R))  # the share of each output's recent samples

    def feed(self, samples: Array, *, last: bool) -> Array:
        shaped, E, held, count = self._filter, self._filter.estimates, self._held.shape[1], samples.shape[1]
        R, gaps = len(shaped.system.C), [*np.isnan(samples.sum(axis=0)).nonzero()[0].tolist(), count][::-1]
        if len(gaps) > 1:
            self._gap = min(self._gap, self._count + gaps[-1])
        if count and not self._count:
            self._begin(samples, min(gaps[-1], self.sound))
        table, k = np.concatenate([self._held, np.zeros((len(self._held), count))], axis=1), 0
        while k < count:
            if gaps[-1] == k or self._state.shape[1] > 1:
                self._step(samples[:, k], table[:, : held + k + 1], self._count + k)
                k += 1
                del gaps[len(gaps) - (gaps[-1] < k) :]
            else:
                rows, state = shaped.recursion.run(self._state[:, 0], samples[:, k : gaps[-1]])
                table[:R, held + k : held + gaps[-1]], self._state, k = rows, state[:, None], gaps[-1]
                self._latest = samples[:, k - 1].copy()
        if last:
            table = self._ended(table)
        ready, first = max(0, table.shape[1] - shaped.lag), self._count - held
        rows, self._held, self._count = table[:R, :ready].copy(), table[:, ready:], self._count + count
        if shaped.lag:
            rows[:E] += convolve(self._taps, table[E:R, 1:])
            rows[E:] = table[E:R, shaped.lag :]
        if self._edges != "guess" and (table[R : R + E, :ready].any() or self._open.max() > first):
            self._mark(rows[:E], table[R:, :ready], first + np.arange(ready), last)
        self._past.add(rows[:E])
        return rows

    def _mark(self, rows: Array, table: Array, instants: Array, last: bool) -> None:
        runtime, (variances, alone), lag = self._runtime, np.split(table, 2), self._filter.lag
        (_, multiple), usual = runtime.tolerance, runtime.deviations[: len(rows), None]
        limits = np.maximum(_STRICT * alone, np.where(instants + lag < self._gap, _STRICT, multiple) * usual)
        rows[instants < self._open[:, None]] = np.nan
        if last and lag and runtime.modelled:  # enough estimates lie behind for their spread to count
            before = np.hstack([self._past.get(_JUDGED), np.where(variances > limits**2, np.nan, rows)])
            usual = runtime.limits(before[:, -_JUDGED:])[:, None]
            limits[:, -lag:] = np.maximum(multiple * alone[:, -lag:], usual)
        rows[variances > limits**2] = np.nan

    def _diffuse(self, states: Array, rows: Array | float = 0.0) -> Array:
        """The deviation at which each column of `states`, with its direct effect on the `rows`, is free."""
        (every, innovations), E = self._runtime.visibility, self._filter.estimates
        direct = np.zeros((len(self._filter.system.C), states.shape[1])) + rows
        direct /= self._runtime.deviations[:, None]
        shown = np.vstack([innovations @ states, direct[E:], 1e-4 * every @ states, 1e-4 * direct[:E]])
        sizes = np.linalg.norm(shown, axis=0)
        return np.asarray(_DIFFUSE / np.where(sizes > 0, sizes, np.inf))

    def _begin(self, samples: Array, complete: float) -> None:
        """The plant's state and the inputs' levels are free. The rest is as likely as their model says."""
        shaped, model = self._filter, self._runtime.model
        system, entry, E = shaped.system, np.asarray(shaped.entry), shaped.estimates
        first, p = np.nan_to_num(samples[:, 0]), len(self._whitening)
        steady, self._unknown = shaped.steady @ first, self._diffuse(system.B, system.D)
        if self._edges in ("hold", "rest") and self._initial is None:
            self._state = steady[:, None] * (self._edges == "hold")
            return
        if self._edges == "guess" and self._initial is None and model.channels is not None:
            # The likeliest past of stable channels is like what follows it.
            entry = entry[:, : entry.shape[1] * any(map(len, model.unstable_poles.values()))]
        state, others = steady[:, None], linalg.null_space(entry.T)
        if others.size:
            L = others.T @ system.B[:, :p]
            A = others.T @ system.A @ others - L @ system.C[E:] @ others
            root = others @ gramian_root((1 - _LEAK) * A.T, (L @ self._colouring).T).T
            levels = others @ linalg.null_space(np.eye(len(A)) - A, 1e-10)
            state = np.hstack([state - others @ others.T @ state, root, levels * self._diffuse(levels)])
        if self._initial is None:
            state = np.hstack([state, entry * self._diffuse(entry)])
        else:
            rows, n = system.C @ state, len(self._initial)
            rows[:, 0] += system.D @ first - np.pad(self._initial, (0, len(rows) - n))
            state -= entry @ (rows[:n] - system.D[:n, :p] @ rows[E:])
        self._state, self._waiting = state, np.zeros((state.shape[1] - 1, 0))
        fewest, most = (min(samples.shape[1], count) for count in self._runtime.fitted_samples)
        if self._whole and (count := int(min(complete, most))) >= fewest:
            modes = observability(system.A, self._whitening @ system.C[E:], count) @ state[:, 1:]
            innovations = self._whitening @ shaped.recursion.run(state[:, 0], samples[:, :count])[0][E:]
            self._update(np.column_stack([innovations.ravel(), modes.reshape(p * count, -1)]))
            (self._state, root), self._waiting = np.hsplit(self._state, [1]), np.zeros((0, 0))
            limits = self._runtime.limits(shaped.recursion.run(self._state[:, 0], samples[:, :count])[0][:E])
            self._open = supported(system.A, shaped.readout, root, limits, count)

    def _update(self, innovations: Array) -> Array:
        """Condition on whitened innovations, in the columns of the state. Gives the waiting means' change."""
        U, strengths, Vt = np.linalg.svd(innovations[:, 1:], full_matrices=False)
        kept = 1 / np.sqrt(1 + strengths**2)
        mean, root = strengths * kept**2 * (U.T @ innovations[:, 0]), (1 - kept)[:, None] * Vt
        self._state = self._state - self._state[:, 1:] @ Vt.T @ np.column_stack([mean, root])
        shown = Vt @ self._waiting
        self._waiting -= root.T @ shown
        return np.asarray(-(mean @ shown).reshape(-1, self._filter.estimates).T)

    def _step(self, sample: Array, table: Array, instant: int) -> None:
        """Fills the last column of `table`, and corrects the estimates that wait before it."""
        system, runtime, E = self._filter.system, self._runtime, self._filter.estimates
        self._latest = np.where(missing := np.isnan(sample), self._latest, sample)
        free = self._of_sample[:, missing] * self._unknown[missing]
        moved = np.hstack([self._of_state @ self._state, free])
        moved[:, 0] += self._of_sample @ self._latest
        state, rows = moved[: system.order], moved[system.order :]
        # Estimates from before the first doubt wait for this innovation too.
        before, count = self._waiting, min(self._filter.lag, table.shape[1] - 1)
        self._waiting = rows[E:, 1:].T @ self._weights[:, -(count + 1) * E :]
        self._waiting[: len(before), -E - before.shape[1] : -E] += before
        self._state, self._waiting[:, -E:], table[: len(rows), -1] = state, rows[:E, 1:].T, rows[:, 0]
        table[:E, -count - 1 :] += self._update(self._whitening @ rows[E:])
        # While a sensor is intermittent, the smoother without it sets the limit.
        self._missed += _RECENT * (missing[: len(self._missed)] - self._missed)
        regular = tuple((self._missed < _INTERMITTENT).nonzero()[0].tolist())
        if runtime.modelled and len(regular) < len(self._missed) and (other := runtime.of_outputs(regular)):
            shown = slice(-len(other.model.results), None)
            table[shown, -1] = other.deviations[: other.inputs.stop][shown]
        self._release(table, leaving := int(count == self._filter.lag))
        if not instant % 8:
            self._compress(table, count + 1 - leaving)

    def _release(self, table: Array, count: int, kept: int = 0) -> None:
        """Note the variances of the oldest estimates that wait, but for the columns that are `kept`."""
        E = self._filter.estimates
        start, variances = (
            table.shape[1] - self._waiting.shape[1] // E,
            self._waiting[kept:, : count * E] ** 2,
        )
        table[-2 * E : -E, start : start + count] += variances.sum(axis=0).reshape(-1, E).T
        self._waiting = self._waiting[:, count * E * (not kept) :]

    def _compress(self, table: Array, count: int) -> None:
        """Keep no more columns than the state has rows, and none once they no longer matter."""
        mean, root = np.hsplit(self._state, [1])
        kept = min(root.shape) * (np.linalg.norm(self._runtime.visibility[0] @ root) > _SETTLED)
        turn = np.linalg.qr(root.T, "complete")[0]
        self._state, self._waiting = np.hstack([mean, root @ turn[:, :kept]]), turn.T @ self._waiting
        self._release(table, count, kept)
        self._waiting = self._waiting[:kept]

    def _ended(self, table: Array) -> Array:
        """Beyond the end the likeliest innovations are zero. The last estimates lack what those add."""
        E, lag = self._filter.estimates, self._filter.lag
        self._release(table, self._waiting.shape[1] // E)
        if self._edges == "fit" and (count := min(lag, table.shape[1])):
            shares = np.sum((self._later @ self._colouring) ** 2, axis=2)
            table[-2 * E : -E, -count:] += np.cumsum(shares[::-1], axis=0)[-count:].T
        return np.pad(table, ((0, 0), (0, lag)))
