"""A cuff inflated upstream of the sensor: the pulse fades, pressure runs off, and the pulse grows back.

Until the cuff is below diastolic pressure it shuts the artery for part of each beat. Those beats are alike,
so their neighbours explain them, and only the pulse from before the cuff shows that they are too small.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.pulse.beats import Beats
from cbp_opt.pulse.runs import middle
from cbp_opt.sensors.screening.artefacts import NEAR_PULSES, OCCLUSION, Span

# Thresholds: physiology.
_FULL_PULSE, _BEATS = 0.92, 5  # the median of so many beats has at least that share of the usual pulse
# Thresholds: devices.
_INFLATION_S, DEFLATION_S = 10.0, 60.0  # at the most


def pulse_before(samples: Array, beats: Beats, start: int, stop: int) -> float:
    """The usual pulse before a stretch that has none, if pressure ran off in it; or else zero."""
    second, earlier = round(beats.fs), (beats.onsets < start) & (beats.onsets > start - 30 * beats.fs)
    if not (earlier := earlier & beats.complete).any() or stop - start < 2 * second:
        return 0.0
    pulse = middle((beats.systolic - beats.diastolic)[earlier])
    # A probe that is lifted, or a line that is opened, falls at once.
    falls = -np.diff(samples[start - second // 2 : stop : second // 2][:6])
    return pulse * bool(
        len(falls) and falls.min() > 0 and NEAR_PULSES * pulse < falls[1:].sum() > falls.max()
    )


def released(beats: Beats, stop: int, pulse: float) -> int | None:
    """The first sample after `stop` from which the beats have that `pulse` again, if they do."""
    later = np.flatnonzero((beats.onsets >= stop) & beats.complete)
    full = (beats.systolic - beats.diastolic)[later] >= _FULL_PULSE * pulse
    mostly = np.convolve(np.append(full, np.zeros(_BEATS)), np.ones(_BEATS))[_BEATS - 1 :] > _BEATS / 2
    if not (found := np.flatnonzero(full & mostly[: len(full)])).size:
        return None
    return int(beats.onsets[later[found[0]]]) if found[0] else stop


def occlusions(samples: Array, beats: Beats, pulseless: Iterable[tuple[int, int]]) -> Iterator[Span]:
    """The small beats on either side of a `pulseless` stretch, if the pulse returns in a cuff's time."""
    for start, stop in pulseless:
        if not (pulse := pulse_before(samples, beats, start, stop)):
            continue
        end = released(beats, stop, pulse) or len(samples)
        small = np.count_nonzero((beats.onsets >= stop) & (beats.onsets < end))
        if small > _BEATS / 2 and end - stop < DEFLATION_S * beats.fs:
            full = beats.onsets[(beats.onsets < start) & (beats.systolic - beats.diastolic >= pulse)]
            yield max(int(full[-1]), start - round(_INFLATION_S * beats.fs)), end, OCCLUSION
