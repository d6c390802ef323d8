"""The extra wave of an intra-aortic balloon pump.

The balloon inflates at the dicrotic notch, which raises a second peak about as high as the first, and
empties just before the next beat, which takes the pressure quickly to the lowest point of the cycle. A
dicrotic wave is lower, the two peaks of a bisferiens pulse are closer or dip to the foot between them, and
a premature beat is followed by a slow fall.
"""

from dataclasses import dataclass

import numpy as np

from cbp_opt.checks import Array, Mask
from cbp_opt.pulse.runs import Indices


@dataclass(frozen=True)
class _Balloon:
    """Counterpulsation: a second peak from the notch, then a quick fall to the lowest point of the cycle."""

    peak_s: float = 0.2
    delay_s: tuple[float, float] = (0.17, 0.45)
    height: float = 0.8  # of the systolic wave
    rise_pulses: float = 0.15
    notch_pulses: float = 0.25
    deflation_s: float = 0.3
    deflation_pulses: float = 0.6
    below_notch_pulses: float = 0.15
    raised_pulses: float = 0.1
    assisted_upstrokes: float = 0.15


BALLOON = _Balloon()


def inflations(wave: Array, upstrokes: Indices, fs: float) -> Mask:
    """Which of the `upstrokes` of `wave` are a balloon's; none, unless they recur as a pump's do."""
    found = np.zeros(len(upstrokes), dtype=bool)
    fewest = max(2, BALLOON.assisted_upstrokes * len(upstrokes))
    # Most signals are cleared at once: a balloon's rise comes early, and from higher up than the heart's.
    levels = wave[upstrokes]
    raised = levels[1:-1] - np.maximum(levels[:-2], levels[2:])
    early = upstrokes[1:-1] - upstrokes[:-2] < (BALLOON.delay_s[1] + BALLOON.peak_s) * fs
    spread = np.ptp(wave[:: 1 + len(wave) // 500])
    if np.count_nonzero(early & (raised > BALLOON.raised_pulses * spread)) < fewest:
        return found
    stops = np.append(upstrokes[1:], len(wave))
    peaks = np.array([a + wave[a:b].argmax() for a, b in zip(upstrokes, stops, strict=True)])
    pumped = pump_peaks(wave, peaks, fs)
    return pumped if pumped.sum() >= fewest else found


def pump_peaks(wave: Array, peaks: Indices, fs: float) -> Mask:
    found = np.zeros(len(peaks), dtype=bool)
    if len(peaks) < 3:
        return found
    troughs = np.minimum.reduceat(wave, peaks)
    notch, end = troughs[:-1], troughs[1:]
    foot = np.append(end[0], troughs[:-2])
    end[-1] = foot[-1]  # the record may stop, or run on, anywhere
    systole, second = wave[peaks[:-1]], wave[peaks[1:]]
    pulse, delay = np.maximum(systole, second) - np.minimum(foot, end), np.diff(peaks) / fs
    deflation = np.minimum(peaks[1:, None] + np.arange(1 + int(BALLOON.deflation_s * fs)), len(wave) - 1)
    emptied = wave[deflation].min(axis=1)
    onset = wave[np.maximum(peaks[:-1, None] - np.arange(1 + int(BALLOON.peak_s * fs)), 0)].min(axis=1)
    found[1:] = (
        (delay > BALLOON.delay_s[0])
        & (delay < BALLOON.delay_s[1])
        & (second - foot > BALLOON.height * (systole - foot))
        & (second - notch > BALLOON.rise_pulses * pulse)
        & (notch - np.minimum(foot, end) > BALLOON.notch_pulses * pulse)
        & (notch - onset > BALLOON.rise_pulses * pulse)
        & (second - emptied > BALLOON.deflation_pulses * pulse)
        & (notch - emptied > BALLOON.below_notch_pulses * pulse)
    )
    return found
