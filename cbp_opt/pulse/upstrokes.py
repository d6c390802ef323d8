"""Finding the systolic upstrokes in a gap-free stretch of arterial pressure.

Every width is a share of the signal's own time scale, so one detector serves 30 to 450 beats/min.
Strong rises are taken first. A weaker one counts if the other beats have nothing like it at that
delay, which tells a premature beat from a dicrotic wave of the same size.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from cbp_opt.checks import Array
from cbp_opt.pulse.balloon import inflations
from cbp_opt.pulse.bigeminy import with_coupled_beats
from cbp_opt.pulse.runs import Indices, held, local_median, middle, noise_level, odd, running, smooth

HEART_HZ = (0.45, 11.0)  # up to a mouse's

_LATEST_DICROTIC_S = 0.55
_TINY = np.finfo(float).tiny
_MOST_COMPARED, _BESIDE = 48, 8  # beats: enough to show the usual secondary wave, in a block and nearby


@dataclass(frozen=True)
class _Upstroke:
    """Shares of the signal's time scale or period, or of its usual rise."""

    block_s: float = 60.0
    context_s: float = 3.0
    scale_smoothing_hz: float = 0.2
    reach: float = 0.05
    slack: float = 0.2
    harmonic_scale: float = 2.2
    cell_s: float = 2.1
    cell_scales: float = 3.0
    cells: int = 5
    least_usual: float = 0.1  # as in a Valsalva strain
    quiet: float = 0.07
    longest_scale_s: float = 1.2
    noise_multiple: float = 3.5
    top_width: float = 0.4
    strong: float = 0.7
    weak: float = 0.2
    hump: float = 0.45
    train_s: float = 0.28
    quick_s: float = 0.335
    leading: float = 0.2
    fewer: float = 0.8
    steady: float = 1.3
    refractory: float = 0.45
    refractory_s: float = 0.3
    delay_tolerance: float = 0.12
    next_beat_due: float = 0.75
    expected_quantile: float = 0.2  # even if most beats are followed by a premature one
    late_s: float = 0.46
    dicrotic_s: float = 0.38
    dicrotic_size: float = 0.87
    uneven: float = 0.8
    every_beat: float = 0.35  # of the rises
    one_cycle: float = 1.15
    late_wave: float = 0.12
    above_expected: float = 1.3
    own_wave: float = 0.7
    noisy: float = 0.03
    foot_smoothing: float = 0.02  # doubled in noise
    foot_lead: float = 0.25


UPSTROKE = _Upstroke()


def time_scale(samples: Array, fs: float) -> float:
    """Samples per cycle of the strongest pulsation: the heart period, or that of a low harmonic."""
    step = max(1, min(int(fs / (2.5 * HEART_HZ[1])), len(samples) // 64))
    coarse = samples[: len(samples) // step * step].reshape(-1, step) @ np.ones(step)
    size = fft.next_fast_len(max(len(coarse), round(4 * fs / step)), real=True)
    spacing = fs / step / size
    first, stop = (math.ceil(hz / spacing) for hz in HEART_HZ)
    transform = fft.rfft(coarse - coarse.sum() / len(coarse), size)[first:stop]
    if not len(transform):
        return 2.0
    # Weighting by frequency plays down breathing; averaging gathers the spread line of an irregular rhythm.
    weighted = (transform.real**2 + transform.imag**2) * np.arange(first, first + len(transform))
    width = odd(UPSTROKE.scale_smoothing_hz / spacing)
    gathered = np.correlate(held(weighted, width // 2), np.ones(width))
    return fs / (spacing * (first + int(gathered.argmax())))


def rise(samples: Array, scale: float) -> Array:
    """How far the smoothed pressure climbs around each sample, over about the length of an upstroke."""
    reach = _reach(scale)
    smoothed = held(smooth(samples, UPSTROKE.reach * scale), reach)
    return smoothed[2 * reach :] - smoothed[: -2 * reach]


def _noise_gain(scale: float) -> float:
    """The standard deviation that white noise of unit size gives `rise`."""
    width = odd(UPSTROKE.reach * scale)
    return math.sqrt(2 * (2 * width**2 + 1) / (3 * width**3))


def _reach(scale: float) -> int:
    return max(1, round(UPSTROKE.reach * scale))


def find_feet(samples: Array, fs: float, known: Array, derived: bool) -> Array:
    """The foot of each upstroke in samples, which may precede the first.

    `known` are those of the same heartbeats in another wave, if any. The detector runs only where they fail.
    A wave that is `derived` from that one keeps its steady rate, however much it rings.
    """
    count, context = len(samples), round(UPSTROKE.context_s * fs)
    parts = max(1, round(count / (UPSTROKE.block_s * fs)))
    all_feet, last = [], -np.inf
    for part in range(parts):
        start, stop = part * count // parts, (part + 1) * count // parts
        first = max(0, start - context)
        block = samples[first : stop + context]
        noise, own = noise_level(block), slice(*np.searchsorted(known, [first, first + len(block)]))
        upstrokes, period = _upstrokes(block, fs, noise, known[own] - first, derived)
        # Blocks may place one upstroke a little apart, so each reaches past its edge and skips what is known.
        slack, places = UPSTROKE.slack * period, upstrokes + first
        keep = (places > max(start - slack, last + slack)) & (places < stop + slack)
        feet = _feet(block, upstrokes[keep], min(period, UPSTROKE.longest_scale_s * fs), noise)
        all_feet.append(feet + first)
        last = places[keep][-1] if keep.any() else last
    return np.concatenate(all_feet)


def _upstrokes(samples: Array, fs: float, noise: float, known: Array, derived: bool) -> tuple[Indices, float]:
    """The upstrokes of one block, and their usual distance."""
    if len(known) < 4:
        return _detected(samples, fs, noise)
    lengths = np.diff(known)
    period = middle(lengths)
    climb = rise(samples, min(period, fs))
    followed, clear = _followed(climb, fs, known, period)
    if clear:
        return followed, period
    detected, distance = _detected(samples, fs, noise)
    steady = lengths.max() < UPSTROKE.steady * lengths.min() and np.ptp(known) > 0.75 * len(samples)
    if derived and steady and len(detected) != len(followed):
        return _first_peaks(followed, climb, fs), period
    return detected, distance


def _followed(climb: Array, fs: float, known: Array, period: float) -> tuple[Indices, bool]:
    """The upstrokes at one lag from the `known` feet; and whether each is strong, and no other rise is."""
    reach = round(UPSTROKE.delay_tolerance * min(period, fs))
    places = np.round([known[0] - period, *known, known[-1] + period]).astype(np.intp)[:, None]
    lags = np.arange(-round(period / 2), round(period / 2) + 1)
    places = places + lags[climb.take(places[1:-1] + lags, mode="clip").sum(axis=0).argmax()]
    near = np.clip(places + np.arange(-reach, reach + 1), 0, len(climb) - 1)
    upstrokes = near[np.arange(len(near)), climb[near].argmax(axis=1)]
    usual = middle(climb[upstrokes])
    found = climb[upstrokes] > UPSTROKE.hump * usual
    clear = usual > 0 and found[2:-2].all()
    found[2:-2] = True  # only at the ends may a beat lie outside the block
    upstrokes, strong = np.unique(upstrokes[found]), np.flatnonzero(climb > UPSTROKE.hump * usual)
    if not clear:
        return upstrokes, False
    since = strong - upstrokes[np.searchsorted(upstrokes - 2 * reach, strong).clip(1) - 1]
    refractory = min(UPSTROKE.refractory * period, UPSTROKE.refractory_s * fs)
    return upstrokes, bool(-2 * reach <= since.min() and since.max() < refractory)


def _detected(samples: Array, fs: float, noise: float) -> tuple[Indices, float]:
    """The upstrokes and their usual distance."""
    scale = time_scale(samples, fs)
    quick = scale < UPSTROKE.quick_s * fs
    upstrokes, period = _block_upstrokes(samples, fs, scale, noise, quick)
    if min(period, fs) > UPSTROKE.harmonic_scale * scale:  # at such a scale, ripples look like beats
        upstrokes, period = _block_upstrokes(samples, fs, min(period, fs), noise, quick)
    if len(more := with_coupled_beats(samples, upstrokes, fs)) > len(upstrokes):
        upstrokes, period = more, float(np.diff(more).mean())
    if (pumped := inflations(samples, upstrokes, fs)).any():
        return upstrokes[~pumped], middle(np.diff(upstrokes[~pumped]))
    return upstrokes, period


def _block_upstrokes(
    samples: Array, fs: float, scale: float, white: float, quick: bool
) -> tuple[Indices, float]:
    """The upstrokes and their usual distance, in `samples` with `white` noise.

    If their strongest pulsation is as `quick` as few human hearts are, each beat may be a train of rises.
    """
    cell = max(1, round(min(UPSTROKE.cell_s * fs, UPSTROKE.cell_scales * scale)))
    cells = max(1, len(samples) // cell)
    edges = np.arange(cells) * len(samples) // cells
    for span in (scale, 2 * scale, 3 * scale):  # a wider look costs timing, so only noise calls for it
        climb, noise = rise(samples, span), white * _noise_gain(span)
        usual = _usual_rise(np.maximum.reduceat(climb, edges))
        if noise < UPSTROKE.quiet * middle(usual) or span > UPSTROKE.longest_scale_s * fs:
            break
    noise *= UPSTROKE.noise_multiple
    floor = max(noise, 1e-9 * abs(samples[0]), 1e-100)
    tops = np.flatnonzero(climb == running(np.maximum, climb, odd(UPSTROKE.top_width * min(scale, fs))))
    tops = tops[(climb[tops] != climb[tops - 1]) | (tops == 0)]
    local = usual[np.searchsorted(edges, tops, side="right") - 1]
    strength = climb[tops] / np.maximum(local, floor)
    strong = (strength >= UPSTROKE.strong) & (local > floor)
    if not strong.any():
        return tops[strong], scale
    places = tops[strong]
    period = middle(places[1:] - places[:-1]) if len(places) > 1 else max(scale, min(len(samples), fs))
    refractory = min(UPSTROKE.refractory * period, UPSTROKE.refractory_s * fs)
    chosen = _apart(np.flatnonzero(strong), tops, strength, refractory)

    least = np.maximum(UPSTROKE.weak, noise / np.maximum(local, floor))
    weak = np.flatnonzero(~strong & (strength > least) & (local > floor))
    if len(weak):
        sizes = local[chosen]
        expected = _secondary_wave(climb, tops[chosen], sizes, tops[weak], period, fs)
        weak = weak[strength[weak] > UPSTROKE.above_expected * expected + least[weak]]
    if len(weak):
        # A premature beat has a secondary wave of its own.
        soon = np.diff(tops[weak]) < min(_LATEST_DICROTIC_S * fs, UPSTROKE.own_wave * period)
        weak = np.delete(weak, 1 + np.flatnonzero(soon & (np.diff(strength[weak]) < 0)))
        chosen = _apart(np.sort(np.concatenate([chosen, weak])), tops, strength, refractory)
    if len(leaders := _train_leaders(samples, tops[chosen], tops[strength >= UPSTROKE.hump], fs, quick)):
        return leaders, min(middle(np.diff(leaders, append=len(samples))), UPSTROKE.harmonic_scale * scale)
    return _first_peaks(_without_dicrotic(tops[chosen], climb, period, fs), climb, fs), period


def _train_leaders(samples: Array, found: Indices, humps: Indices, fs: float, quick: bool) -> Indices:
    """The first of each train of `humps`, if the rises that were `found` come in trains. Otherwise none.

    Two ejection peaks, a resonant arm or a ringing line give each beat several steep rises, closer than any
    human heart ejects. Only the first climbs far above those before it, and it does so at a steady rate.
    """
    reach = round(UPSTROKE.train_s * fs)
    if len(found) < 4 or not (
        quick or np.sort(np.diff(found))[(len(found) - 1) // 4] < UPSTROKE.quick_s * fs
    ):
        return humps[:0]
    around = samples.take(humps[:, None] + np.arange(-reach, reach // 2 + 1), mode="clip")
    before = around[:, : reach + 1 - reach // 8]  # a hump is timed midway up its own rise
    gains = around[:, reach:].max(axis=1) - before.max(axis=1)
    leaders = humps[gains > UPSTROKE.leading * middle(np.ptp(around, axis=1)[gains >= np.median(gains)])]
    leaders = leaders[np.diff(leaders, prepend=-len(samples)) > reach]
    if not max(1, len(samples) / fs * HEART_HZ[0] - 1) < len(leaders) < UPSTROKE.fewer * len(found):
        return humps[:0]
    short, long = np.percentile(np.diff(leaders), [15, 85])
    if long > UPSTROKE.steady * short:
        return humps[:0]
    # Where the trains stop, as when the heart speeds up, the rises stand.
    gaps = np.diff(leaders, prepend=0, append=len(samples))
    beats = np.union1d(leaders, found[gaps[np.searchsorted(leaders, found)] > 3 * long])
    # Ringing fades, so a late rise that tops those just before it is a premature beat.
    after = np.searchsorted(beats, humps, "right")
    since, until = humps - beats[(after - 1).clip(0)], np.append(beats, len(samples))[after] - humps
    premature = humps[(gains > 0) & (since > UPSTROKE.late_s * fs) & (until > UPSTROKE.late_s * fs)]
    return np.union1d(beats, premature[np.diff(premature, prepend=-len(samples)) > reach])


def _first_peaks(places: Indices, climb: Array, fs: float) -> Indices:
    """Of two ejection peaks the first starts the beat, though the second may rise further."""
    reach = round(UPSTROKE.train_s * fs)
    before = climb.take(places[:, None] - np.arange(reach + 1), mode="clip")
    earlier = np.where(np.minimum.accumulate(before, axis=1) < 0, before, 0)
    rested = np.diff(places, prepend=2 * places[:1] - places[:2].max(initial=0)) > 2.5 * reach
    return places - earlier.argmax(axis=1) * (rested & (earlier.max(axis=1) > UPSTROKE.hump * climb[places]))


def _without_dicrotic(places: Indices, climb: Array, period: float, fs: float) -> Indices:
    """In a strain or hypovolaemia the dicrotic wave rivals the beat. Unlike a beat, it delays nothing."""
    before, at, after = places[:-2], places[1:-1], places[2:]
    early = at - before < UPSTROKE.dicrotic_s * fs
    if not early.any():
        return places
    lower, higher = np.sort([climb[before], climb[after]], axis=0)
    smaller = climb[at] < np.minimum(lower, UPSTROKE.dicrotic_size * higher)
    dicrotic = early & smaller & (at - before < UPSTROKE.uneven * (after - at))
    if dicrotic.mean() < UPSTROKE.every_beat:  # or else `period` is itself only part of a cycle
        dicrotic = early & smaller & (after - before < UPSTROKE.one_cycle * period)
    return np.delete(places, 1 + np.flatnonzero(dicrotic))


def _usual_rise(highest: Array) -> Array:
    """The size of an ordinary upstroke, from the `highest` in cells that each hold at least one."""
    return np.maximum(local_median(highest, UPSTROKE.cells), UPSTROKE.least_usual * middle(highest))


def _apart(chosen: Indices, places: Indices, strength: Array, distance: float) -> Indices:
    """Of any two `chosen` whose `places` are closer than `distance`, the stronger."""
    while len(close := np.flatnonzero(places[chosen[1:]] - places[chosen[:-1]] < distance)):
        chosen = np.delete(chosen, close + (strength[chosen[close]] >= strength[chosen[close + 1]]))
    return chosen


def _secondary_wave(
    climb: Array, strong: Indices, sizes: Array, weak: Indices, period: float, fs: float
) -> Array:
    """For each `weak` rise, the relative rise that nearly all beats have at that delay.

    The pulse may change within a block. So for a rise that delays no beat, those on one side of it suffice.
    """
    before = np.searchsorted(strong, weak) - 1
    # A wave ahead of the first upstroke belongs to a beat that began before the record did.
    delays = np.where(before < 0, (weak - strong[0]) % max(1, round(period)), weak - strong[before])
    step = 1 + len(strong) // _MOST_COMPARED
    around = running(np.maximum, climb, odd(UPSTROKE.delay_tolerance * period))
    distinct, which = np.unique(delays, return_inverse=True)
    others = around[np.minimum(strong[::step] + distinct[:, None], len(climb) - 1)] / sizes[::step]
    others.sort(axis=1)
    expected = np.maximum(others[which, int(UPSTROKE.expected_quantile * others.shape[1])], 0)
    if len(strong) > 2 * _BESIDE:
        firsts = np.clip(before[:, None] + [-_BESIDE, 1], 0, len(strong) - _BESIDE)
        near = (firsts[..., None] + np.arange(_BESIDE)).astype(np.intp)
        rises = np.sort(around.take(strong[near] + delays[:, None, None], mode="clip") / sizes[near])
        in_time = np.diff(strong).take(before, mode="clip") < UPSTROKE.one_cycle * period
        expected = np.maximum(expected, in_time * rises[..., 1].max(axis=1))
    expected[delays > UPSTROKE.next_beat_due * period] = 0
    late = delays > UPSTROKE.late_s * fs
    expected[late] = np.minimum(expected[late], UPSTROKE.late_wave)
    return expected


def _feet(samples: Array, upstrokes: Indices, period: float, noise: float) -> Array:
    """Where the tangent at the steepest point meets the level of the trough before it."""
    if not len(upstrokes):
        return np.zeros(0)
    noisy = noise > UPSTROKE.noisy * samples[:: 1 + len(samples) // 1000].std()
    smoothed = smooth(samples, (1 + noisy) * UPSTROKE.foot_smoothing * period)
    reach, rows, last = _reach(period), np.arange(len(upstrokes)), len(samples) - 1
    near = np.minimum(np.maximum(upstrokes[:, None] + np.arange(-reach, reach + 1), 0), last)
    ahead, behind = np.minimum(near + 1, last), np.maximum(near - 1, 0)
    slopes = (smoothed[ahead] - smoothed[behind]) / (ahead - behind)
    best = slopes.argmax(axis=1)
    steepest, slope = near[rows, best], slopes[rows, best]
    longest = UPSTROKE.foot_lead * period
    spans = np.column_stack([np.maximum(steepest - round(longest) - 1, 0), steepest]).ravel()
    height = np.maximum(smoothed[steepest] - np.minimum.reduceat(smoothed, spans)[::2], 0)
    return np.asarray(steepest - np.minimum(height / np.maximum(slope, 1e-6 * height + _TINY), longest))
