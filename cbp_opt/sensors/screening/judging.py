"""The verdict on one signal: its beats are found, and judged by the model and by the named artefacts."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from cbp_opt import dsp, sites
from cbp_opt.channels import Channel
from cbp_opt.channels.sensor import causal_inverse
from cbp_opt.checks import Array, Mask
from cbp_opt.pulse.beats import LONGEST_BEAT_S, Beats, beats_of
from cbp_opt.pulse.runs import Indices, bridge_gaps, local_median, run_edges, runs
from cbp_opt.pulse.upstrokes import HEART_HZ, UPSTROKE
from cbp_opt.sensors.screening import artefacts, neighbours
from cbp_opt.sensors.screening.artefacts import FLAT, GAP, NO_PULSE, NOISE, REASONS, Envelope, Span
from cbp_opt.sensors.screening.neighbours import Grid

LOWEST_RATE_HZ = 10.0
MARGINS_S = (0.3, 0.5)  # before an artefact and after a named one: a line rings, and a clipped beat is wrong

_CODES = {reason: code for code, reason in enumerate(REASONS, 1)}
_SHORTEST_S, _SHORTEST_PERIODIC_S = 2.0, 5.0  # a cycle or two have no neighbours
_CALM_S = 2.5  # less between two artefacts is part of them

# Thresholds: physiology.
_ARTERIAL_MMHG, _EVIDENT_MMHG = (15.0, 300.0), 8.0  # a pulse within these, and this large, is in mmHg
_SMALLEST_PULSE_MMHG = 5.0
_PERFUSING_MMHG = 25.0  # a lower systolic pressure is that of an open line or a vein
_OFF_LEVEL = 0.7  # nats per beat against such a pulse, which may be in another unit
# Thresholds: devices.
BAG_MMHG = (240.0, 400.0)  # the pressure of a flush


@dataclass(frozen=True, eq=False)
class Judgement:
    """The `spans` to leave out, in order; the `beats` outside them; and the `envelope` of those, if any."""

    spans: list[Span]
    beats: Beats
    envelope: Envelope | None = None


def gaps(samples: Array) -> list[Span]:
    return [(start, stop, GAP) for start, stop in runs(np.isnan(samples))]


def judge(
    raw: Array,
    fs: float,
    periodic: bool,
    any_unit: bool,
    sensor: str | None = None,
    known: Beats | None = None,
    channel: Channel | None = None,
) -> Judgement:
    """Judge an arterial signal. With `any_unit`, no level counts against it. `known` are another's beats.

    A `channel` that rings may bury the upstrokes, so a pulse that is not seen is sought behind it too.
    """
    found = _judged(raw, fs, periodic, any_unit, sensor, known)
    if channel is None or not any(reason == NO_PULSE for *_, reason in found.spans):
        return found
    behind = _judged(raw, fs, periodic, any_unit, sensor, known, channel)
    return min(found, behind, key=lambda each: sum(stop - start for start, stop, _ in each.spans))


def _judged(
    raw: Array,
    fs: float,
    periodic: bool,
    any_unit: bool,
    sensor: str | None,
    known: Beats | None,
    channel: Channel | None = None,
) -> Judgement:
    lost = artefacts.find_dropouts(raw, fs)
    bridged = bridge_gaps(np.where(lost, np.nan, raw) if lost.any() else raw, fs)
    missing = np.isnan(bridged)
    if missing.all():
        return Judgement(gaps(raw), beats_of(bridged, fs, periodic))
    samples, codes = _filled(bridged, missing), missing * np.uint8(_CODES[GAP])
    short = len(raw) < (_SHORTEST_PERIODIC_S if periodic else _SHORTEST_S) * fs
    modelled, recorded = not short and not _is_made_up(samples, fs), samples
    if channel is not None:
        samples = dsp.filter_signal(recorded, fs, partial(causal_inverse, channel), periodic=periodic)
        bridged = np.where(missing, np.nan, samples)

    beats = beats_of(bridged, fs, periodic and short, known=known)
    if modelled:
        envelope = _mark_by_name(codes, samples, beats, any_unit, sensor)
    else:
        envelope = _envelope(samples, beats, any_unit)
    if envelope is not None and (channel is not None or not modelled):
        _mark(codes, artefacts.held_values(replace(envelope, samples=recorded)), fs)
    if np.count_nonzero(codes) > np.count_nonzero(missing):
        _join(codes, fs)
        beats = beats if periodic and short else _found_again(samples, beats, codes > 0)
    if modelled and len(beats):
        for start, stop in _unexplained(samples, beats, codes == 0):
            marked = codes[max(0, start - round(MARGINS_S[0] * fs)) : stop]
            marked[marked == 0] = _CODES[NOISE]
        _join(codes, fs)
        starts, stops = run_edges(codes > 0)
        touched = np.searchsorted(stops, beats.onsets, "right") < np.searchsorted(starts, beats.stops)
        beats = beats.chosen(~touched)
    if periodic and (codes.any() or not short):
        beats = beats_of(samples, fs, True, codes > 0)
    codes[lost & ((codes == 0) | missing)] = _CODES[artefacts.DROPOUT]
    codes[np.isnan(raw)] = _CODES[GAP]
    spans = [(start, stop, REASONS[code - 1]) for start, stop, code in _stretches(codes) if code]
    return Judgement(spans, beats, envelope)


def _filled(samples: Array, missing: Mask) -> Array:
    if not missing.any():
        return samples
    filled, beside = samples.copy(), np.flatnonzero(~missing & (np.roll(missing, 1) | np.roll(missing, -1)))
    filled[missing] = np.interp(np.flatnonzero(missing), beside, samples[beside])
    return filled


def _mark_by_name(
    codes: np.ndarray, samples: Array, beats: Beats, any_unit: bool, sensor: str | None
) -> Envelope | None:
    """Mark what has no pulse, and the artefacts that have a name. Give the envelope of the pulse, if any."""
    fs, missing, lengths = beats.fs, codes > 0, beats.stops - beats.onsets
    pulse = np.zeros(len(beats), dtype=bool)
    if len(beats):
        grid, paused = Grid.of(samples, beats), lengths >= round(LONGEST_BEAT_S * fs)
        lengths[paused] = np.diff(beats.onsets, append=len(samples))[paused]
        last = lengths > grid.longest  # no other follows in time
        lengths[last] = neighbours.CELLS * grid.steps[last]
        prior = np.where(any_unit | ~(beats.systolic < _PERFUSING_MMHG), 0.0, -_OFF_LEVEL)
        bag = (beats.diastolic > BAG_MMHG[0]) & (beats.systolic < BAG_MMHG[1]) & (not any_unit)
        prior[last | bag | artefacts.patterned(samples, beats.onsets)] = -np.inf
        pulse = neighbours.pulsatile(grid, prior)
    if (envelope := _envelope(samples, beats.chosen(pulse), any_unit)) is None:
        _mark(codes, [(start, stop + 1, FLAT) for start, stop in runs(samples[1:] == samples[:-1], fs)], fs)
        pulse[:], levels = False, []
    else:
        levels = list(artefacts.plateaus(envelope, sensor == sites.FINGER_CUFF))
        named = [*artefacts.excursions(envelope), *artefacts.held_values(envelope)]
        _mark(codes, [*named, *(span for span in levels if span[2] != FLAT)], fs)
        if envelope.in_mmhg:
            small = beats.systolic - beats.diastolic < _SMALLEST_PULSE_MMHG
            pulse &= local_median((small | (beats.systolic < _PERFUSING_MMHG)).astype(float), 5) == 0
    for start, stop, reason in _pulseless(samples, fs, beats.onsets[pulse], lengths[pulse], missing):
        if stop - start > _CALM_S * fs and not codes[stop - 1]:  # its end is known only to a beat
            stop += round(MARGINS_S[1] * fs)
        marked = codes[start:stop]
        marked[marked == 0] = _CODES[reason]
    _mark(codes, levels, fs)  # last, since a pulse that is too small to count looks flat too
    return envelope


def _envelope(samples: Array, beats: Beats, any_unit: bool) -> Envelope | None:
    if not len(beats := beats.chosen(np.isfinite(beats.systolic - beats.diastolic))):
        return None
    high, low = (artefacts.usual(end) for end in (beats.systolic, beats.diastolic))
    evident = (low > _ARTERIAL_MMHG[0]) & (high < _ARTERIAL_MMHG[1]) & (high - low > _EVIDENT_MMHG)
    # A signal has one unit: if that is mmHg anywhere, an hour near zero is an open line.
    in_mmhg = bool(evident.all() if any_unit else evident.any())
    return Envelope(samples, beats.fs, beats.onsets, high, low, in_mmhg)


def _found_again(samples: Array, beats: Beats, unseen: Mask) -> Beats:
    """`beats`, but found anew without the `unseen` samples wherever those may have misled the detector."""
    reach, (starts, stops) = round(UPSTROKE.block_s * beats.fs), run_edges(unseen)
    near = np.searchsorted(stops + reach, beats.onsets) < np.searchsorted(starts - reach, beats.onsets)
    # The two sets meet at a peak, where neither has a foot.
    edges = np.concatenate([[0], beats.peaks[:-1], [len(samples)]])
    parts = [beats.chosen(~near)]
    for start, stop in ((edges[first], edges[last]) for first, last in runs(near)):
        seen = slice(max(0, start - reach // 8), stop + reach // 8)
        anew = beats_of(samples[seen], beats.fs, False, unseen[seen], first=seen.start)
        parts.append(anew.chosen((anew.onsets >= start) & (anew.onsets < stop)))
    return Beats.joined(parts)


def _pulseless(samples: Array, fs: float, onsets: Indices, lengths: Indices, missing: Mask) -> Iterator[Span]:
    """What these beats do not cover, but for the cut beat with which a recording starts or resumes."""
    edges = np.column_stack([onsets, np.minimum(onsets + lengths, len(samples))]).ravel()
    covered = np.repeat(np.arange(len(edges) + 1) % 2 == 1, np.diff(edges, prepend=0, append=len(samples)))
    for start, stop in runs(~covered & ~missing):
        opens, brief = start == 0 or missing[start - 1], stop - start < LONGEST_BEAT_S * fs
        if not (opens and brief and len(onsets)):
            patterned = artefacts.patterned(samples[start:stop], np.arange(0, stop - start, round(fs)))
            yield start, stop, artefacts.PATTERN if patterned.mean() > 0.5 and stop - start > fs else NO_PULSE


def _unexplained(samples: Array, beats: Beats, usable: Mask) -> Iterator[tuple[int, int]]:
    """The beats that their neighbours do not explain. The cut beat that opens a stretch is judged too."""
    grid, (opens, closes) = Grid.of(samples, beats), run_edges(usable)
    first = np.searchsorted(beats.onsets, opens)
    ends = np.minimum(np.append(beats.onsets, len(samples))[first], closes)
    steps = grid.steps[np.minimum(first, len(beats) - 1)]
    feet = np.insert(grid.feet, first, opens + neighbours.LEAD * steps)
    starts, stops = np.insert(beats.onsets, first, opens), np.insert(beats.stops, first, ends)
    found = neighbours.unexplained(
        Grid(samples, feet, stops, np.insert(grid.steps, first, steps)),
        np.insert(beats.complete, first, False),
        np.insert(beats.systolic - beats.diastolic, first, np.nan),
    )
    return zip(starts[found].tolist(), stops[found].tolist(), strict=True)


def _mark(codes: np.ndarray, spans: Iterable[Span], fs: float) -> None:
    before, after = (round(seconds * fs) for seconds in MARGINS_S)
    for start, stop, reason in sorted(spans, key=lambda span: _CODES[span[2]]):
        # What fills a gap is flat, but says nothing of the samples beside it.
        filled = int(np.count_nonzero(codes[start:stop] == _CODES[GAP]))
        if stop - start - filled > min(filled, fs):
            marked = codes[max(0, start - before) : stop + after]
            marked[marked == 0] = _CODES[reason]


def _stretches(codes: np.ndarray) -> list[tuple[int, int, int]]:
    edges = [0, *(np.flatnonzero(codes[1:] != codes[:-1]) + 1).tolist(), len(codes)]
    return [(start, stop, int(codes[start])) for start, stop in pairwise(edges)]


def _join(codes: np.ndarray, fs: float) -> None:
    """A moment of calm between two artefacts is part of them, and so is a nameless moment beside one."""
    for start, stop, code in _stretches(codes):
        beside = [int(codes[side]) for side in (start - 1, stop) if 0 <= side < len(codes)]
        beside = [other for other in beside if other > _CODES[GAP]]
        joins = len(beside) == 2 if code == 0 else code >= _CODES[NO_PULSE] and bool(beside)
        if joins and stop - start < _CALM_S * fs:
            codes[start:stop] = min(beside)


def _is_made_up(samples: Array, fs: float) -> bool:
    """Whether a few steady sinusoids at heart rates give every sample, as in a test input."""
    if not 10 * fs < len(samples) < 2**17:
        return False
    power = np.abs(np.fft.rfft((samples - samples.mean()) * np.blackman(len(samples)))) ** 2
    at_heart_rate = HEART_HZ[0] < power.argmax() * fs / len(samples) < 1.2 * HEART_HZ[1]
    return bool(at_heart_rate and np.partition(power, -48)[-48:].sum() > 0.9999 * power.sum())
