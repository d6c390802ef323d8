"""Following the signals second by second: a zero that slips, a step, and a baseline or gain that wanders.

A mean beat would blur these. What is left in each steady part is a constant fault, for `diagnose` to weigh.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from cbp_opt import sites
from cbp_opt.channels.sensor import Sensor
from cbp_opt.checks import Array, Mask
from cbp_opt.pulse.runs import Indices, middle, runs
from cbp_opt.recording import Recording
from cbp_opt.sensors.faults.kinds import MOST_EVENTS, Change, Event, Kind, finding, gap_evidence
from cbp_opt.sensors.faults.weighing import CLEAR

if TYPE_CHECKING:
    from cbp_opt.identification.atlas.prior import AtlasPrior, LevelDensity

_MEMORY_S, _BEFORE_S, _AFTER_S = 120.0, 60.0, 20.0  # levels are kept so long, and about the start of a fault
_LEVEL_WANDER_MMHG = 1.5  # of the aortic mean in one second; it grows with the root of the time
_MAYER_WAVE_S = 10  # the level swings with this period, so it is averaged over as long
_SETTLED_MMHG, _SETTLED_MMHG_PER_S = 2.5, 2.0
_SHORTEST_SPELL_S = 3
_MOST_APART = 4.0  # nats against the other signals' being sound
# After ectopic beats a real patient's level moved by 17 mmHg within seconds, and sank back over the next 20.
_SUDDEN_LEVEL_MMHG, _STEP_S, _PLATEAU_S = 20.0, 5, 15
_LONGEST_GAP_S = 30  # across which a step is still judged, as when a line is zeroed
_FLATNESS = 8.0  # a step over the deviation within its plateaus
_BASELINE_S, _WANDER_MMHG = 15, 5.0  # breathing is quicker than the first, and the second is a cuff's error
_END_SCATTER = 1.5  # the error at the end of a line through those seconds, over their scatter about it
_CHANGED_GAIN, _SAME_GAIN = np.log(1.25), 0.07  # in logarithms
_DRIFTING = (sites.TONOMETER, sites.CUFF)  # kinds whose changes are taken for the sensor's own
_STEADY = (
    "Use a steady stretch near the reading. If it is a tonometer or a cuff, say so (--sensor) to have it "
    "taken out."
)
_ZEROS = "Check whether a transducer was moved or zeroed."


class _Levels(ABC):
    """The means of some signals, second by second, and the events that they show."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self._times, self._levels = np.zeros(0), dict[str, Array]()

    @abstractmethod
    def _events(self, names: Sequence[str]) -> Iterator[Event]: ...

    def _measure(self, seconds: Array) -> Array:
        return np.asarray(seconds.mean(axis=1))

    def follow(self, recording: Recording, names: Sequence[str], usable: Mask) -> None:
        """Take in the signals `names`, and judge anew all that is remembered of them."""
        if not names:
            return
        horizon = recording.start_time + recording.duration - _MEMORY_S
        self._remember(recording, names, usable, horizon)
        found = list(self._events(names))
        # What could not be judged now, as it is too old or a signal is missing, stands as it was.
        judged = {each.finding.topic for each in (found if len(names) < len(self._levels) else self.events)}
        old = [each for each in self.events if each.finding.span[1] <= horizon][-MOST_EVENTS:]
        waiting = [e for e in self.events if e.finding.span[1] > horizon and e.finding.topic not in judged]
        for known in (each.finding.span[0] for each in waiting):  # one signal alone shows its slip as a step
            found = [each for each in found if not abs(each.finding.span[0] - known) < _STEP_S]
        past = max((each.finding.span[1] for each in old), default=-np.inf)
        self.events = [*old, *waiting, *(each for each in found if each.finding.span[1] > past)]

    def _remember(self, recording: Recording, names: Sequence[str], usable: Mask, horizon: float) -> None:
        fs, size = recording.fs, round(recording.fs)
        skipped = round((self._times[-1] - recording.start_time) * fs) % size if len(self._times) else 0
        whole = slice(skipped, skipped + (len(usable) - skipped) // size * size)
        seconds = np.flatnonzero(usable[whole].reshape(-1, size).all(axis=1))
        rows = (recording[name][whole].reshape(-1, size) for name in names)
        levels = np.column_stack([self._measure(row)[seconds] for row in rows])
        # A second holds no whole number of beats. What that leaves of the pulse alternates, and averages out.
        levels = ndimage.convolve1d(levels, [0.25, 0.5, 0.25], axis=0, mode="mirror")
        times = recording.start_time + (skipped + size * seconds) / fs
        if len(self._times) and len(times) > 1:  # the first second of a piece lacks the one before it
            times, levels = times[1:], levels[1:]
        kept = self._times > horizon
        for start, stop in (each.finding.span for each in self.events):
            kept |= (stop > horizon) & (self._times > start - _BEFORE_S) & (self._times < start + _AFTER_S)
        kept &= self._times < (times[0] - 0.5 if len(times) else np.inf)
        new = dict(zip(names, levels.T, strict=True))
        if len(self._times):  # a signal that is out for now keeps what was seen of it in these seconds
            same = np.searchsorted(self._times, times - 0.5).clip(max=len(self._times) - 1)
            seen = np.abs(self._times[same] - times) < 0.5
            new = {name: np.where(seen, old[same], np.nan) for name, old in self._levels.items()} | new
        self._levels = {
            name: np.append(self._levels.get(name, np.nan * self._times)[kept], new.get(name, np.nan * times))
            for name in {**self._levels, **new}
        }
        self._times = np.append(self._times[kept], times)

    def _together(self, names: Sequence[str]) -> tuple[Array, Array]:
        levels = np.column_stack([self._levels[name] for name in names])
        present = np.isfinite(levels).all(axis=1)
        return self._times[present], levels[present]


class Zeros(_Levels):
    """Among signals in mmHg: a zero that slips, and a step that all share."""

    def __init__(self, prior: "AtlasPrior") -> None:
        super().__init__()
        self._prior = prior

    def _events(self, names: Sequence[str]) -> Iterator[Event]:
        times, levels = self._together(names)
        slips = list(_slips(times, levels, names, self._prior.levels(names)))
        yield from slips
        for second, step in _level_steps(times, levels.mean(axis=1)):
            if not any(slip.finding.span[0] <= times[second] < slip.finding.span[1] for slip in slips):
                yield _level_step(times, second, names, step)


def _level_step(seconds: Array, at: int, names: Sequence[str], step: float) -> Event:
    text = (
        f"the level of {' and '.join(map(repr, names))} steps by about {step:+.0f} mmHg within seconds and "
        f"stays there, which a body seldom does. If a sensor did it, the result is wrong by as much on one "
        f"side. {_ZEROS}"
    )
    return Event(finding("level step", text, names[0], [step], **_span(seconds, max(at - 2, 0), at + 3)))


def _slips(seconds: Array, levels: Array, names: Sequence[str], density: "LevelDensity") -> Iterator[Event]:
    """The spells in which `levels[second, signal]` differ from each other as they do not elsewhere."""

    def sound(means: Array) -> Mask:
        return density.fit(means) > gap_evidence(np.ptp(means + density.falls, axis=1))

    gaps = levels - levels[:, :1]
    if len(gaps) < 2 * _SHORTEST_SPELL_S or np.ptp(gaps, axis=0).max() < 2 * _SETTLED_MMHG:
        return
    gaps = ndimage.median_filter(gaps, (2 * _SHORTEST_SPELL_S - 1, 1), mode="nearest")
    usual = sound(gaps)
    trusted = usual.sum() >= _SHORTEST_SPELL_S
    gaps -= np.median(gaps[usual] if trusted else gaps, axis=0)
    apart = ~sound(gaps - density.falls)
    for first, last in runs(np.ptp(gaps, axis=1) > _SETTLED_MMHG):
        if apart[first:last].sum() < _SHORTEST_SPELL_S:
            continue
        first, last = max(0, first - 1), min(len(gaps), last + 1)
        scores, offsets = [], []
        for row in range(levels.shape[1]):
            others = np.delete(gaps[first:last], row, axis=1)
            offsets.append(gaps[first:last, row] - np.median(others, axis=1))
            body = np.delete(levels, row, axis=1).mean(axis=1)
            apart_too = np.mean(np.ptp(others, axis=1) ** 2) / (2 * _SETTLED_MMHG**2)
            scores.append([*_steadiness(seconds, body, np.abs(offsets[-1]), first), -apart_too])
        began, ended, agreed = np.transpose(scores)
        chance, coming, going = (special.softmax(each + agreed) for each in (began + ended, began, ended))
        if followed := min(coming.max(), going.max()) > CLEAR and coming.argmax() != going.argmax():
            chance = coming  # the gap closed since another zero slipped as far
        row = int(chance.argmax())
        sure = bool(trusted and agreed[row] > -_MOST_APART)
        yield (slip := _slip(seconds, first, names, row, offsets[row], float(chance[row]) * sure))
        if followed:
            yield _level_step(seconds, last, names, slip.finding.size or 0.0)


def _slip(seconds: Array, first: int, names: Sequence[str], row: int, offsets: Array, chance: float) -> Event:
    """By that `chance`, the signal in `row` is too high by `offsets` mmHg in the seconds from `first` on."""
    name, times, span = (
        names[row],
        seconds[first : first + len(offsets)],
        _span(seconds, first, first + len(offsets)),
    )
    size = float(np.median(offsets[np.abs(offsets) >= np.abs(offsets).max() / 2]))  # once it is fully there
    if chance < CLEAR:
        others = " and ".join(repr(other) for other in names if other != name)
        text = (
            f"the mean of {name!r} moves by about {size:+.0f} mmHg against that of {others}, so a zero "
            f"drifts or a limb loses pressure. {_ZEROS}"
        )
        return Event(finding(Kind.ZERO, text, name, [size], chance, **span))
    text = f"the zero of {name!r} slips {'up' if size > 0 else 'down'} by about {abs(size):.0f} mmHg."
    too_quick = runs(np.abs(np.gradient(offsets)) > _SETTLED_MMHG_PER_S)  # to be taken off
    return Event(
        finding(
            Kind.ZERO, f"{text} That was taken off. {_ZEROS}", name, [size], chance, corrected=True, **span
        ),
        [Sensor(name, baseline=np.array([times + 0.5, offsets]), **span)],
        [Change(times[start], times[stop - 1] + 1, name) for start, stop in too_quick],
    )


def _steadiness(seconds: Array, body: Array, offsets: Array, first: int) -> tuple[float, float]:
    """The log densities of the moves of the true level `body`, as the `offsets` from `first` come and go."""
    full = first + np.flatnonzero(offsets >= 0.9 * np.median(offsets[offsets >= offsets.max() / 2]))
    last, reach = first + len(offsets) - 1, np.arange(_MAYER_WAVE_S)
    return (
        _move(seconds, body, first - reach, full[:_MAYER_WAVE_S]),
        _move(seconds, body, last + reach, full[::-1][:_MAYER_WAVE_S]),
    )


def _move(seconds: Array, body: Array, outer: Indices, inner: Indices) -> float:
    """The log density of the move of the true level between two spans of seconds, each nearest first."""
    if not 0 < outer[0] < len(body) - 1:
        return 0.0
    outer = outer[(outer >= 0) & (outer < len(body))]
    wandered = 1 + abs(seconds[inner[0]] - seconds[outer[0]]) + (len(inner) + len(outer)) / 3
    moved = (body[inner].mean() - body[outer].mean()) / _LEVEL_WANDER_MMHG
    return float(-2.5 * np.log1p(moved**2 / wandered / 4))  # Student, 4 degrees


def _level_steps(starts: Array, level: Array) -> list[tuple[int, float]]:
    """Each second at which `level` steps from one plateau to another, and by how many mmHg.

    A reflex or a drug takes longer, and a strain does not hold its level.
    """
    span = 2 * _PLATEAU_S + _STEP_S
    if len(level) < span or np.ptp(level) < _SUDDEN_LEVEL_MMHG:
        return []
    spans = sliding_window_view(level, span)
    before, after = spans[:, :_PLATEAU_S], spans[:, -_PLATEAU_S:]
    steps = after.mean(axis=1) - before.mean(axis=1)
    flat = np.abs(steps) > np.maximum(
        _SUDDEN_LEVEL_MMHG, _FLATNESS * np.maximum(before.std(axis=1), after.std(axis=1))
    )
    lengths = starts[span - 1 :] - starts[: len(steps)]
    found = [(a + b) // 2 for a, b in runs(flat & (lengths <= span + _LONGEST_GAP_S))]
    return [(at + span // 2, float(steps[at])) for at in found]


class Baselines(_Levels):
    """Of each signal that is `rescaled`, with its kind: a baseline that leaves its mean when `calibrated`."""

    def __init__(
        self, calibrated: Mapping[str, float], rescaled: Mapping[str, str | None], *, correct: bool
    ) -> None:
        super().__init__()
        self._calibrated, self._rescaled, self._correct = calibrated, rescaled, correct

    def _events(self, names: Sequence[str]) -> Iterator[Event]:
        anchors = [name for name in names if name not in self._rescaled]
        for name in (name for name in names if name in self._rescaled):
            yield from self._wandering(name, anchors)

    def _wandering(self, name: str, anchors: Sequence[str]) -> Iterator[Event]:
        times, levels = self._together([name, *anchors])
        if len(times) < _BASELINE_S / 2:
            return
        moves = levels - [self._calibrated[each] for each in (name, *anchors)]
        moves = moves[:, 0] - (np.median(moves[:, 1:], axis=1) if anchors else 0)
        # The line may have slipped, or been put right; or the probe may be one that shows no level.
        for second, step in _lone_steps(times, *levels.T) if len(anchors) == 1 else ():
            yield _level_step(times, second, anchors, step)
        wander = _smoothed(times, moves)
        if np.abs(wander).max() <= _WANDER_MMHG + np.std(moves - wander):  # as an irregular rhythm scatters
            return
        size = float(np.ptp(np.append(wander, 0)))
        text = f"the baseline of {name!r} wanders by about {size:.0f} mmHg"
        if self._correct and (anchors or self._rescaled[name] in _DRIFTING):
            lost = "" if anchors else ", and with it any true change of pressure since the cuff was read"
            said = finding("baseline", f"{text}. That was taken out{lost}.", name, [size], corrected=True)
            yield Event(said, [Sensor(name, baseline=np.array([times + 0.5, wander]))])
            return
        text += f", and one cuff reading cannot tell a sensor's drift from a change of pressure. {_STEADY}"
        for first, last in runs(np.abs(wander) > _WANDER_MMHG / 2):
            yield Event(finding("baseline", text, name, [size], **_span(times, first, last)))


def _lone_steps(seconds: Array, probe: Array, line: Array) -> Iterator[tuple[int, float]]:
    """Each second at which a `line` steps and a `probe` beside it does not, and by how many mmHg."""
    gaps = ndimage.median_filter(line - probe, _STEP_S, mode="nearest")
    for first, last in runs(np.abs(np.diff(gaps)) > _SETTLED_MMHG_PER_S):
        spans = first - np.arange(_MAYER_WAVE_S), np.arange(last, len(line))[:_MAYER_WAVE_S]
        step = middle(gaps[spans[1]]) - middle(gaps[spans[0].clip(0)])
        odds = _move(seconds, probe, *spans) - _move(seconds, line, *spans)
        if abs(step) > _WANDER_MMHG and odds > special.logit(CLEAR):
            yield (first + last) // 2, step


class Gains(_Levels):
    """Of signals that only a reading scales: a pulse that leaves the size it had `since` that was taken."""

    def __init__(
        self, means: Mapping[str, float], kinds: Mapping[str, str | None], since: float, *, correct: bool
    ) -> None:
        super().__init__()
        self._means, self._kinds, self._since, self._correct = means, kinds, since, correct
        self._calibrated: dict[str, float] = {}

    def _measure(self, seconds: Array) -> Array:
        return np.asarray(seconds.std(axis=1))

    def _events(self, names: Sequence[str]) -> Iterator[Event]:
        for name in names:
            times, sizes = self._together([name])
            if not (read := times >= self._since - 1).any():
                continue
            usual = self._calibrated.setdefault(name, float(sizes[read].mean()))
            gains = ndimage.median_filter(sizes[:, 0], _BASELINE_S, mode="mirror") / usual
            spells = [(middle(gains[a:b]), _span(times, a, b)) for a, b in pairwise(_borders(gains))]
            # Offline the reading is of the average beat, so a change puts both sides off.
            least = _SAME_GAIN if len(spells) > 1 else _CHANGED_GAIN
            if len(times) >= _BASELINE_S:
                yield from (self._change(name, *each) for each in spells if abs(np.log(each[0])) > least)

    def _change(self, name: str, gain: float, span: dict[str, Any]) -> Event:
        text = f"the pulse of {name!r} has about {gain:.2f} times the size to which the cuff was applied"
        if not (self._correct and self._kinds.get(name) in _DRIFTING):
            text += f", and one cuff reading cannot tell a sensor's gain from a change of pressure. {_STEADY}"
            return Event(finding(Kind.PULSE_GAIN, text, name, [gain], **span))
        text += ". That was divided out, and with it any true change of pulse pressure."
        return Event(
            finding(Kind.PULSE_GAIN, text, name, [gain], corrected=True, **span),
            [Sensor(name, gain=gain, offset=self._means[name] * (1 - gain), **span)],
            [Change(edge - 1, edge + 1, name) for edge in span.values() if edge is not None],
        )


def _borders(gains: Array) -> list[int]:
    """The first second of each spell of steady gain, and the end. Each starts midway through a change."""
    borders, logs, settled = [0], np.log(gains + 1e-100), 0
    while True:
        level = middle(logs[settled : settled + _BASELINE_S])
        away = np.abs(logs[settled:] - level)
        if not (far := np.flatnonzero(away[:-_STEP_S] > _CHANGED_GAIN)).size:
            return [*borders, len(gains)]
        near = np.flatnonzero(away[: far[0]] < away[far[0] : far[0] + _STEP_S].max() / 2)
        if near.size:
            borders.append(settled + int(near[-1]) + 1)
        settled += int(far[0]) + 1


def _smoothed(times: Array, values: Array) -> Array:
    """By a straight line through the seconds around each.

    It follows a drift up to the ends, as far as that stands out from the scatter of an irregular rhythm.
    """
    t = times - times[0]
    sums = ndimage.uniform_filter1d([t**0, t, t * t, values, t * values], _BASELINE_S, mode="constant")
    half = min(_BASELINE_S, len(t) - 1) // 2  # a window that an end cuts would follow a Mayer wave
    inner = np.arange(len(t)).clip(half, len(t) - 1 - half)
    centre, squares, level, products = sums[1:, inner] / sums[0, inner]
    line = level + (t - centre) * (products - centre * level) / (squares - centre**2)
    beyond, chance = line - line[inner], _END_SCATTER * np.std(values - line)
    return np.asarray(line[inner] + beyond**3 / (beyond**2 + chance**2 + 1e-12))


def _span(times: Array, first: int, last: int) -> dict[str, Any]:
    """Open at an end that the seconds reach."""
    return {
        "start": float(times[first]) if first else None,
        "stop": float(times[last - 1]) + 1 if last < len(times) else None,
    }
