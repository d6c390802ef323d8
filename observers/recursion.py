"""The runtime: a system over long records, as a few large matrix products or FFTs instead of a loop."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from cbp_opt.channels.system import System
from cbp_opt.checks import Array

_BLOCK, _PART = 8, 4
_BLOCKS_AT_ONCE = 1024  # small enough to stay in the processor's cache
_FEWEST_BLOCKS = 4
_FORGOTTEN = 1e-30
_DIRECT_SAMPLES = 64
_BATCH_SAMPLES = 2**16


def convolve(taps: Array, signals: Array) -> Array:
    """The fully overlapping part of `taps` (row, signal, lag) on `signals`, by overlap-save."""
    overlap = taps.shape[2] - 1
    count = signals.shape[1] - overlap
    if count <= 0 or not len(signals):
        return np.zeros((len(taps), max(count, 0)))
    if count == 1:  # one sample at a time is the commonest push
        return taps.reshape(len(taps), -1) @ signals[:, ::-1].reshape(-1, 1)
    if count <= _DIRECT_SAMPLES:
        return np.einsum("rsl,skl->rk", taps[..., ::-1], sliding_window_view(signals, overlap + 1, axis=1))
    size = fft.next_fast_len(overlap + min(count, max(7 * overlap, 2048)), real=True)
    hop, gains, result = size - overlap, fft.rfft(taps, size)[:, :, None], np.empty((len(taps), count))
    batch = hop * max(1, _BATCH_SAMPLES // size)  # small enough to stay in the processor's cache
    for first in range(0, count, batch):
        piece, wanted = signals[:, first : first + batch + overlap], min(batch, count - first)
        piece = np.pad(piece, ((0, 0), (0, -wanted % hop))) if wanted % hop else piece
        spectra = fft.rfft(sliding_window_view(piece, size, axis=1)[:, ::hop])
        for out, row in zip(result[:, first : first + batch], gains, strict=True):
            out[:] = fft.irfft((spectra * row).sum(axis=0), size)[:, overlap:].ravel()[:wanted]
    return result


class Recursion:
    """Runs a `system` whose input is a sliding window of `width` samples of every signal, oldest first."""

    def __init__(self, system: System, width: int) -> None:
        self._system, self._width = system, width
        n, signals = system.order, system.B.shape[1] // width
        if not n:
            self._taps = system.D.reshape(len(system.D), width, -1)[:, ::-1].transpose(0, 2, 1).copy()
            return
        # Each row acts on the state at the start of a block, and then on the block's samples.
        size = n + (_BLOCK + width - 1) * signals
        state, outputs = np.eye(n, size), []
        for k in range(_BLOCK):
            window = np.eye(width * signals, size, n + k * signals)
            outputs.append(system.C @ state + system.D @ window)
            state = system.A @ state + system.B @ window
        # Without feedthrough the oldest outputs of a window play no part.
        self._unused = min(signals, int(np.argmax(np.vstack([*outputs, state])[:, n:].any(axis=0))))
        self._drive = state[:, n + self._unused :].T.copy()
        # Nor does an instant depend on later samples, so each part of a block has a readout of its own.
        self._readouts = []
        for stop in range(_PART, _BLOCK + 1, _PART):
            used = np.r_[:n, n + self._unused : n + (stop + width - 1) * signals]
            self._readouts.append(np.vstack(outputs[stop - _PART : stop])[:, used].T.copy())
        self._jumps: list[Array] = []
        jump = state[:, :n].T.copy()
        while len(self._jumps) <= _BLOCKS_AT_ONCE.bit_length() and np.abs(jump).max(initial=0) > _FORGOTTEN:
            self._jumps.append(jump)
            jump = jump @ jump

    def run(self, state: Array, samples: Array, margins: tuple[int, int] = (0, 0)) -> tuple[Array, Array]:
        """The rows at each whole window of `samples`, between `margins` of NaN, and the state after them."""
        if not (n := len(state)):
            rows = convolve(self._taps, samples)
            return np.pad(rows, ((0, 0), margins), constant_values=np.nan) if any(margins) else rows, state
        (first, extra), count = margins, max(0, samples.shape[1] - self._width + 1)
        table = np.empty((first + count + extra, len(self._system.C)))
        table[:first], table[first + count :], out, done = np.nan, np.nan, table[first : first + count], 0
        while (blocks := min((len(out) - done) // _BLOCK, _BLOCKS_AT_ONCE)) >= _FEWEST_BLOCKS:
            stop, span = done + blocks * _BLOCK, (_BLOCK + self._width - 1) * len(samples)
            flat = np.empty((stop - done + self._width - 1, len(samples)))
            for column, signal in zip(flat.T, samples, strict=True):  # faster than transposing a few rows
                column[:] = signal[done : done + len(flat)]
            rows = np.empty((blocks, n + len(self._drive)))
            rows[:, n:] = sliding_window_view(flat.ravel(), span)[:: _BLOCK * len(samples), self._unused :]
            states = self._scan(state, rows[:, n:] @ self._drive, 0)
            rows[:, :n], state = states[:-1], states[-1]
            parts = out[done:stop].reshape(blocks, len(self._readouts), -1)
            for k, readout in enumerate(self._readouts):
                np.matmul(rows[:, : len(readout)], readout, out=parts[:, k])
            done = stop
        system = self._system
        for k in range(done, len(out)):
            window = samples[:, k : k + self._width].T.ravel()
            out[k], state = system.C @ state + system.D @ window, system.A @ state + system.B @ window
        return table.T, state

    def _scan(self, start: Array, drives: Array, level: int) -> Array:
        """Every x of x[k+1] = x[k] J + drives[k], from the same problem for pairs of steps."""
        if level == len(self._jumps):
            return np.vstack([start, drives])
        jump, states = self._jumps[level], np.empty((len(drives) + 1, len(start)))
        if len(drives) > 1:
            states[::2] = self._scan(start, drives[:-1:2] @ jump + drives[1::2], level + 1)
        else:
            states[0] = start
        states[1::2] = states[:-1:2] @ jump + drives[::2]
        return states
