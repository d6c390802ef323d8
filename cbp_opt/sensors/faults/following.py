"""Following the sensors along a recording, whether it comes whole or in overlapping pieces."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import ndimage

from cbp_opt import sites
from cbp_opt.channels.sensor import Sensor
from cbp_opt.checks import Array, Mask
from cbp_opt.findings import Finding
from cbp_opt.pulse.beats import Beats
from cbp_opt.pulse.runs import middle, runs
from cbp_opt.recording import Recording
from cbp_opt.sensors.faults import changes
from cbp_opt.sensors.faults.kinds import CLOCKS, Kind, finding
from cbp_opt.sensors.faults.timing import matching_lags
from cbp_opt.sensors.faults.weighing import CLEAR
from cbp_opt.sensors.screening import Screening

if TYPE_CHECKING:
    from cbp_opt.identification.atlas.prior import AtlasPrior

_MEMORY_S, _BEFORE_S, _AFTER_S = 120.0, 60.0, 20.0  # levels are kept so long, and about the start of a fault
_MOST_LAGS, _MOST_EVENTS = 400, 200
_MATCHED_S, _SAME_FOOT_S = 20.0, 0.1
_BASELINE_S, _WANDER_MMHG = 15, 5.0  # breathing is quicker than the first, and the second is a cuff's error
_ZEROS = "Check whether a transducer was moved or zeroed."


class Change(NamedTuple):
    """Seconds in which the sensor of a signal changes, so that no window may hold them."""

    start: float
    stop: float
    signal: str


@dataclass(frozen=True)
class Event:
    """Something that a sensor did: what to say of it, what to undo, and what to leave out."""

    finding: Finding
    sensors: Sequence[Sensor] = ()
    changes: Sequence[Change] = ()


class Clocks:
    """Each signal's upstrokes against those of the first: a clock that drifts, and a sudden change."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self._lags: dict[tuple[str, str], Array] = {}

    def follow(
        self, recording: Recording, names: Sequence[str], usable: Mask, beats: Mapping[str, Beats]
    ) -> None:
        fs, began = recording.fs, recording.start_time
        self.events, stretches = self.events[-_MOST_EVENTS:], runs(usable)
        for first, name in product(names[:1], names[1:]):
            early, late = recording[first], recording[name]
            for start, stop in stretches:
                for jump in changes.pulse_jumps(early[start:stop], late[start:stop], fs):
                    change = Change(began + (start + jump.start) / fs, began + (start + jump.stop) / fs, name)
                    earlier = [each for event in self.events for each in event.changes if each.signal == name]
                    if not any(each.stop > change.start - changes.BLOCK_S for each in earlier[-1:]):
                        self.events.append(_jump(jump, change, first))
            known, feet = self._lags.get((first, name), np.zeros((2, 0))), began + beats[first].feet
            if known.size:
                feet, lag = feet[feet > known[0, -1] + _SAME_FOOT_S], middle(known[1, -9:])
            else:  # a lag that is a whole beat out would stray with the heart rate
                start, stop = next(iter(runs(usable, _MATCHED_S * fs)), (0, 0))
                pair = np.array([each[start:stop][: round(_MATCHED_S * fs)] for each in (early, late)])
                lag = float(matching_lags(pair, fs, 60 / beats[first].heart_rate)[0][1])
            lags = changes.foot_lags(feet, began + beats[name].feet, lag)
            lags = self._lags[first, name] = np.hstack([known[:, :: 1 + known.shape[1] // _MOST_LAGS], lags])
            if rate := changes.clock_drift(*lags):
                others = [e for e in self.events if (e.finding.kind, e.finding.signal) != ("drift", name)]
                self.events = [_drift(name, first, rate, lags[0]), *others]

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


def _drift(name: str, first: str, rate: float, times: Array) -> Event:
    text = (
        f"the clock of {name!r} drifts {'behind' if rate > 0 else 'ahead of'} that of {first!r} by about "
        f"{abs(rate) * 1e6:.0f} ppm, or {abs(rate) * np.ptp(times) * 1e3:.0f} ms in all. It was resampled. "
        f"{CLOCKS}"
    )
    sensor = Sensor(name, delay=-rate * float(times[0]), drift=rate)
    return Event(finding("drift", text, name, [rate], corrected=True), [sensor])


def _jump(jump: changes.Jump, change: Change, first: str) -> Event:
    kind, size = "pulse jump", jump.gain
    how = f"changes its shape and becomes about {size:.2f} times as steep, as when a line or a gain changes"
    if jump.lag is not None:
        kind, size = "clock jump", jump.lag
        how = f"moves by about {size * 1e3:+.0f} ms, as when a recorder loses samples"
    text = (
        f"against that of {first!r}, the pulse of {change.signal!r} suddenly {how}. The parts before and "
        "after were estimated apart, and one of them may be wrong."
    )
    said = finding(kind, text, change.signal, [size], start=change.start, stop=change.stop)
    return Event(said, (), [change])


class _Levels(ABC):
    """The means of some signals, second by second, and the events that they show."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self._times, self._levels = np.zeros(0), dict[str, Array]()

    @abstractmethod
    def _events(self, names: Sequence[str]) -> Iterator[Event]: ...

    def follow(self, recording: Recording, names: Sequence[str], usable: Mask) -> None:
        """Take in the signals `names`, and judge anew all that is remembered of them."""
        if not names:
            return
        horizon = recording.start_time + recording.duration - _MEMORY_S
        self._remember(recording, names, usable, horizon)
        found = list(self._events(names))
        # What could not be judged now, as it is too old or a signal is missing, stands as it was.
        judged = set(names if len(names) == len(self._levels) else (each.finding.signal for each in found))
        old = [each for each in self.events if each.finding.span[1] <= horizon][-_MOST_EVENTS:]
        waiting = [e for e in self.events if e.finding.span[1] > horizon and e.finding.signal not in judged]
        past = max((each.finding.span[1] for each in old), default=-np.inf)
        self.events = [*old, *waiting, *(each for each in found if each.finding.span[1] > past)]

    def _remember(self, recording: Recording, names: Sequence[str], usable: Mask, horizon: float) -> None:
        fs, size = recording.fs, round(recording.fs)
        skipped = round((self._times[-1] - recording.start_time) * fs) % size if len(self._times) else 0
        whole = slice(skipped, skipped + (len(usable) - skipped) // size * size)
        seconds = np.flatnonzero(usable[whole].reshape(-1, size).all(axis=1))
        levels = np.column_stack([recording[n][whole].reshape(-1, size).mean(axis=1)[seconds] for n in names])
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
        slips = changes.zero_slips(times, levels, self._prior.levels(names))
        for slip in slips:
            name, size, span = names[slip.row], slip.size, _span(times, slip.first, slip.last)
            if slip.probability < CLEAR:
                others = " and ".join(repr(other) for other in names if other != name)
                text = (
                    f"the mean of {name!r} moves by about {size:+.0f} mmHg against that of {others}, so a "
                    f"zero drifts or a limb loses pressure. {_ZEROS}"
                )
                yield Event(finding(Kind.ZERO, text, name, [size], slip.probability, **span))
                continue
            way = "up" if size > 0 else "down"
            text = (
                f"the zero of {name!r} slips {way} by about {abs(size):.0f} mmHg. That was taken off. "
                f"{_ZEROS}"
            )
            offsets = np.array([times[slip.first : slip.last] + 0.5, slip.offsets])
            yield Event(
                finding(Kind.ZERO, text, name, [size], slip.probability, corrected=True, **span),
                [Sensor(name, baseline=offsets, **span)],
                [Change(times[first], times[last - 1] + 1, name) for first, last in slip.moving()],
            )
        for second, step in changes.level_steps(times, levels.mean(axis=1)):
            if not any(slip.first <= second < slip.last for slip in slips):
                text = (
                    f"the level of {' and '.join(map(repr, names))} steps by about {step:+.0f} mmHg within "
                    "seconds and stays there, which a body seldom does. If a sensor did it, the result is "
                    f"wrong by as much on one side. {_ZEROS}"
                )
                span = _span(times, second - 2, second + 3)
                yield Event(finding("level step", text, names[0], [step], **span))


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
        wander = _smoothed(times, moves)
        if np.abs(wander).max() <= _WANDER_MMHG:
            return
        size = float(np.ptp(np.append(wander, 0)))
        text = f"the baseline of {name!r} wanders by about {size:.0f} mmHg"
        if self._correct and (anchors or self._rescaled[name] in (sites.TONOMETER, sites.CUFF)):
            lost = "" if anchors else ", and with it any true change of pressure since the cuff was read"
            said = finding("baseline", f"{text}. That was taken out{lost}.", name, [size], corrected=True)
            yield Event(said, [Sensor(name, baseline=np.array([times + 0.5, wander]))])
            return
        text += (
            ", and one cuff reading cannot tell a sensor's drift from a change of pressure. Use a steady "
            "stretch near the reading. If it is a tonometer or a cuff, say so (--sensor) to have it taken "
            "out."
        )
        for first, last in runs(np.abs(wander) > _WANDER_MMHG / 2):
            yield Event(finding("baseline", text, name, [size], **_span(times, first, last)))


def _smoothed(times: Array, values: Array) -> Array:
    """By a straight line through the seconds around each, which follows a drift up to the ends."""
    t = times - times[0]
    sums = ndimage.uniform_filter1d([t**0, t, t * t, values, t * values], _BASELINE_S, mode="constant")
    centre, squares, level, products = sums[1:] / sums[0]
    return np.asarray(level + (t - centre) * (products - centre * level) / (squares - centre**2))


def _span(times: Array, first: int, last: int) -> dict[str, Any]:
    """Open at an end that the seconds reach."""
    return {
        "start": float(times[first]) if first else None,
        "stop": float(times[last - 1]) + 1 if last < len(times) else None,
    }
