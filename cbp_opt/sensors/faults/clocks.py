"""The signals' clocks, by the succession of beats, which a mean beat cannot show: lags, drifts and jumps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from cbp_opt.channels.sensor import Sensor
from cbp_opt.checks import Array, ComplexArray, Mask
from cbp_opt.pulse.beats import beats_of
from cbp_opt.pulse.runs import local_median, middle, runs
from cbp_opt.pulse.upstrokes import rise
from cbp_opt.recording import Recording
from cbp_opt.sensors.faults.kinds import CLOCKS, MOST_EVENTS, Change, Event, finding
from cbp_opt.sensors.screening import Screening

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
_BLOCK_S = 2.5  # at least one beat
_COMPARED_BLOCKS, _BAND_HZ = 3, (0.5, 9.0)
_PAIRED_BEATS, _PAIRED_S = 32, 0.14  # so many are paired at one lag, within under half of the shortest beat
# What a body can do. The difference of two transit times moves by this much as the pressure changes, ...
_LARGEST_WANDER_S = 0.05
# ... and within seconds by less. Nor does one pulse grow by more than a quarter against the other.
_SUDDEN_LAG_S, _SUDDEN_GAIN = 0.03, 0.25
_SIGNIFICANT = 1.5  # what a change leaves unexplained, over what is so on either side. Noise gives a third
_STRAIGHTNESS = 8.0  # a drift over the scatter about it; a step reaches 4
_MOST_LAGS, _MATCHED_S, _SAME_FOOT_S = 400, 20.0, 0.1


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


class Clocks:
    """Each signal's upstrokes against those of the first: a clock that drifts, and a sudden change."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self._lags: dict[tuple[str, str], Array] = {}

    def follow(self, recording: Recording, names: Sequence[str], screening: Screening) -> None:
        self.events = self.events[-MOST_EVENTS:]
        for first, name in product(names[:1], names[1:]):
            for start, stop in runs(screening.usable):
                for jump in _jumps(recording.cut(start, stop), first, name):
                    ends = [c.stop for event in self.events for c in event.changes if c.signal == name]
                    if not ends or ends[-1] <= jump.changes[0].start - _BLOCK_S:
                        self.events.append(jump)
            if drift := _drift(first, name, *self._followed_lags(recording, first, name, screening)):
                self.events = [drift, *(e for e in self.events if e.finding.topic != drift.finding.topic)]

    def _followed_lags(self, recording: Recording, first: str, name: str, screening: Screening) -> Array:
        """Two rows: feet of `first` so far, and the seconds by which those of `name` follow."""
        fs, beats = recording.fs, screening.beats
        feet, others = (recording.start_time + beats[each].feet for each in (first, name))
        known = self._lags.get((first, name), np.zeros((2, 0)))
        if known.size:
            feet, lag = feet[feet > known[0, -1] + _SAME_FOOT_S], middle(known[1, -9:])
        else:  # a lag that is a whole beat out would stray with the heart rate
            start, stop = next(iter(runs(screening.usable, _MATCHED_S * fs)), (0, 0))
            pair = np.array([recording[each][start:stop][: round(_MATCHED_S * fs)] for each in (first, name)])
            lag = float(matching_lags(pair, fs, 60 / beats[first].heart_rate)[0][1])
        between, found = (others[1:] + others[:-1]) / 2, [known[:, :: 1 + known.shape[1] // _MOST_LAGS]]
        for start in range(0, len(feet) if len(others) else 0, _PAIRED_BEATS):
            some = feet[start : start + _PAIRED_BEATS]
            lags = others[np.searchsorted(between, some + lag)] - some
            if (paired := np.abs(lags - middle(lags)) < _PAIRED_S).mean() > 0.75:
                lag = middle(lags)
                found.append(np.array([some[paired], lags[paired]]))
        self._lags[first, name] = np.hstack(found)
        return self._lags[first, name]

    def usable_after(self, recording: Recording, screening: Screening) -> Mask:
        """What is usable once drifting signals are resampled, which moves their artefacts and their end."""
        usable, fs, began = screening.usable, recording.fs, recording.start_time
        for at, event in enumerate(self.events):
            for sensor in event.sensors:
                spans = [(s.start - 2, s.stop + 2) for s in screening.excluded if s.signal == sensor.signal]
                seconds = began + np.array([*spans, (len(recording), np.inf)]) / fs
                moved = (fs * ((seconds - sensor.delay) / (1 + sensor.drift) - began)).clip(0, len(recording))
                usable, found = usable.copy(), []
                for first, last in moved.astype(int).tolist():
                    usable[first:last] = False
                    found += [Change(began + first / fs, began + last / fs, sensor.signal)] * (last > first)
                self.events[at] = replace(event, changes=found)
        return usable


def _drift(first: str, name: str, times: Array, lags: Array) -> Event | None:
    """If the `lags` of signal `name` grow steadily."""
    if (half := len(times) // 2) < 8 or np.ptp(lags) < _LARGEST_WANDER_S:
        return None
    rate = float(np.median((lags[-half:] - lags[:half]) / (times[-half:] - times[:half])))
    residuals = local_median(lags - rate * times, 5)
    scatter = float(np.percentile(np.abs(residuals - np.median(residuals)), 90))
    if abs(rate) * np.ptp(times) <= max(_LARGEST_WANDER_S, _STRAIGHTNESS * scatter):
        return None
    text = (
        f"the clock of {name!r} drifts {'behind' if rate > 0 else 'ahead of'} that of {first!r} by about "
        f"{abs(rate) * 1e6:.0f} ppm, or {abs(rate) * np.ptp(times) * 1e3:.0f} ms in all. It was resampled. "
        f"{CLOCKS}"
    )
    sensor = Sensor(name, delay=-rate * float(times[0]), drift=rate)
    return Event(finding("drift", text, name, [rate], corrected=True), [sensor])


def _jumps(recording: Recording, first: str, name: str) -> Iterator[Event]:
    """Where the filter that makes signal `name` out of `first` changes, in a recording without a gap.

    Whatever the heart does, that filter stays. So one is fitted to the blocks before each moment, one to
    those after it, and one to both, which at a change leaves far more unexplained (Chow's test).
    """
    fs = recording.fs
    size, reach = round(_BLOCK_S * fs), _COMPARED_BLOCKS
    if (blocks := len(recording) // size) <= 2 * reach:
        return
    hertz = fft.rfftfreq(size, 1 / fs)
    band = (hertz > _BAND_HZ[0]) & (hertz < _BAND_HZ[1])
    rows = (recording[each][: blocks * size].reshape(blocks, size) for each in (first, name))
    a, b = (fft.rfft((x - x.mean(axis=1, keepdims=True)) * np.hanning(size))[:, band] for x in rows)
    spectra = np.array([a * a.conj(), b * b.conj(), b * a.conj()]) * hertz[band] ** 2  # of the slopes
    sums = sliding_window_view(spectra, reach, axis=1).sum(axis=3)
    before, after = sums[:, : -reach - 1], sums[:, reach + 1 :]  # the block between them holds the change
    apart = np.array([_unexplained(*before), _unexplained(*after)])
    # What the largest gain that a body can make would leave, or else what noise might.
    allowed = np.maximum(_SUDDEN_GAIN**2 / 2, _SIGNIFICANT * np.sqrt(apart.prod(axis=0))) + apart.mean(axis=0)
    excess, lags = _unexplained(*(before + after)) / allowed, np.arange(-50, 51) / 100
    for start, stop in runs(excess > 1):
        at = start + int(excess[start:stop].argmax())
        (aa, bb, ba), later = before[:, at], after[:, at]
        moved = later[2] * np.exp(2j * np.pi * np.outer(lags, hertz[band]))
        left = _unexplained(aa + later[0], bb + later[1], ba + moved)
        if left[np.abs(lags) <= _SUDDEN_LAG_S].min() <= allowed[at]:
            continue
        # It lies between the blocks that follow the earlier filter and those that follow the later.
        own = slice(at, at + 2 * reach + 1)
        errors = (np.abs(b[own] - a[own] * h) ** 2 @ hertz[band] ** 2 for h in (ba / aa, later[2] / later[0]))
        edge = (at + 1 + int(np.cumsum(np.subtract(*errors))[:-1].argmin())) * size
        change = Change(
            recording.start_time + (edge - size) / fs, recording.start_time + (edge + size) / fs, name
        )
        gain = float(np.sqrt(abs(later[1].sum() * aa.sum() / (later[0].sum() * bb.sum()))))
        yield _jump(first, change, gain, float(lags[left.argmin()]))


def _jump(first: str, change: Change, gain: float, lag: float) -> Event:
    kind, size = "pulse jump", gain
    how = f"changes its shape and becomes about {size:.2f} times as steep, as when a line or a gain changes"
    if abs(np.log(gain)) < _SUDDEN_GAIN and abs(lag) > _SUDDEN_LAG_S:
        kind, size = "clock jump", lag
        how = f"moves by about {size * 1e3:+.0f} ms, as when a recorder loses samples"
    text = (
        f"against that of {first!r}, the pulse of {change.signal!r} suddenly {how}. The parts before and "
        "after were estimated apart, and one of them may be wrong."
    )
    said = finding(kind, text, change.signal, [size], start=change.start, stop=change.stop)
    return Event(said, (), [change])


def _unexplained(first: ComplexArray, other: ComplexArray, cross: ComplexArray) -> Array:
    """The shares of two signals' power that no filter on the other gives, summed, from their spectra."""
    incoherent = np.abs(1 - cross * cross.conj() / (first * other + 1e-300))
    return np.asarray(
        sum((incoherent * own.real).sum(axis=-1) / own.real.sum(axis=-1) for own in (first, other))
    )
