"""A plant with its states as unknowns, so that it may ring for long, integrate or be unstable."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from cbp_opt.channels.plant import Plant
from cbp_opt.channels.sampled_plant import SampledPlant
from cbp_opt.checks import Array, ComplexArray
from cbp_opt.errors import InputError
from cbp_opt.problems.convolution import STRONGEST_TIE, WEAKEST_TIE
from cbp_opt.problems.dynamics import Dynamics
from cbp_opt.problems.model import Arrival, Cache, Model, Scales
from cbp_opt.problems.squares import HIGHEST_ORDER, Grid, Squares, difference_taps
from cbp_opt.recording import Recording

_FREQUENCIES = 32
# Power gains below this share of their peak count as that, or a steep filter's stop band would set the scale.
_FLOOR = 1e-12
_ROUNDING = 1e-26  # in a power gain, beside the largest
# The weight that holds a first state which the signals do not show, relative to the energy.
_HIDDEN_TIE = 1e-8
# A first state that shows this faintly is lost in the rounding of its square.
_FAINTEST = 1e-7


@dataclass(frozen=True, eq=False, kw_only=True)
class StateModel(Model):
    """The variables follow `dynamics`. The grid holds the recorded samples alone.

    Attributes:
        sampled: The plant at the recording's rate, if it is linear.
        known: The known inputs, as (inputs, samples).
        initial: The first state, with NaN where it is free.
        arrival: A cost on the first state and inputs.
    """

    dynamics: Dynamics
    sampled: SampledPlant | None = None
    known: Array
    initial: Array
    arrival: Arrival | None = None

    @classmethod
    def of(
        cls, recording: Recording, plant: Plant, sampled: SampledPlant, known: Array, initial: Array
    ) -> "StateModel":
        return cls(
            recording=recording,
            plant=plant,
            grid=Grid(len(recording), 0, False),
            inputs=plant.unknown,
            states=plant.states or tuple(f"x[{index}]" for index in range(len(sampled.A))),
            dynamics=_dynamics(plant, sampled, recording, known),
            sampled=sampled,
            known=known,
            initial=initial,
        )

    def window(self, recording: Recording, known: Array, initial: Array, arrival: Arrival) -> Self:
        """This model on one horizon of a stream."""
        assert self.sampled is not None
        return replace(
            self,
            recording=recording,
            grid=Grid(len(recording), 0, False),
            dynamics=_dynamics(self.plant, self.sampled, recording, known),
            known=known,
            initial=initial,
            arrival=arrival,
        )

    @cached_property
    def coordinates(self) -> Cache:
        return Cache()

    def plant_states(self, variables: Array) -> Array:
        return variables[len(self.inputs) :][: len(self.plant.states)]

    def response(self, frequencies: Array) -> ComplexArray:
        # Just outside the unit circle, where no integrator has its pole.
        points = np.asarray(np.exp(1e-12 + 2j * np.pi * frequencies / self.recording.fs), complex)
        return self.dynamics.gains(points)[0]

    def _unexplained(self) -> Array:
        if self.sampled is None or not len(self.known):
            return self.recording.to_array()
        rest = self.sampled.without_known(self.recording.select(self.plant.outputs).to_array(), self.known)
        return rest[[self.plant.outputs.index(name) for name in self.recording.names]]

    @cached_property
    def _gains(self) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """`Dynamics.gains` over the octaves that the recording spans, faded over its length."""
        cycles = np.geomspace(0.45 / max(self.grid.size, 10), 0.45, _FREQUENCIES)
        return self.dynamics.gains((1 + 0.93 / self.grid.size) * np.exp(2j * np.pi * cycles))

    def _precisions(self, fits: Sequence[Squares]) -> Array:
        rows = [fit.on - self.first_signal for fit in fits]
        return np.bincount(rows, [fit.weights.max() for fit in fits], len(self.recording.names)).astype(float)

    def scales(self, fits: Sequence[Squares]) -> Scales:
        """Gains are averaged by their logarithms, since an integrator's span many decades."""
        to_signals, to_states, from_states = (np.abs(gains) ** 2 for gains in self._gains)
        precisions = self._precisions(fits)
        energies = _typical(precisions @ to_signals)
        energies[energies == 0] = energies.max(initial=0.0) or 1.0
        energy = float(energies[0]) if len(energies) else 1.0
        inputs = energy / energies
        reached, shown = _typical(to_states @ inputs), _typical(precisions @ from_states) / energy
        for sizes in (reached, shown):
            sizes[sizes < _ROUNDING * sizes.max(initial=0.0)] = 0.0
        # A state that no unknown input moves is sized by how it shows in the signals.
        least = np.divide(np.where(reached > 0, 1e-6, 1.0), shown, out=np.zeros(len(shown)), where=shown > 0)
        signals = _typical(to_signals @ inputs)
        signals = np.where(signals > 0, signals, energy / np.where(precisions > 0, precisions, energy))
        units = np.sqrt(np.concatenate([inputs, np.maximum(reached, least), signals]))
        units[units == 0] = 1.0
        power = sum(fit.weights @ np.square(fit.target) for fit in fits)
        gain = sum(fit.weights.sum() * units[fit.on] ** 2 for fit in fits)
        return Scales(energy, float(np.sqrt(power / gain)) or 1.0, units)

    def ties(
        self, fits: Sequence[Squares], held: Mapping[int, float], repeats: bool, offsets: bool
    ) -> list[Squares]:
        """Squared first differences, which are firmer on the last samples, whose effect has not arrived."""
        gains = self._precisions(fits) @ np.abs(self._gains[0]) ** 2
        # Relative to the weak end of the gains, so that no frequency which the signals show is smoothed.
        weakest = np.maximum(np.sort(gains, axis=0)[_FREQUENCIES // 10], _FLOOR * _typical(gains))
        weakest[weakest == 0] = 1.0
        ties = []
        for on, gain in enumerate(weakest):
            weights = np.full(self.grid.size, WEAKEST_TIE * gain)
            if not repeats and on not in held:
                weights[max(self.grid.size - self.first_effect(on), 0) :] = STRONGEST_TIE * gain
            ties.append(Squares.on_every_row(self.grid, difference_taps(1), weights, on))
        return ties

    def first_effect(self, on: int) -> int:
        """The samples until a change of an input shows in any signal."""
        own = self.dynamics.typical
        if (own.D + own.C @ own.B_next)[0, :, on].any():
            return 0
        state = (own.B + own.A @ own.B_next)[0, :, on]
        for lag in range(1, len(state) + 1):
            if (own.C[0] @ state).any():
                return lag
            state = own.A[0] @ state
        return 0

    def arrival_cost(self, fits: Sequence[Squares], scales: Scales) -> Arrival | None:
        """`arrival`, the given part of the first state, and a weak tie on the part that no signal shows."""
        count, given = len(self.states), ~np.isnan(self.initial)
        units = scales.units[len(self.inputs) : self.first_signal]
        hidden = np.sqrt(_HIDDEN_TIE * scales.energy) * self._hidden(fits, scales).T / units
        root = np.vstack([np.eye(count)[given], hidden])
        target = np.append(self.initial[given], np.zeros(len(hidden)))
        exact = np.arange(len(root)) < given.sum()
        if (own := self.arrival) is None:
            return Arrival(root, target, count, exact) if len(root) else None
        root = np.vstack([np.pad(root, ((0, 0), (0, own.root.shape[1] - count))), own.root])
        exact = np.append(exact, np.zeros(len(own.root), bool) if own.exact is None else own.exact)
        return Arrival(root, np.append(target, own.target), own.size, exact)

    def _hidden(self, fits: Sequence[Squares], scales: Scales) -> Array:
        """A basis, in the states' units, of the first states that are free and that no signal shows."""
        own, count = self.dynamics.typical, len(self.states)
        units, held = scales.units[len(self.inputs) : self.first_signal], ~np.isnan(self.initial)
        if self.arrival is not None:
            held = held | self.arrival.root[:, :count].any(axis=0)
        if held.all():
            return np.zeros((count, 0))
        roots = np.sqrt(self._precisions(fits) / scales.energy)[:, None]
        shown, gains = own.C[0].copy(), self._gains[2].copy()
        for fit in (fit for fit in fits if not fit.weights[0]):  # a mode may fade before a sensor starts
            step = own.A[0] / max(1.0, np.abs(np.linalg.eigvals(own.A[0])).max())
            row, first = fit.on - self.first_signal, int(np.flatnonzero(fit.weights)[0])
            faded = np.linalg.matrix_power(step, first)
            shown[row], gains[:, row] = own.C[0, row] @ faded, self._gains[2][:, row] @ faded
        early = [roots * shown]
        for _ in range(min(2 * count, self.grid.size - 1)):
            early.append(early[-1] @ own.A[0])
            early[-1] /= max(
                np.abs(early[-1] * units).max() / (np.abs(early[0] * units).max() or 1.0) / 1e3, 1.0
            )
        rows, slow = np.vstack(early) * units, (roots * gains * units).reshape(-1, count)
        # The gains add what takes long to show. An integrator's would dwarf all else.
        slow = slow / np.maximum(np.abs(slow).max(axis=1, keepdims=True) / (np.abs(rows).max() or 1.0), 1.0)
        free = np.vstack([rows, slow.real, slow.imag, np.zeros((count, count))])[:, ~held]
        _, strengths, directions = np.linalg.svd(free, full_matrices=False)
        strongest = max(strengths[0], np.abs(roots * own.C[0] * units)[:, ~held].max())  # all may have faded
        return np.eye(count)[:, ~held] @ directions[strengths <= _FAINTEST * strongest].T

    def notes(self, fits: Sequence[Squares], scales: Scales) -> list[str]:
        shares = np.linalg.norm(self._hidden(fits, scales), axis=1)
        hidden = [repr(label) for label, share in zip(self.plant.states, shares, strict=False) if share > 0.5]
        start = f"The signals leave the start of {', '.join(hidden)} open. Give it in initial=."
        cycle = "The recording is periodic, but this problem keeps states, so its ends are not joined."
        return [start] * bool(hidden) + [cycle] * self.recording.periodic

    def require_distinct_inputs(self, fits: Sequence[Squares]) -> None:
        count, gains = len(self.inputs), self._gains[0][:, self._precisions(fits) > 0]
        if not count:
            return
        for axis in (1, 2, 1):
            gains = gains / np.maximum(np.abs(gains).max(axis=axis, keepdims=True), 1e-300)
        _, strengths, mixtures = np.linalg.svd(np.pad(gains, ((0, 0), (0, count), (0, 0))))
        if strengths[:, -1].max() > 1e-9:
            return
        shares = np.abs(mixtures[:, -1]).max(axis=0)
        lost = [repr(label) for label, share in zip(self.inputs, shares, strict=True) if share > 1e-6]
        signals = ", ".join(dict.fromkeys(repr(fit.signal) for fit in fits))
        cause = (
            f"do not show the input {lost[0]}"
            if len(lost) == 1
            else f"cannot tell {' and '.join(lost)} apart"
        )
        raise InputError(f"The signals ({signals}) {cause}. Give an input in known=, or add a sensor.")

    def open_levels(
        self, fits: Sequence[Squares], offsets: Collection[int], fixed: Collection[int]
    ) -> list[str]:
        """Those that take part in a steady state which leaves every signal as it is."""
        own, m, n = self.dynamics.typical, len(self.inputs), len(self.states)
        if not m or self.arrival is not None or (n and not np.isnan(self.initial).any()):
            return []
        variables = np.vstack([np.eye(m + n), np.hstack([own.D[0], own.C[0]])])
        held = [*fixed, *(fit.on for fit in fits if fit.on not in offsets)]
        held += (m + np.flatnonzero(~np.isnan(self.initial))).tolist()
        steady = np.hstack([(own.B + own.B_next)[0], own.A[0] - np.eye(n)])
        rows = np.vstack([steady, variables[held], np.zeros(m + n)]) * self.scales(fits).units[: m + n]
        shares = np.linalg.norm(scipy.linalg.null_space(_unit_rows(rows), rcond=1e-11)[:m], axis=1)
        return [label for label, share in zip(self.inputs, shares, strict=True) if share > 1e-6]


def weak_start(model: StateModel, scales: Scales, offsets: int) -> Arrival:
    """A cost on the head that only keeps a window of few samples from being singular."""
    count = len(model.inputs)
    units = np.append(scales.units[count : model.first_signal], np.tile(scales.units[:count], HIGHEST_ORDER))
    root = np.diag(np.sqrt(WEAKEST_TIE * scales.energy) / units)
    return Arrival(np.pad(root, ((0, 0), (0, offsets))), np.zeros(len(units)), len(units))


def _dynamics(plant: Plant, sampled: SampledPlant, recording: Recording, known: Array) -> Dynamics:
    """The known inputs become the drift and the bias, and the outputs take the recording's order."""
    m, rows = len(plant.unknown), [plant.outputs.index(name) for name in recording.names]
    now = known.T if len(known) else np.zeros((1, 0))
    drift = now @ sampled.B[:, m:].T + np.vstack([now[1:], now[-1:]]) @ sampled.B_next[:, m:].T
    C, D = sampled.C[rows], sampled.D[rows]
    B, B_next = sampled.B[None, :, :m], sampled.B_next[None, :, :m]
    return Dynamics(sampled.A[None], B, B_next, drift, C[None], D[None, :, :m], now @ D[:, m:].T)


def _typical(powers: Array) -> Array:
    """The geometric mean over the first axis; 0 where all are."""
    peaks = powers.max(axis=0)
    shares = np.maximum(powers / np.where(peaks > 0, peaks, 1.0), _FLOOR)
    return peaks * np.exp(np.log(shares).mean(axis=0))


def _unit_rows(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
