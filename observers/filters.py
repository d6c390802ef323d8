"""The linear filter behind every observer, and its views as taps, as a response and as one system."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import signal as dsp

from cbp_opt.channels.system import System
from cbp_opt.checks import Array, ComplexArray
from cbp_opt.observers.equations import gramian_root, markov_parameters
from cbp_opt.observers.recursion import Recursion
from cbp_opt.resampling import advance

_INTERPOLATOR_ROOM = 64
_INVISIBLE = 1e-7  # of the error that the most harmful start causes
_DECAY_POINTS = 100


@dataclass(frozen=True, eq=False)
class Filter:
    """With z the signals, each advanced by its entry of `leads`, and w[k] `width` samples of z, oldest first:

        x[k+1] = A x[k] + B w[k],    (v[k], e[k]) = C x[k] + D w[k],
        estimate[k] = v[k] + sum over j of later[j] e[k+1+j].

    w[k] ends `ahead` samples after k. v has `estimates` rows: any states, as they are at k + `state_lead`,
    and then the unknown inputs. e are the innovations, and only a smoother waits for `later` ones.

    The filter of a plant's system also knows its first state: `entry` times the plant's at sample 0, plus
    `opening` times the first window. Any other filter is run as its taps.
    """

    system: System
    estimates: int
    leads: Array
    width: int = 1
    ahead: int = 0
    state_lead: int = 0
    later: Array | None = None
    entry: Array | None = None
    opening: Array | None = None

    @classmethod
    def of_taps(cls, taps: Array, ahead: int, leads: Array | None = None, innovations: int = 0) -> "Filter":
        """Row r at k is the sum over signals i and lags j of taps[r, i, j] z_i[k + ahead - j]."""
        early, late = max(0, -ahead), max(0, ahead + 1 - taps.shape[2])
        taps = np.pad(taps, ((0, 0), (0, 0), (early, late)))
        system = System.static(taps[..., ::-1].transpose(0, 2, 1).reshape(len(taps), -1))
        leads = np.zeros(taps.shape[1]) if leads is None else leads
        return cls(system, len(taps) - innovations, leads, taps.shape[2], ahead + early)

    @property
    def behind(self) -> int:
        return self.width - 1 - self.ahead

    @property
    def lag(self) -> int:
        return 0 if self.later is None else len(self.later)

    @property
    def delay(self) -> int:
        return self.ahead + self.lag

    @cached_property
    def recursion(self) -> Recursion:
        return Recursion(self.system, self.width)

    @cached_property
    def steady(self) -> Array:
        """From signals that have always been constant to the state."""
        held = sum(np.hsplit(self.system.B, self.width))
        return np.linalg.solve(np.eye(self.system.order) - self.system.A, held).astype(float)

    def in_basis(self, basis: Array | None) -> "Filter":
        """The same filter for the states z of x = basis z."""
        if basis is None:
            return self
        inverse: Array = np.linalg.inv(basis).astype(float)
        entry, opening = (m if m is None else inverse @ m for m in (self.entry, self.opening))
        return replace(self, system=self.system.in_basis(basis), entry=entry, opening=opening)

    def without_innovations(self) -> "Filter":
        return self if self.lag else replace(self, system=self.system.pick(slice(self.estimates)))

    def taps(self, rows: slice, longest: float = np.inf) -> tuple[Array, int]:
        """Some estimates or some innovations, as `of_taps` takes them, on the signals before any advance.

        Markov parameters stay accurate at orders where transfer-function coefficients diverge.
        """
        waits = self.later is not None and (rows.start or 0) < self.estimates
        markov = _impulse_response(self.system if waits else self.system.pick(rows), self.width, longest)
        if self.later is not None and waits:
            own, innovations = markov[:, rows], markov[:, self.estimates :]
            markov = np.pad(own, ((self.lag, 0), (0, 0), (0, 0)))
            for k, weights in enumerate(self.later[::-1, rows].transpose(2, 0, 1)):
                markov[:-1] += dsp.fftconvolve(innovations[:, k : k + 1], weights[..., None], axes=0)
        aligners, reach = self._aligners
        taps = np.zeros((*markov.shape[1:], len(markov) + aligners.shape[1] - 1))
        for index in np.ndindex(*markov.shape[1:]):
            taps[index] = np.convolve(markov[:, *index], aligners[index[1]])
        return taps, reach + self.ahead + self.lag * waits

    @cached_property
    def _aligners(self) -> tuple[Array, int]:
        """Causal taps that advance each signal by its lead, at the price of one delay common to all."""
        wholes = np.rint(self.leads).astype(int)
        impulse = np.eye(1, 2 * _INTERPOLATOR_ROOM + 1, _INTERPOLATOR_ROOM)[0]
        kernels = [np.trim_zeros(advance(impulse, fraction)) for fraction in self.leads - wholes]
        reaches = wholes + [len(kernel) // 2 for kernel in kernels]
        rows = [np.pad(taps, (reaches.max() - own, 0)) for taps, own in zip(kernels, reaches, strict=True)]
        length = max(map(len, rows))
        return np.array([np.pad(row, (0, length - len(row))) for row in rows]), int(reaches.max())

    def response(self, cycles: Array) -> ComplexArray:
        """The gains (frequency, estimate, signal) from z, at frequencies in cycles per sample."""
        system, z = self.system, np.exp(2j * np.pi * cycles)
        shifts = np.exp(2j * np.pi * np.outer(cycles, np.arange(self.width) - self.behind))
        B, D = (m.reshape(len(m), self.width, len(self.leads)) for m in (system.B, system.D))
        B, D = np.tensordot(shifts, B, (1, 1)), np.tensordot(shifts, D, (1, 1))
        gains = system.C @ np.linalg.solve(z[:, None, None] * np.eye(system.order) - system.A, B) + D
        own, innovations = gains[:, : self.estimates], gains[:, self.estimates :]
        if self.later is not None:
            weights = np.zeros((len(z), *self.later.shape[1:]), complex)
            for each in self.later[::-1]:
                weights = (weights + each) * z[:, None, None]
            own = own + weights @ innovations
        return np.asarray(own)

    def cyclic(self, cycle: Array) -> Array:
        """The estimates from one cycle of z."""
        length = cycle.shape[1]
        if not self.system.order:
            repeated = cycle.take(np.arange(-self.behind, length + self.ahead), axis=1, mode="wrap")
            return self.recursion.run(np.zeros(0), repeated)[0]
        cycles = np.array_split(np.arange(length // 2 + 1.0) / length, 1 + length // 1024)
        gains = np.vstack(list(map(self.response, cycles))).transpose(1, 2, 0)
        return np.fft.irfft((gains * np.fft.rfft(cycle)).sum(axis=1), length)

    def as_system(self, *, aligned: bool) -> System:
        """One causal system to the delayed estimates, from z if `aligned` and else from the signals."""
        if not self.system.order:
            system = _delay_line(_impulse_response(self.system, self.width))
        else:
            system = System.window(len(self.leads), self.width).then(self.system)
        line = np.zeros((self.lag + 1, self.estimates, len(system.C)))
        line[-1, :, : self.estimates] = np.eye(self.estimates)
        if self.later is not None:
            line[:-1, :, self.estimates :] = self.later[::-1]
        system = system.then(_delay_line(line))
        aligners = [_delay_line(np.trim_zeros(taps, "b")[:, None, None]) for taps in self._aligners[0]]
        return system if aligned else System.apart(aligners).then(system)

    @cached_property
    def readout(self) -> Array:
        """From the state to the estimates, through the later innovations too."""
        own, innovations = np.split(self.system.C, [self.estimates])
        readout = np.zeros_like(own)
        for weights in () if self.later is None else self.later[::-1]:
            readout = (readout + weights @ innovations) @ self.system.A
        return readout + own

    def _forgetting(self, rows: slice) -> Array:
        """The error dynamics, in states whose length is that of all the error that they will cause in `rows`.

        So the norm of its k-th power is the share of that error left after k samples, for the worst start.
        """
        A, readout = self.system.A, self.readout[rows]
        readout = readout / (np.linalg.norm(readout, axis=1, keepdims=True) + 1e-300)
        _, sizes, directions = np.linalg.svd(gramian_root(A, readout), full_matrices=False)
        kept = sizes > _INVISIBLE * sizes.max(initial=0)
        return np.asarray((sizes[kept, None] * directions[kept]) @ A @ (directions[kept].T / sizes[kept]))

    def samples_to_forget(self, rows: slice, share: float) -> int:
        """Until `decay` is at most `share`."""
        if not self.system.order:
            return int(np.sum(self.decay(rows, self.width) > share))
        powers = [self._forgetting(rows)]
        while _norm(powers[-1]) > share and len(powers) < 48:
            powers.append(powers[-1] @ powers[-1])
        count, reached = 0, np.eye(len(powers[0]))
        for level in reversed(range(len(powers) - 1)):
            if _norm(further := reached @ powers[level]) > share:
                count, reached = count + 2**level, further
        return count + bool(reached.size)

    def decay(self, rows: slice, count: int) -> Array:
        """The share of the worst start's error left at each sample; of many, between some evenly spaced."""
        if not self.system.order:
            taps, ahead = self.taps(rows)
            tails = np.cumsum(np.abs(taps).sum(axis=(0, 1))[::-1])[::-1]
            return np.asarray(np.pad(tails[max(0, ahead + 1) :], (0, count))[:count] / tails[0])
        F = self._forgetting(rows)
        stride = -(-count // _DECAY_POINTS) if len(F) ** 2 * count > 1e6 or count > 5000 else 1
        jump, power, logs = np.linalg.matrix_power(F, stride), np.eye(len(F)), []
        for _ in range(0, count + stride, stride):
            logs.append(np.log(_norm(power) + 1e-300))
            power = power @ jump
        return np.exp(np.interp(np.arange(count) / stride, np.arange(len(logs)), logs))


def _norm(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0


def _delay_line(taps: Array) -> System:
    """`taps` (lag, output, input) in transposed form, which has a state for each output and lag."""
    n, (p, m) = (len(taps) - 1) * taps.shape[1], taps.shape[1:]
    return System(np.eye(n, k=p), taps[1:].reshape(n, m), np.eye(p, n), taps[0])


def _impulse_response(system: System, width: int, longest: float = np.inf) -> Array:
    """As (lag, row, signal) from the window's newest sample on, until it has died away or is `longest`."""
    A, C, signals = system.A, system.C, system.B.shape[1] // width
    direct = system.D.reshape(len(C), width, signals).transpose(1, 0, 2)[::-1].copy()
    if not system.order:
        return direct
    state = np.zeros((system.order, signals))
    for response, B in zip(direct, np.hsplit(system.B, width)[::-1], strict=True):
        response += C @ state
        state = A @ state + B
    return np.concatenate([direct, markov_parameters(A, state, C, longest)])
