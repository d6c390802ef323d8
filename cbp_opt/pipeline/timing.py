"""Keeping the windows of a blind method on one clock.

Each window assumes its own delay from the aorta to the sites. Matching each to the one before would let
errors add up over a day, so every window is instead given the same lead over one measured signal.
"""

from dataclasses import replace

import numpy as np

from cbp_opt.channels import Channel
from cbp_opt.pipeline.window import Estimated
from cbp_opt.resampling import advance
from cbp_opt.result import Estimate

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
        result = done.result
        if result.assumed_delay is None:
            return done
        expected = result.assumed_delay * result.fs
        own = dict.fromkeys(result.signals, expected)  # without channels, only the method knows its delay
        own |= {name: result.fs * _phase_delay(each) for name, each in result.channels.items() if name in own}
        nearest = min(own, key=lambda name: abs(own[name] - expected))
        anchor = next((name for name in self.leads if name in own), nearest)
        late = self.leads.get(anchor, own[anchor]) - own[anchor]
        self.leads = {name: own[name] + late for name in (anchor, *own)}
        return replace(done, late=late)


def _phase_delay(channel: Channel) -> float:
    """The seconds by which it delays a pulse's main harmonics. Unlike a match of upstrokes, it is steady."""
    delays = -np.unwrap(np.angle(channel.frequency_response(_HERTZ))) / (2 * np.pi * _HERTZ)
    return float(delays[_HERTZ >= _SLOWEST_HZ].mean())


def moved_earlier(result: Estimate, samples: float) -> Estimate:
    """`result` advanced by `samples`. What is shifted in at either end counts as extrapolated."""
    if abs(samples) <= _NEGLIGIBLE_S * result.fs:
        return result
    source = np.arange(len(result.pressure)) + round(samples)
    inside = np.clip(source, 0, len(source) - 1)
    pressure = advance(result.pressure, samples)
    band = result.band
    if band is not None:
        low, high = (pressure + (edge - result.pressure)[inside] for edge in band)
        band = low, high
    extrapolated = result.extrapolated[inside] | (source != inside)
    return replace(result, pressure=pressure, band=band, extrapolated=extrapolated)
