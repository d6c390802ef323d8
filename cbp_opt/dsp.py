"""Signal processing that several steps share: beat continuation, a pulse's noise, band-limited filters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from cbp_opt.checks import Array, ComplexArray
from cbp_opt.errors import InputError
from cbp_opt.likelihood import noise_variances

Response = Callable[[Array], ComplexArray]

_CONTINUATION_S, _LEAD_S = 3.0, 2.0
_LARGEST_MISMATCH = 0.5
_BEAT_S = (0.3, 2.2)  # a faster heart repeats several beats at once
_MATCHED_S = 0.35
_MATCHED_SAMPLES = 64  # more would only cost memory at high rates
# A recorder's anti-alias filter starts above both the hertz and the share of the rate.
_TAIL_HZ, _TAIL_SHARES = (5.0, 38.0), (0.1, 0.45)
_LEAST_NOISE = 1e-4  # of the pulse's deviation


@dataclass(frozen=True)
class LastCycle:
    """What followed the last time that some signals looked as they do at their end.

    `samples` has a row per signal, and joins both their end and itself without a step. `mismatch` is the
    RMS by which the likeness falls short, in standard deviations of the signals.
    """

    samples: Array
    mismatch: float

    @classmethod
    def of(cls, signals: Array, fs: float) -> "LastCycle":
        """One period serves all rows, which keeps the relation between them."""
        width, shortest = max(2, round(_MATCHED_S * fs)), max(1, round(_BEAT_S[0] * fs))
        tail = signals[:, -round(_BEAT_S[1] * fs) - width :]
        if tail.shape[1] < shortest + width or not np.ptp(tail, axis=1).all():
            return cls(tail[:, -1:], np.inf)
        pieces = sliding_window_view(tail / tail.std(axis=1, keepdims=True), width, axis=1)
        pieces = pieces[:, ::-1, :: -max(1, width // _MATCHED_SAMPLES)]
        gaps = pieces[:, shortest:] - pieces[:, :1]
        # The baseline wanders, so the shape counts for more than the level.
        mismatch = np.mean(gaps.var(axis=2) + 0.1 * gaps.mean(axis=2) ** 2, axis=0)
        period, near = shortest + int(mismatch.argmin()), max(1, width // 10)
        drift = np.mean(tail[:, -near:] - tail[:, -period - near : -period], axis=1, keepdims=True)
        return cls(
            tail[:, -period:] + drift * (1 - np.arange(period) / period), float(np.sqrt(mismatch.min()))
        )

    def repeated(self, count: int) -> Array:
        return self.samples[:, np.arange(count) % self.samples.shape[1]]


def continuation(signal: Array, fs: float, count: int) -> Array:
    """`count` further samples of one signal."""
    return LastCycle.of(signal[None], fs).repeated(count)[0]


def lead_out(signals: Array, fs: float) -> Array:
    """Two seconds of the last cycle, to go after the rows of `signals`; none if they do not repeat."""
    cycle = LastCycle.of(signals, fs)
    return cycle.repeated(round(_LEAD_S * fs) if cycle.mismatch <= _LARGEST_MISMATCH else 0)


def continued(pulses: Array, fs: float) -> tuple[Array, int]:
    """Rows of zero mean that beat on at both ends and fade, and the number of samples added at each."""
    extra = round(_CONTINUATION_S * fs)
    fade = taper(np.arange(extra, dtype=float), extra / 2, extra)
    before, after = (fade * LastCycle.of(rows, fs).repeated(extra) for rows in (pulses[:, ::-1], pulses))
    return np.hstack([before[:, ::-1], pulses, after]), extra


def pulse_noise(signals: Array, fs: float, periodic: bool) -> Array:
    """Each row's noise variance, from the band in which a pulse fades into it."""
    low, high = (min(hertz / fs, share) for hertz, share in zip(_TAIL_HZ, _TAIL_SHARES, strict=True))
    return np.maximum(noise_variances(signals, (low, high), periodic), _LEAST_NOISE**2 * signals.var(axis=1))


def taper(frequencies: Array, start: float, stop: float) -> Array:
    """A gain that falls smoothly from 1 at `start` hertz to 0 at `stop`."""
    return np.sin(np.pi / 2 * np.clip((stop - frequencies) / (stop - start), 0, 1)) ** 2


def minimum_phase(power: Array, length: int) -> ComplexArray:
    """The gains of the causal filter that has this power gain and a causal inverse, by the cepstrum."""
    # Half of the logarithm is that of the gain, and its early part is folded onto the late one.
    lags = np.arange(length)
    shares = np.heaviside(lags * (length - 2 * lags), 0.5)
    return np.asarray(np.exp(fft.rfft(shares * fft.irfft(np.log(power), length))))


def low_pass(frequencies: Array, bandwidth: float, *, sharp: bool) -> Array:
    """A gain of one half at `bandwidth`, which falls within 10% of it if `sharp`, else as f^-4."""
    if np.isinf(bandwidth):
        return np.ones(len(frequencies))
    if sharp:
        return taper(frequencies, 0.9 * bandwidth, 1.1 * bandwidth)
    return 1 / (1 + (frequencies / bandwidth) ** 4)


def filter_pulse(samples: Array, fs: float, response: Response, *, periodic: bool) -> Array:
    """The pulsatile part of `samples` through `response`, which need not be causal."""
    pulse, count = samples - samples.mean(), len(samples)
    if periodic:
        return fft.irfft(fft.rfft(pulse) * response(fft.rfftfreq(count, 1 / fs)), count)
    (longer,), extra = continued(pulse[None], fs)
    length = fft.next_fast_len(len(longer), real=True)
    filtered = fft.irfft(fft.rfft(longer, length) * response(fft.rfftfreq(length, 1 / fs)), length)
    return filtered[extra : extra + count]


def filter_signal(samples: Array, fs: float, response: Response, *, periodic: bool) -> Array:
    """`samples` through `response`, mean included, as if they had gone on alike before and after."""
    static = response(np.zeros(1))[0].real
    return static * samples.mean() + filter_pulse(samples, fs, response, periodic=periodic)


def band_limited_inverse(
    samples: Array, fs: float, response: Response, bandwidth: float, *, sharp: bool, periodic: bool
) -> Array:
    """The pulse of zero mean that `response` turns into that of `samples`, up to `bandwidth` hertz."""

    def inverse(frequencies: Array) -> ComplexArray:
        gains = low_pass(frequencies, bandwidth, sharp=sharp).astype(complex)
        band = (gains != 0) & (frequencies > 0)
        channel = response(frequencies[band])
        if len(channel) and (np.abs(channel) < 1e-6 * np.abs(channel).max() * gains[band].real).any():
            raise InputError("A channel blocks a frequency within the bandwidth. Lower that.")
        gains[band] /= channel
        gains[0] = 0
        return gains

    pulse = filter_pulse(samples, fs, inverse, periodic=periodic)
    return pulse - pulse.mean()
