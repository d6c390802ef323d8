"""Keeping the windows of a blind method on one clock.

Each window assumes its own delay from the aorta to the sites. Matching each to the one before would let
errors add up over a day, so every window is instead given the same lead over one measured signal.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from cbp_opt.channels import Channel
from cbp_opt.checks import Array
from cbp_opt.pipeline.window import Estimated
from cbp_opt.pulse.runs import vertex
from cbp_opt.pulse.upstrokes import rise, time_scale
from cbp_opt.resampling import advance
from cbp_opt.result import Estimate

_LONGEST_LEAD_S = 0.4
_NEGLIGIBLE_S = 3e-4  # a shift that moves the steepest upstroke by about 0.2 mmHg
_HERTZ, _SLOWEST_HZ = np.arange(1, 21) / 4, 1.0


class Clock:
    """Keeps the lead of the central wave over each signal, in samples.

    The first signal in `leads` keeps time. If it is lost, the next takes over with the lead that it last had.
    """

    def __init__(self) -> None:
        self.leads: dict[str, float] = {}

    def timed(self, done: Estimated) -> Estimated:
        """`done` with the samples by which its wave runs late."""
        signals, result = done.signals, done.result
        if result.assumed_delay is None:
            return done
        expected = result.assumed_delay * signals.fs
        own = {
            name: signals.fs * _phase_delay(result.channels[name])
            if name in result.channels
            else _lead(result.pressure, signals[name], signals.fs, expected)
            for name in result.signals
        }
        nearest = min(own, key=lambda name: abs(own[name] - expected))
        anchor = next((name for name in self.leads if name in own), nearest)
        late = self.leads.get(anchor, own[anchor]) - own[anchor]
        self.leads = {name: own[name] + late for name in (anchor, *own)}
        return replace(done, late=late)


def _phase_delay(channel: Channel) -> float:
    """The seconds by which it delays a pulse's main harmonics. Unlike a match of upstrokes, it is steady."""
    delays = -np.unwrap(np.angle(channel.frequency_response(_HERTZ))) / (2 * np.pi * _HERTZ)
    return float(delays[_HERTZ >= _SLOWEST_HZ].mean())


def _lead(central: Array, peripheral: Array, fs: float, expected: float) -> float:
    """The lag near `expected` that best matches the upstrokes, which reflections hardly move."""
    scale = time_scale(peripheral, fs)
    reach = max(2, round(min(_LONGEST_LEAD_S * fs, scale / 2)))
    size = fft.next_fast_len(len(central) + abs(round(expected)) + reach, real=True)
    early, late = (fft.rfft(np.maximum(rise(wave, scale), 0) ** 2, size) for wave in (central, peripheral))
    lags = round(expected) + np.arange(-reach, reach + 1)
    match = fft.irfft(late * early.conj(), size)[lags % size]
    return float(lags[0] + vertex(match, int(match.argmax())))


def moved_earlier(result: Estimate, samples: float) -> Estimate:
    """`result` advanced by `samples`. What is shifted in at either end counts as extrapolated."""
    if abs(samples) <= _NEGLIGIBLE_S * result.fs:
        return result
    source = np.arange(len(result.pressure)) + round(samples)
    inside = np.clip(source, 0, len(source) - 1)
    pressure = advance(result.pressure, samples)
    band = result.band
    if band is not None:
        band = (
            pressure + (band[0] - result.pressure)[inside],
            pressure + (band[1] - result.pressure)[inside],
        )
    return replace(
        result, pressure=pressure, band=band, extrapolated=result.extrapolated[inside] | (source != inside)
    )
