"""The beats of a pressure waveform, and their pressures."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from cbp_opt import checks
from cbp_opt.checks import Array, Mask
from cbp_opt.pulse.rhythm import Rhythm, classify_rhythm
from cbp_opt.pulse.runs import Indices, bridge_gaps, middle, runs
from cbp_opt.pulse.upstrokes import find_feet
from cbp_opt.recording import arterial_rate
from cbp_opt.result import Estimate

if TYPE_CHECKING:
    import pandas as pd

LONGEST_BEAT_S = 3.0

_FEWEST_SAMPLES = 8
_WRAP_S = 4.0  # of a periodic record, repeated at each end
# Beats that the record cuts.
_SYSTOLE = 0.35  # of the period: the peak has passed by then
_FIRST_FOOT = 0.05  # of the period: a foot nearer to the start may have lost its trough
_TROUGH = 0.1  # of the pulse: so near to the diastolic pressure is a trough
_DUE, _LONE_DUE = 0.02, 0.25  # of the period: the next beat is due, if there are several or one


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Beats:
    """One entry per beat, in order. A value that the record cuts off is NaN.

    Attributes:
        fs: The sampling rate in Hz.
        onsets: The sample at each foot. Beat k is `pressure[onsets[k]:stops[k]]`; in a periodic
            record `stops` and `peaks` may pass the end, so index with `np.take(..., mode="wrap")`.
        peaks: The sample of each systolic maximum.
        stops: The sample after the last of each beat.
        feet: Seconds from the first sample to each foot, by intersecting tangents.
        durations: Seconds from each foot to the next.
        systolic: The maximum of each beat, in the signal's unit, as are the next two.
        diastolic: The minimum between the peak before and the beat's own.
        mean: The time average of each beat.
    """

    fs: float
    onsets: Indices
    peaks: Indices
    stops: Indices
    feet: Array
    durations: Array
    systolic: Array
    diastolic: Array
    mean: Array

    @property
    def complete(self) -> Mask:
        """True for the beats that the record holds from foot to foot."""
        return np.isfinite(self.durations)

    @property
    def heart_rate(self) -> float:
        """Beats per minute over the complete beats; NaN if there is none.

        Unless the rhythm is irregular, a beat of two cycles hides a contraction too early to open the
        valve. An ECG counts that one, and so does this.
        """
        durations = self.durations[self.complete]
        if not len(durations):
            return math.nan
        return float(60 * (len(durations) + self.rhythm.skipped.sum()) / durations.sum())

    @cached_property
    def rhythm(self) -> Rhythm:
        """Regular, ectopic or irregular, with the beats marked."""
        return classify_rhythm(self.durations)

    @property
    def mean_pressure(self) -> float:
        """The time average over the complete beats; NaN if there is none."""
        return self.average(self.mean * self.durations) / self.average(self.durations)

    def average(self, values: Array) -> float:
        """The mean of one value per beat over the complete beats, or failing those over any that have it.

        Args:
            values: One per beat, in any unit; NaN where a beat has none.
        """
        known = np.isfinite(values)
        chosen = known & self.complete if (known & self.complete).any() else known
        return float(values[chosen].mean()) if chosen.any() else math.nan

    def between(self, start: int, stop: int) -> "Beats":
        """The beats with a foot in a stretch, counted from its start. One that it cuts is not complete.

        Args:
            start: The first sample of the stretch.
            stop: The sample after its last.
        """
        own = slice(*np.searchsorted(self.onsets, [start, stop]))
        whole = np.where(self.stops[own] <= stop, 1.0, np.nan)
        return Beats(
            fs=self.fs,
            onsets=self.onsets[own] - start,
            peaks=np.minimum(self.peaks[own], stop - 1) - start,
            stops=np.minimum(self.stops[own], stop) - start,
            feet=self.feet[own] - start / self.fs,
            durations=self.durations[own] * whole,
            systolic=np.where(self.peaks[own] < stop, self.systolic[own], np.nan),
            diastolic=self.diastolic[own],
            mean=self.mean[own] * whole,
        )

    def chosen(self, which: Mask) -> "Beats":
        """Some of the beats.

        Args:
            which: True for each beat to keep.
        """
        return Beats(
            fs=self.fs, **{name: getattr(self, name)[which] for name in _INDEX_FIELDS + _VALUE_FIELDS}
        )

    @classmethod
    def joined(cls, parts: Sequence["Beats"]) -> "Beats":
        """Several sets of beats as one, in order of time.

        Args:
            parts: At least one set. All count from the same sample.
        """
        columns = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in _INDEX_FIELDS + _VALUE_FIELDS
        }
        order = np.argsort(columns["onsets"])
        return cls(fs=parts[0].fs, **{name: values[order] for name, values in columns.items()})

    def to_frame(self) -> "pd.DataFrame":
        """One row per beat; `time_s` counts from the first sample."""
        import pandas as pd

        return pd.DataFrame(
            {
                "time_s": self.feet,
                "systolic_mmHg": self.systolic,
                "diastolic_mmHg": self.diastolic,
                "mean_mmHg": self.mean,
                "pulse_pressure_mmHg": self.systolic - self.diastolic,
                "heart_rate_bpm": 60 / self.durations,
            }
        )

    def __len__(self) -> int:
        return len(self.onsets)

    def __repr__(self) -> str:
        return f"<Beats: {len(self)} at {self.heart_rate:.1f} beats/min>"


_INDEX_FIELDS = ("onsets", "peaks", "stops")
_VALUE_FIELDS = ("feet", "durations", "systolic", "diastolic", "mean")


def find_beats(pressure: ArrayLike, fs: float, *, periodic: bool = False) -> Beats:
    """The beats of an arterial waveform, at 30 to 450 beats/min.

    Args:
        pressure: The samples, in any unit. NaN marks a missing one.
        fs: The sampling rate in Hz.
        periodic: Whether `pressure` holds a whole number of cycles, perhaps one.

    Returns:
        The timing and pressures of each beat, and their rhythm.

    Raises:
        InputError: An argument is not of that kind.

    Example:
        >>> import numpy as np
        >>> from cbp_opt.pulse import find_beats
        >>> wave = np.interp(np.arange(0.5, 12, 0.01) % 1, [0, 0.1, 1], [80, 120, 80])
        >>> beats = find_beats(wave, fs=100)
        >>> len(beats), round(beats.heart_rate), beats.rhythm.kind
        (11, 60, 'regular')
    """
    return beats_of(
        checks.vector("pressure", pressure, allow_nan=True),
        arterial_rate(fs),
        checks.flag("periodic", periodic),
    )


def beats_of(
    pressure: Array,
    fs: float,
    periodic: bool,
    unseen: Mask | None = None,
    first: int = 0,
    known: Beats | None = None,
    derived: bool = False,
) -> Beats:
    """`find_beats` for checked arguments, without its copy. `unseen` samples count as missing.

    A stretch that is not periodic may be counted from its `first` sample in a longer recording, and be
    given the beats that are `known` from another wave of the same heart, or that it is `derived` from.
    """
    count = len(pressure)
    wrap = round(_WRAP_S * fs) if periodic else 0
    samples = bridge_gaps(np.pad(pressure, wrap, mode="wrap") if wrap else pressure, fs)
    present = np.isfinite(samples)
    if unseen is not None:
        present &= ~np.pad(unseen, wrap, mode="wrap")
    feet = np.zeros(0) if known is None or periodic else known.feet * fs
    stretches = runs(present, _FEWEST_SAMPLES)
    parts = [_measure(samples[a:b], fs, first + a - wrap, feet, derived) for a, b in stretches]
    columns: dict[str, Any] = {
        name: np.concatenate(
            [np.zeros(0, np.intp if name in _INDEX_FIELDS else float), *(p[name] for p in parts)]
        )
        for name in (*_INDEX_FIELDS, *_VALUE_FIELDS)
    }
    if periodic:
        # Chosen by their peaks, which every copy of a cycle has at the same sample.
        own = (columns["peaks"] >= 0) & (columns["peaks"] < count)
        turn = np.where(columns["onsets"][own] < 0, count, 0)
        order = np.argsort(columns["onsets"][own] + turn)
        shifts = dict.fromkeys(_INDEX_FIELDS, turn) | {"feet": turn / fs}
        columns = {name: (values[own] + shifts.get(name, 0))[order] for name, values in columns.items()}
    return Beats(fs=fs, **columns)


def observed_beats(result: Estimate, known: Beats | None = None) -> Beats:
    """The beats of a result without its extrapolated samples, which it keeps. `known` are a signal's."""
    source = (result.pressure, result.extrapolated, result.fs, result.periodic)
    if result._beats is not None:
        measured, beats = result._beats
        whole = np.isfinite(beats.systolic)
        # The peaks tell whether the samples were changed in place.
        if all(map(operator.is_, measured, source)) and np.array_equal(
            result.pressure.take(beats.peaks[whole], mode="wrap"), beats.systolic[whole]
        ):
            return cast(Beats, beats)
    beats = beats_of(
        result.pressure, result.fs, result.periodic, result.extrapolated, known=known, derived=True
    )
    object.__setattr__(result, "_beats", (source, beats))
    return beats


def _measure(samples: Array, fs: float, offset: int, known: Array, derived: bool) -> dict[str, Any]:
    """The fields of `Beats` for a gap-free run that starts at sample `offset`."""
    count = len(samples)
    own = slice(*np.searchsorted(known, [offset, offset + count]))
    feet = find_feet(samples, fs, known[own] - offset, derived)
    onsets = np.maximum(np.round(feet).astype(np.intp), 0)
    distinct = np.diff(onsets, prepend=-2) > 1
    feet, onsets = feet[distinct], onsets[distinct]
    if not len(onsets):
        return dict.fromkeys((*_INDEX_FIELDS, *_VALUE_FIELDS), onsets)
    period = middle(np.diff(feet)) if len(feet) > 1 else float(count)
    longest = round(LONGEST_BEAT_S * fs)
    stops = np.minimum(np.append(onsets[1:], count), onsets + longest)
    peaks = np.array(
        [a + samples[a:b].argmax() for a, b in zip(onsets.tolist(), stops.tolist(), strict=True)]
    )
    since = np.maximum(np.append(max(0, onsets[0] - round(period / 2)), peaks[:-1]), onsets - longest)
    diastolic = np.minimum.reduceat(samples, np.column_stack([since, peaks]).ravel())[::2]
    systolic = samples[peaks]
    durations = np.diff(feet, append=np.nan)
    durations[(durations > longest) | (peaks >= stops - 1)] = np.nan  # a beat must also fall

    pulse = middle(systolic - diastolic)
    if _starts_on_upstroke(samples, feet[0] / period, diastolic, pulse):
        diastolic[0] = durations[0] = np.nan
    elif _ends_at_foot(samples, onsets, diastolic[-1], pulse, period) and count - onsets[-1] <= longest:
        durations[-1] = count - (feet[-1] if len(feet) > 1 else 0)
    if peaks[-1] >= count - 1 or count - onsets[-1] < _SYSTOLE * period:
        systolic[-1] = np.nan
    sums = np.add.reduceat(samples, np.minimum(np.column_stack([onsets, stops]).ravel(), count - 1))[::2]
    sums[-1] = samples[onsets[-1] : stops[-1]].sum()
    return {
        "onsets": onsets + offset,
        "peaks": peaks + offset,
        "stops": stops + offset,
        "feet": (feet + offset) / fs,
        "durations": durations / fs,
        "systolic": systolic,
        "diastolic": diastolic,
        "mean": np.where(np.isfinite(durations), sums / (stops - onsets), np.nan),
    }


def _starts_on_upstroke(samples: Array, foot: float, diastolic: Array, pulse: float) -> bool:
    """Whether the record misses the trough before its first `foot`, which is given in beats."""
    trough = diastolic[1] if len(diastolic) > 1 else samples.min()
    return bool(foot < _FIRST_FOOT and samples[0] > trough + _TROUGH * pulse)


def _ends_at_foot(samples: Array, onsets: Indices, diastolic: float, pulse: float, period: float) -> bool:
    """Whether the record stops just where the next beat is due, as a file of whole beats does."""
    due = abs(len(samples) - onsets[-1] - period) < (
        _DUE * period + 1 if len(onsets) > 1 else _LONE_DUE * period
    )
    return bool(due and abs(samples[-1] - diastolic) < _TROUGH * pulse)
