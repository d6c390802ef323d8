"""What the succession of beats says about the signals' clocks, which a mean beat cannot show."""

import numpy as np
from scipy import fft

from cbp_opt.checks import Array
from cbp_opt.pulse.beats import beats_of
from cbp_opt.pulse.upstrokes import rise

MATCHED = 0.6  # the correlation of two signals' upstrokes, if they are the same heartbeats

_FEWEST_BEATS, _MOST_BEATS = 8, 30  # that count as independent evidence
_LONGEST_OFFSET_S = 2.5
_LOG_ODDS_OF_ANOTHER_BEAT = -5.0
_UNEXPLAINED = 0.02  # a share of the upstrokes' variance that no lag explains
# A beat is cut at its tangents' foot or its minimum, just as here or by another detector; or at an onset
# that comes a little before the tangents' foot.
_OTHER_DETECTOR_S, _ONSET_LEAD_S = 0.004, 0.012
_CUT_AT_A_FOOT = 0.3  # the share of beats on a shared clock that start at one signal's foot
_USUAL_START_S = 0.4  # a beat on a shared clock mostly starts within this long before a foot


def matching_lags(signals: Array, fs: float, period: float) -> tuple[Array, Array]:
    """The seconds by which each row's upstrokes follow those of the same heartbeats in the first row, and
    their correlation at that lag.

    The rhythm's variation tells one beat from the next. Where it does not, the lag is the shortest.
    """
    rows, count = signals.shape
    lags, matches, beats = np.zeros(rows), np.ones(rows), count / fs / period
    if rows < 2 or not beats >= _FEWEST_BEATS:
        return lags, matches
    upstrokes = np.array([np.maximum(rise(signal, period * fs), 0) ** 2 for signal in signals])
    upstrokes -= upstrokes.mean(axis=1, keepdims=True)
    reach = round(min(_LONGEST_OFFSET_S * fs, count / 4))
    size, tried = fft.next_fast_len(count + reach, real=True), np.arange(-reach, reach + 1)
    spectra = fft.rfft(upstrokes, size)
    products = fft.irfft(spectra[1:] * spectra[0].conj(), size)[:, tried]
    energy = np.cumsum(np.pad(upstrokes**2, ((0, 0), (1, 0))), axis=1)
    early, late = np.maximum(-tried, 0), np.maximum(tried, 0)
    overlaps = (energy[0, count - late] - energy[0, early]) * (energy[1:, count - early] - energy[1:, late])
    for row, match in enumerate(products / np.sqrt(overlaps + 1e-300), start=1):
        before, at, after = match[:-2], match[1:-1], match[2:]
        if not len(peaks := np.flatnonzero((at > before) & (at >= after))):
            continue
        # The top of a parabola, so that a lag between samples is at no disadvantage.
        heights = at[peaks] + (before - after)[peaks] ** 2 / (8 * (2 * at - before - after)[peaks])
        seconds = tried[peaks + 1] / fs
        scores = -min(beats, _MOST_BEATS) / 2 * np.log(1 + _UNEXPLAINED - heights.clip(0, 1) ** 2)
        best = np.argmax(scores + _LOG_ODDS_OF_ANOTHER_BEAT * (np.abs(seconds) > period / 2))
        lags[row], matches[row] = seconds[best], heights[best]
    return lags, matches


def own_feet_ratio(cycles: Array, fs: float) -> float:
    """How much likelier the start of the periodic `cycles` is if each row was cut at its own foot.

    On a shared clock the start is at one row's foot, or anywhere near. The result is in seconds to the
    power of 1 - rows, as it leaves out the density of the rows' delays on a shared clock.
    """
    duration, feet, minima = cycles.shape[1] / fs, [], []
    for signal in cycles:
        found = beats_of(signal, fs, True).feet
        if not len(found):
            return 0.0
        feet.append(min((found + duration / 2) % duration - duration / 2, key=abs))
        reach = int(cycles.shape[1] / len(found) / 2)
        near = np.arange(-reach, reach + 1)
        near = near[np.argsort(np.abs(near), kind="stable")]  # of equal minima, the nearest
        minima.append(near[signal[near].argmin()] / fs)
    cuts = [(feet, 0.0), (minima, 0.0), (feet, _OTHER_DETECTOR_S), (minima, _OTHER_DETECTOR_S)]
    cuts.append(([foot - _ONSET_LEAD_S for foot in feet], _ONSET_LEAD_S))
    densities = np.array([_student(np.array(times), np.hypot(error, 0.3 / fs)) for times, error in cuts])
    shared = _CUT_AT_A_FOOT * densities.mean() + (1 - _CUT_AT_A_FOOT) / _USUAL_START_S
    return float(densities.prod(axis=1).mean() / shared)


def _student(values: Array, scale: float) -> Array:
    """The density with four degrees of freedom."""
    return 0.375 / scale * (1 + (values / scale) ** 2 / 4) ** -2.5
