"""Cautions about a pulse that is kept: its unit, size, polarity and damping, and a balloon pump."""

from collections.abc import Iterator

import numpy as np

from cbp_opt.checks import Array, Mask
from cbp_opt.findings import Finding, caution, within
from cbp_opt.pulse.balloon import pump_peaks
from cbp_opt.pulse.beats import Beats
from cbp_opt.pulse.runs import local_median, middle, odd, running, runs
from cbp_opt.sensors.screening.artefacts import Envelope
from cbp_opt.sensors.screening.judging import Judgement
from cbp_opt.sensors.screening.neighbours import CELLS, LEAD, Grid, skewness

_Doubts = Iterator[tuple[str, str, float | None, Mask]]  # kind, words, size, and the beats that it holds for

MMHG_PER_KPA = 7.50062
_SPELL_S = 17.0  # a doubt that is briefer is not reported

# Thresholds: physiology.
_MEAN_MMHG, _LOWEST_MMHG, _PULSE_MMHG = (40.0, 220.0), 10.0, (11.0, 220.0)
_WEAK_SHARE = 0.15  # of the signal's own largest pulse: no heart varies so much without arrest
_INVERTED_SKEW = -0.9  # of the slope: pressure rises faster than it falls
# Sharpness is the share of the slope's power up to 10 Hz that lies above 4 Hz.
_SHARP_HZ = (4.0, 10.0)
_SLOW_RISE_S = 0.145  # a resonant artery is poor in high harmonics too, but keeps its quick upstroke
_SHARPNESS, _SHARPNESS_IF_SLOW = 0.025, 0.07
_SPELL_SHARPNESS, _SPELL_SHARE = 0.1, 0.33  # a damped spell is under the first, and that share of the usual
# Thresholds: devices.
_FLOOR_SHARE = 0.15  # of each beat, spent on one value
_PUMP_HEIGHT = 0.45  # of the pulse: both the heart's peak and the balloon's are higher
_ASSISTED_SHARE = 0.2  # of the beats: a pump may assist one in three


def implausibilities(name: str, judged: Judgement, any_unit: bool, start_time: float) -> list[Finding]:
    """The cautions on signal `name`. One that holds for a spell has its times, counted from `start_time`."""
    signal, beats = judged.envelope, judged.beats
    known = beats.complete if beats.complete.any() else np.isfinite(beats.systolic - beats.diastolic)
    if signal is None or not known.any():
        return []
    beats, findings = beats.chosen(known), []
    width = odd(_SPELL_S * beats.fs / middle(beats.stops - beats.onsets))
    for kind, words, size, found in _doubts(signal, beats, width, any_unit):
        for first, last in runs(found):
            # It reaches to the sound beats on either side.
            start, stop = beats.onsets[max(0, first - 1)], np.append(beats.onsets, beats.stops[-1])[last]
            said = caution(kind, f"Signal {name!r} {words}", signal=name, size=size, about="signal")
            span = start_time + start / beats.fs, start_time + stop / beats.fs
            findings += [said] if found.all() else within([said], *span)
    return findings


def _doubts(signal: Envelope, beats: Beats, width: int, any_unit: bool) -> _Doubts:
    """`width` counts the beats of a spell."""
    high, low = (local_median(end, width) for end in (beats.systolic, beats.diastolic))
    yield from _size(high, low, local_median(beats.systolic - beats.diastolic, width), beats, any_unit)
    lengths = beats.stops - beats.onsets
    probes = signal.samples.take(beats.onsets + lengths * np.arange(CELLS)[:, None] // CELLS, mode="wrap")
    resting = np.mean(probes == low, axis=0)
    if (spell := _spell(local_median(resting, width) > _FLOOR_SHARE, beats)).any():
        value = middle(low[spell])
        text = f"rests on exactly {value:.4g} in every beat. Check whether the sensor clips there."
        yield "floor", text, value, spell
    if len(beats) > 3:
        yield from _shape(signal, beats, width, any_unit)


def _size(high: Array, low: Array, pulse: Array, beats: Beats, any_unit: bool) -> _Doubts:
    if any_unit:
        if (weak := _spell(pulse < _WEAK_SHARE * np.percentile(pulse, 90), beats)).any():
            text = "has a small fraction of its pulse, so one calibration cannot serve it all."
            yield "small pulse", f"{text} Check whether the sensor moved.", None, weak
        return
    level = low + 0.4 * (high - low)
    at_level = (level >= _MEAN_MMHG[0]) & (level <= _MEAN_MMHG[1])
    if (wrong := _spell(~at_level | (low <= _LOWEST_MMHG) | (pulse > _PULSE_MMHG[1]), beats)).any():
        mend = "Check its unit and zero, or calibrate it with cuff= (--cuff)."
        if _MEAN_MMHG[0] <= middle(level[wrong]) * MMHG_PER_KPA <= _MEAN_MMHG[1] and middle(pulse[wrong]) > 1:
            mend = "If it is in kPa, read it with unit='kPa' (--unit kPa), or multiply it by "
            mend += f"{MMHG_PER_KPA:.2f}."
        text = (
            f"is about {middle(high[wrong]):.3g}/{middle(low[wrong]):.3g}, which is implausible for arterial"
        )
        yield "implausible level", f"{text} pressure in mmHg. {mend}", middle(level[wrong]), wrong
    if (weak := _spell(at_level & ~wrong & (pulse < _PULSE_MMHG[0]), beats)).any():
        text = (
            f"has a pulse pressure of only {middle(pulse[weak]):.2g} mmHg, which is implausible unless the "
            "heart hardly ejects. Check the line for clots, kinks and a half-shut tap."
        )
        yield "small pulse", text, middle(pulse[weak]), weak


def _shape(signal: Envelope, beats: Beats, width: int, any_unit: bool) -> _Doubts:
    grid = Grid.of(signal.samples, beats)
    measured = np.hstack([_slope_measures(grid, some, beats.fs)[:, own] for some, own in grid.batches()])
    skew, sharpness, rise_time = (local_median(measure, width) for measure in measured)
    lost = sharpness < min(_SPELL_SHARPNESS, _SPELL_SHARE * np.percentile(sharpness, 80))
    slowness = np.maximum(1, local_median((beats.stops - beats.onsets) / beats.fs, width))  # fewer harmonics
    damped = sharpness * slowness**2 < np.where(rise_time > _SLOW_RISE_S, _SHARPNESS_IF_SLOW, _SHARPNESS)
    if (spell := _spell(skew < _INVERTED_SKEW, beats)).any():
        text = "falls faster than it rises, so it may be upside down. Check the sensor's polarity."
        yield "polarity", text, None, spell
    if (spell := _spell(_assisted(signal, beats, width) > _ASSISTED_SHARE, beats)).any():
        text = (
            "has a second peak in diastole, as from an intra-aortic balloon pump. The methods assume one "
            "ejection per beat, from the heart, so the waveform is unreliable, and its systolic pressure and "
            "rate may be the pump's. Without a pump, check the sensor's polarity."
        )
        yield "balloon pump", text, None, spell
    elif (spell := _spell(lost, beats)).any():
        text = (
            "loses its sharpness, as when a line is over-damped, so systolic pressure may be too low there. "
            "Consider cutting that out."
        )
        yield "damping", text, None, spell
    elif not any_unit and (spell := _spell(damped, beats)).any():
        text = (
            "has almost nothing above 4 Hz, as from an over-damped line or a heavy filter, so systolic "
            "pressure will be too low. Check the line for air, clots and kinks."
        )
        yield "damping", text, None, spell


def _slope_measures(grid: Grid, beats: slice, fs: float) -> Array:
    """Per beat: the skewness of its slope, its sharpness, and the seconds it would rise at its steepest."""
    cells, seconds = grid.cells(beats, CELLS + LEAD), grid.steps[beats] / fs
    slopes = np.diff(cells)[:, :CELLS]
    hertz = np.fft.rfftfreq(CELLS) / seconds[:, None]
    # Averaging over a cell, and the difference of two, each weaken a harmonic by a sinc.
    power = np.abs(np.fft.rfft(slopes)[:, 1:]) ** 2 / np.sinc(np.fft.rfftfreq(CELLS)[1:]) ** 4
    low, whole = (np.sum(power * np.clip(limit + 0.5 - hertz[:, 1:], 0, 1), axis=1) for limit in _SHARP_HZ)
    rise_time = seconds * np.ptp(cells, axis=1) / (np.abs(slopes).max(axis=1) + 1e-300)
    return np.array([skewness(cells[:, 2:] - cells[:, :-2]), 1 - low / (whole + 1e-300), rise_time])


def _assisted(signal: Envelope, beats: Beats, width: int) -> Array:
    """Around each beat, the share that have a balloon's wave."""
    wave, rate = signal.height, signal.fs / signal.step
    # The heart's peak may be a mere shoulder on the balloon's, so a peak need only top what precedes it.
    recent = np.roll(running(np.maximum, wave, span := odd(0.2 * rate)), span // 2)
    peaks = np.flatnonzero((wave >= recent) & (wave > np.roll(wave, -1)) & (wave > _PUMP_HEIGHT))
    pumped = peaks[pump_peaks(wave, peaks, rate)] * signal.step
    counts = np.searchsorted(pumped, beats.stops) - np.searchsorted(pumped, beats.onsets)
    return np.convolve(np.pad(counts, width // 2, "symmetric"), np.ones(width) / width, "valid")


def _spell(found: Mask, beats: Beats) -> Mask:
    """The runs of `found` that are long enough to matter, or all of it in a record that it half fills."""
    lengths, kept = beats.stops - beats.onsets, np.zeros_like(found)
    for first, last in runs(found):
        kept[first:last] = lengths[first:last].sum() >= _SPELL_S * beats.fs
    return found if lengths[found].sum() >= lengths.sum() / 2 else kept
