"""Bigeminy, in which a premature beat follows every other one, as regularly as a dicrotic wave would.

Only its shape tells the two apart. An ejection is steep, adds to the pressure, and does not ring on.
"""

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.pulse.runs import Indices, middle

_FEWEST_PAIRS, _MOST_PAIRS, _ALIKE = 3, 16, 0.88
# A dicrotic wave comes after the first time. Before the second, a ventricle has too little to eject.
_DICROTIC_S, _FILLED_S = 0.28, 0.35
_SLOPE_S, _LEAD_S, _PEAK_S, _SYSTOLE_S = 0.02, 0.08, 0.15, 0.25
# Set on simulated subjects: its least slope, climb and level against the beat before, and its largest echo.
_SLOPE, _CLIMB, _LEVEL, _ECHO = 0.4, 0.2, 0.7, 0.4


def with_coupled_beats(samples: Array, upstrokes: Indices, fs: float) -> Indices:
    """`upstrokes`, and one more in each of their longest intervals if those hold a second ejection."""
    lengths = np.diff(upstrokes)
    if len(lengths) < _FEWEST_PAIRS or (longest := np.sort(lengths)[-_FEWEST_PAIRS]) < 3 * _FILLED_S * fs:
        return upstrokes
    if fs * _LEAD_S < 1:  # too few samples show a shape
        return upstrokes
    lead, reach = round(_LEAD_S * fs), max(1, round(_SLOPE_S * fs))
    long = np.flatnonzero(lengths > _ALIKE * longest)
    count, starts = int(middle(lengths[long])), upstrokes[long[:: 1 + len(long) // _MOST_PAIRS], None] - lead
    pairs = samples.take(starts + np.arange(-reach, count + reach), mode="clip")
    pair = np.median(pairs - pairs.mean(axis=1, keepdims=True), axis=0)
    slope, pair = pair[2 * reach :] - pair[: -2 * reach], pair[reach:-reach] - pair[: lead + 1].min()
    earliest = max(round(_DICROTIC_S * fs), count // 4)
    delay = earliest + int(slope[lead + earliest : lead + count // 2].argmax())
    first, second = (pair[lead + at : lead + at + round(_SYSTOLE_S * fs)] for at in (0, delay))
    steepest = slope[lead + delay]
    if not (
        delay >= _FILLED_S * fs
        and steepest > _SLOPE * slope.max()
        and second[: round(_PEAK_S * fs)].max() - pair[delay : delay + lead + 1].min() > _CLIMB * pair.max()
        and second.mean() > _LEVEL * first.mean()
        and slope[2 * delay : count - lead].max(initial=0) < _ECHO * steepest
    ):
        return upstrokes
    # The pairs that the ends of the samples cut count too, if they show their second rise.
    opened = count * (lengths[-1] > count / 2)  # or else the last upstroke is itself premature
    edges = np.concatenate([upstrokes[:1] - count, upstrokes, upstrokes[-1:] + opened])
    found = edges[:-1][np.diff(edges) > _ALIKE * longest] + delay
    near = found[:, None] + np.arange(-lead // 2, lead // 2 + 1)
    rises = samples.take(near + reach, mode="clip") - samples.take(near - reach, mode="clip")
    found = near[np.arange(len(near)), rises.argmax(axis=1)][rises.max(axis=1) > steepest / 2]
    return np.union1d(upstrokes, found[(found >= 0) & (found < len(samples))])
