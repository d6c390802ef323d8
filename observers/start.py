"""The first state of a plant's exact observer, fitted to the signals, and what this leaves open.

A wrong first state adds a known combination of decaying modes to everything that the observer gives. The
innovations and the misfit of the outputs should vanish, which fixes the modes that they show. The modes of
invariant zeros show only in the estimates. Each estimate is therefore also taken as a constant plus a
fluctuation as large as what the fit leaves of it: that settles those modes for steady signals, and bounds
them otherwise. An estimate is supported once the fit's doubt is within the limits.
"""

from typing import TYPE_CHECKING

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.observers.equations import observability

if TYPE_CHECKING:
    from cbp_opt.observers.runtime import Runtime

_ROUNDING = 1e-13  # of the terms that a row sums
_REWEIGHTINGS = 3


class Start:
    """Fits the first state to between `fewest` and `most` samples. `leave` takes it to the plant's."""

    def __init__(self, runtime: "Runtime") -> None:
        model, shaped = runtime.model, runtime.filter
        self._runtime, self._filter = runtime, shaped
        self._entry, self._opening = np.asarray(shaped.entry), np.asarray(shaped.opening)
        self._deviations = np.append(runtime.deviations, np.sqrt(np.diag(model.R)))
        # From the estimates and then the known inputs to the outputs.
        self._outputs = np.hsplit(np.hstack([model.plant.linear.C, model.plant.linear.D]), [shaped.estimates])
        self.leave = model.units[0][:, None] * np.linalg.pinv(self._entry * model.units[0])
        self.fewest, self.most = (n + shaped.width - 1 for n in runtime.fitted_samples)
        self._cached: tuple[Array, Array, Array] | None = None

    def given(self, initial: Array, samples: Array) -> Array:
        """The observer's state for the plant's `initial` one."""
        return self._entry @ initial + self._opening @ samples[:, : self._filter.width].T.ravel()

    def fit(self, samples: Array) -> tuple[Array, Array]:
        """The state, and the instant from which each estimate is supported."""
        shaped, E, count = self._filter, self._filter.estimates, samples.shape[1] - self._filter.width + 1
        (modes, basis, triangles), state = self._modes(count), shaped.steady @ samples[:, 0]
        outputs, known = np.split(samples[:, shaped.behind :][:, :count], [len(self._outputs[0])])
        floors = self._floors(samples, state)
        for step in range(_REWEIGHTINGS):
            table = self._table(shaped.recursion.run(state, samples)[0][..., None], state[:, None])[..., 0]
            table[-len(outputs) :] += self._outputs[1] @ known - outputs
            levels = table[:E].mean(axis=1, keepdims=True)
            table[:E] -= levels
            projected = (table[:, None] @ basis)[:, 0]
            if not step:  # what no first state explains is the noise of the equations
                table[E:] -= modes[E:] @ _solved(triangles[E:], projected[E:], 1 / self._deviations[E:])[0]
            weights = 1 / (_doubts(table) + floors)
            weights[:E] *= samples.shape[1] >= self.fewest
            change, root = _solved(triangles, projected, weights)
            state = state - change
            if step:
                table[:E] += levels
                rows = table[: len(shaped.system.C) if samples.shape[1] >= self.fewest else E]
                limits = self._runtime.limits(rows, floors=floors[:E])
                first = supported(shaped.system.A, shaped.system.C[:E], root, limits, count, modes[:E])
                if not first.any():
                    break
        return state, first

    def _table(self, rows: Array, states: Array) -> Array:
        """The states at their own instants, the inputs, the innovations and the outputs that they imply.

        Each is as (row, instant, column), for columns of first `states`.
        """
        if self._filter.state_lead:
            own = rows[: len(self.leave)]
            own[:] = np.concatenate([(self.leave @ states)[:, None], own[:, :-1]], axis=1)
        return np.concatenate([rows, np.tensordot(self._outputs[0], rows[: self._filter.estimates], 1)])

    def _modes(self, count: int) -> tuple[Array, Array, Array]:
        """The table's response to each first state, and the QR factors of each row's less any constant."""
        if (cached := self._cached) is None or cached[0].shape[1] != count:
            system = self._filter.system
            modes = self._table(observability(system.A, system.C, count).copy(), np.eye(system.order))
            estimated = np.arange(len(modes))[:, None, None] < self._filter.estimates
            cached = self._cached = (modes, *np.linalg.qr(modes - estimated * modes.mean(1, keepdims=True)))
        return cached

    def _floors(self, samples: Array, state: Array) -> Array:
        shaped, sizes = self._filter, np.abs(samples).max(axis=1)
        states = np.abs(state) + np.abs(shaped.steady) @ sizes
        terms = np.abs(shaped.system.C) @ states + np.abs(shaped.system.D) @ np.tile(sizes, shaped.width)
        implied = np.abs(self._outputs[0]) @ terms[: shaped.estimates]
        terms = np.append(terms, implied + sizes[: len(implied)])
        return np.asarray(_ROUNDING * terms + 1e-18 * terms.max() + 1e-100)


def supported(
    A: Array, readout: Array, root: Array, limits: Array, count: int, modes: Array | None = None
) -> Array:
    """The instant from which the doubt `root` @ root' about a first state keeps each row within its limit.

    For the first `count` instants the rows are `modes` times that state, by default `readout` A^k.
    """
    modes = observability(A, readout, count) if modes is None else modes
    doubtful = np.linalg.norm(modes @ root, axis=2) > limits[:, None]
    first: Array = (doubtful * np.arange(1.0, count + 1)).max(axis=1)
    # Beyond those, in strides that grow, until even a bound on the doubt is within every limit.
    stride, bound = -(-count // 16), np.min(limits / (np.linalg.norm(readout, axis=1) + 1e-100))
    jump, root = np.linalg.matrix_power(A, stride), np.linalg.matrix_power(A, count) @ root
    while np.linalg.norm(root) > bound and count < 2**40:
        for _ in range(16):
            first[np.linalg.norm(readout @ root, axis=1) > limits] = count + stride + 1
            count, root = count + stride, jump @ root
        stride, jump = 2 * stride, jump @ jump
    return first


def _doubts(table: Array) -> Array:
    """The deviation of white noise that would mislead a fit as much as each row, if that is correlated."""
    squares, steps = np.mean(table**2, axis=1), np.sum(np.diff(table) ** 2, axis=1) / table.shape[1]
    return np.asarray(np.sqrt(squares * np.clip(4 * squares / (steps + 1e-300) - 1, 1, table.shape[1])))


def _solved(triangles: Array, projected: Array, weights: Array) -> tuple[Array, Array]:
    """The least-squares solution of these rows, and a root of its covariance."""
    if not (columns := triangles.shape[2]):
        return np.zeros(0), np.zeros((0, 0))
    rows = (weights[:, None, None] * np.dstack([triangles, projected])).reshape(-1, columns + 1)
    rows = np.asarray(np.linalg.qr(np.vstack([rows, np.zeros((columns, columns + 1))]), "r"))[:columns]
    sizes = np.linalg.norm(rows[:, :-1], axis=0)
    sizes = sizes + 1e-12 * sizes.max() + 1e-100
    U, strengths, Vt = np.linalg.svd(rows[:, :-1] / sizes)
    root = Vt.T / np.maximum(strengths, 1e-15) / sizes[:, None]
    return root @ ((strengths > 1e-14) * (U.T @ rows[:, -1])), root
