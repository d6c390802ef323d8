"""What lies between an artery and its signal in a file, and how to undo it."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.polynomial import polynomial

from cbp_opt import dsp
from cbp_opt.channels.base import Channel
from cbp_opt.checks import Array, ComplexArray, Mask
from cbp_opt.recording import Recording

# What a sensor has weakened is restored this many times at most, and not above the band, where noise rules.
LARGEST_RESTORATION = 8.0
_RESTORED_BAND_HZ = (10.0, 20.0)
_CHUNK = 1 << 16


@dataclass(frozen=True, eq=False)
class Sensor:
    """A sensor over a span of time. Of the pressure p, it records

        gain * (R p)(t - delay - drift * t) + offset + baseline(t),    R(s) = numerator(s) / denominator(s).

    Attributes:
        signal: The name of the signal.
        kind: "line", "tonometer", "cuff" or "finger-cuff"; None if it is not known.
        source: The name under which the file holds it. It differs from `signal` if the two were swapped.
        gain: The file's units per mmHg.
        offset: In the file's units.
        delay: Seconds.
        drift: The seconds per second by which its clock falls behind.
        numerator: The coefficients of its response, in rising powers of s.
        denominator: Likewise.
        baseline: Two rows: times in seconds, and what is added to the offset then. None if nothing is.
        start: The second from which all this holds, on the recording's clock. None means from the beginning.
        stop: The second at which it ends. None means to the end.
    """

    signal: str
    _: KW_ONLY
    kind: str | None = None
    source: str = ""
    gain: float = 1.0
    offset: float = 0.0
    delay: float = 0.0
    drift: float = 0.0
    numerator: tuple[float, ...] = (1.0,)
    denominator: tuple[float, ...] = (1.0,)
    baseline: Array | None = None
    start: float | None = None
    stop: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "source", self.source or self.signal)

    @property
    def retimed(self) -> bool:
        """Whether undoing it moves the signal in time."""
        return bool(self.delay or self.drift)

    def inverse(self, frequencies: Array) -> ComplexArray:
        """The response from the file to the artery, as far as the noise allows it.

        Args:
            frequencies: In hertz.
        """
        s = 2j * np.pi * frequencies
        undone = polynomial.polyval(s, self.denominator) / polynomial.polyval(s, self.numerator)
        return np.asarray(restored(undone, frequencies) * np.exp(s * self.delay) / self.gain)

    def at(self, seconds: float) -> "Sensor":
        """The sensor as it is at one moment, without drift or baseline.

        Args:
            seconds: On the recording's clock.
        """
        if not _bound(self.start, -1) <= seconds <= _bound(self.stop, 1):
            return Sensor(self.signal, kind=self.kind)
        offset = self.offset + (0.0 if self.baseline is None else float(np.interp(seconds, *self.baseline)))
        delay = self.delay + self.drift * seconds
        return replace(self, offset=offset, delay=delay, drift=0.0, baseline=None, start=None, stop=None)

    def _undone(self, samples: Array, fs: float, start_time: float, periodic: bool) -> Array:
        """The pressure behind some samples. Where there is a response or a delay, they have no gaps."""
        samples = samples - self.offset
        if self.baseline is not None:
            samples -= np.interp(start_time + np.arange(len(samples)) / fs, *self.baseline)
        if self.drift:
            return _resampled(samples, fs, self.at(start_time).delay * fs, 1 + self.drift) / self.gain
        if self._filters:
            return dsp.filter_signal(samples, fs, self.inverse, periodic=periodic)
        samples /= self.gain
        return samples

    @property
    def _filters(self) -> bool:
        return not self.drift and bool(self.delay or self.numerator != self.denominator)


def restored(inverse: ComplexArray | Array, frequencies: Array) -> ComplexArray:
    """The inverse of a sensor's response, limited in size to what the noise allows."""
    most = LARGEST_RESTORATION ** np.interp(frequencies, _RESTORED_BAND_HZ, [1, 0])
    return np.asarray(inverse / np.maximum(1, np.abs(inverse) / most), dtype=complex)


def causal_inverse(channel: Channel, frequencies: Array) -> ComplexArray:
    """What `restored` makes of a channel but for its delay and its gain, at the `frequencies` of an FFT."""
    power = np.abs(channel.frequency_response(frequencies)) ** 2 + 1e-300
    if len(power) < 2:
        return np.ones(1, complex)
    gains = dsp.minimum_phase(power + 1e-6 * power.max(), 2 * len(power) - 2)
    return restored(gains[0] / gains, frequencies)


def line_denominator(natural_hz: float, damping: float) -> tuple[float, float, float]:
    """That of a fluid-filled line, which is a second-order low-pass filter."""
    omega = 2 * math.pi * natural_hz
    return 1.0, 2 * damping / omega, omega**-2


def undo(recording: Recording, sensors: Iterable[Sensor], usable: Mask | None = None) -> Recording:
    """`recording` with each of `sensors` undone in turn. No filter reaches beyond a `usable` stretch."""
    signals, fs, changed = dict(recording.signals), recording.fs, set[str]()
    for sensor in sensors:
        name, other = sensor.signal, sensor.source
        if name not in signals or other not in signals:
            continue
        for each in {name, other} - changed:
            signals[each] = signals[each].copy()
        changed |= {name, other}
        span = np.array([_bound(sensor.start, -1), _bound(sensor.stop, 1)]) - recording.start_time
        first, last = np.rint(span * fs).clip(0, len(recording)).astype(int).tolist()
        own = signals[name][first:last]
        if other != name:
            own[:], signals[other][first:last] = signals[other][first:last], own.copy()
        pieces = [[0, len(own)]]
        if sensor._filters:
            good = np.isfinite(own) if usable is None else np.isfinite(own) & usable[first:last]
            pieces = np.flatnonzero(np.diff(good, prepend=False, append=False)).reshape(-1, 2).tolist()
        for start, stop in (piece for piece in pieces if piece[1] > piece[0]):
            periodic = recording.periodic and stop - start == len(recording)
            began = recording.start_time + (first + start) / fs
            own[start:stop] = sensor._undone(own[start:stop], fs, began, periodic)
    return replace(recording, signals=signals) if changed else recording


def in_force(names: Iterable[str], sensors: Iterable[Sensor], seconds: float) -> dict[str, Sensor]:
    """For each signal, the one sensor that does at this moment what all of `sensors` do in turn."""
    whole = {name: Sensor(name) for name in names}
    for inner in (sensor.at(seconds) for sensor in sensors):
        name, other = inner.signal, inner.source
        if name in whole and other in whole:
            outer, whole[other] = whole[other], replace(whole[name], signal=other)
            whole[name] = Sensor(
                name,
                kind=inner.kind or outer.kind,
                source=outer.source,
                gain=outer.gain * inner.gain,
                offset=outer.offset + outer.gain * outer.numerator[0] / outer.denominator[0] * inner.offset,
                delay=outer.delay + inner.delay,
                numerator=tuple(np.convolve(outer.numerator, inner.numerator).tolist()),
                denominator=tuple(np.convolve(outer.denominator, inner.denominator).tolist()),
            )
    return whole


def _bound(seconds: float | None, side: int) -> float:
    return side * math.inf if seconds is None else seconds


def _resampled(samples: Array, fs: float, first: float, step: float) -> Array:
    """`samples[first + step * k]` by the cubic through four neighbours, which keeps gaps short."""
    count = len(samples)
    before, after = (math.ceil(max(0.0, reach)) + 2 for reach in (-first, first + (step - 1) * count))
    head, tail = dsp.continuation(samples[::-1], fs, before)[::-1], dsp.continuation(samples, fs, after)
    samples, result = np.concatenate([head, samples, tail]), np.empty(count)
    for start in range(0, count, _CHUNK):
        places = before + first + step * np.arange(start, min(start + _CHUNK, count))
        t = places % 1
        a, b, c, d = (samples.take(places.astype(int) + offset, mode="clip") for offset in (-1, 0, 1, 2))
        inner = (t + 1) * (t - 2) * (b * (t - 1) - c * t) / 2
        result[start : start + len(t)] = inner + t * (t - 1) * (d * (t + 1) - a * (t - 2)) / 6
    return result
