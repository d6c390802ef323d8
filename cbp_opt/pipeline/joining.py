"""Joining the estimates of windows into one."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.findings import Finding, gathered, note, within
from cbp_opt.pipeline.quality import BESIDE_GAP
from cbp_opt.pipeline.timing import moved_earlier
from cbp_opt.pipeline.window import with_averages
from cbp_opt.pulse.beats import Beats
from cbp_opt.pulse.runs import runs
from cbp_opt.recording import Recording
from cbp_opt.result import Estimate, Interval, Stretch


@dataclass(frozen=True)
class Window:
    """Samples `start` to `stop` of the result, estimated from samples `first` to `last` of the signals.

    Neighbours in one stretch share `2 * fade` samples around their border. Stops are exclusive.
    """

    start: int
    stop: int
    first: int
    last: int
    fade: int = 0

    def __len__(self) -> int:
        return self.stop - self.start

    def seconds(self, recording: Recording) -> tuple[float, float]:
        """Its start and stop on the recording's clock."""
        return (
            recording.start_time + self.start / recording.fs,
            recording.start_time + self.stop / recording.fs,
        )


class _PooledDraws:
    """The windows' mean beats, averaged, with each window's share of the deviations from its own.

    A wrong model errs alike in every window, so the deviations do not average out.
    """

    def __init__(self) -> None:
        self._sum, self._deviations, self._samples = np.zeros(0), np.zeros((0, 0)), 0

    def add(self, draws: Array, samples: int) -> None:
        centre = draws.mean(axis=0)
        if not self._samples:
            self._sum, self._deviations = np.zeros_like(centre), draws - centre
        if draws.shape == self._deviations.shape:
            self._samples += samples
            self._sum += samples * centre
            taken = np.random.default_rng(self._samples).random(len(draws)) < samples / self._samples
            self._deviations[taken] = draws[taken] - centre

    def pooled(self) -> Array | None:
        return self._sum / self._samples + self._deviations if self._samples else None


class Joined:
    """The result under construction. Windows are added in order, so that only the output is held."""

    def __init__(self, recording: Recording) -> None:
        self._recording, self._stop = recording, -1
        self._waves = [np.full(len(recording), np.nan)]  # the pressure, then the edges of its band
        self._extrapolated = np.zeros(len(recording), dtype=bool)
        self._table: list[dict[str, Any]] = []
        self._findings: list[Finding] = []
        self._draws = _PooledDraws()
        # From each window's average to the ends of its interval, and the window's length.
        self._margins: dict[str, list[tuple[Array, int]]] = {"systolic": [], "pulse_pressure": []}

    def add(self, window: Window, part: Estimate, source: str, late: float) -> None:
        """Write a window that runs so many samples `late`. Its `source` is "own", "kept" or "borrowed"."""
        self._write(window, moved_earlier(part, late))
        start, stop = window.seconds(self._recording)
        borrowed = source == "borrowed"
        self._findings += within(
            [f for f in part.findings if f.severity != "note" or not borrowed], start, stop
        )
        if part.beat_draws is not None:
            self._draws.add(part.beat_draws, len(window))
        for figure, margins in self._margins.items():
            value, interval = getattr(part, figure), getattr(part, f"{figure}_interval")
            if interval and np.isfinite(value) and not borrowed:
                margins.append((np.subtract(interval, value), len(window)))
        self._table.append(
            {
                "start_s": start,
                "stop_s": stop,
                "source": source,
                "shift_s": late / part.fs,
                "assumed_delay": part.assumed_delay,
                "systolic_interval": part.systolic_interval and list(part.systolic_interval),
                "warnings": list(part.cautions),
            }
        )

    def _write(self, window: Window, part: Estimate) -> None:
        """It fades in from the window before, if they touch."""
        waves = [part.pressure, *(part.band or ())]
        while len(self._waves) < len(waves):
            self._waves.append(np.full(len(self._recording), np.nan))
        lead = window.fade * (window.first < window.start == self._stop)
        start, stop = window.start - lead, min(window.stop + window.fade, window.last)
        own, shared = slice(start - window.first, stop - window.first), slice(start, start + 2 * lead)
        weight = np.sin(0.5 * np.pi * (np.arange(2 * lead) + 0.5) / max(1, 2 * lead)) ** 2
        for joined, wave in zip(self._waves, waves, strict=False):
            before = joined[shared].copy()
            joined[start:stop] = wave[own]
            joined[shared] = before + weight * (joined[shared] - before)
        self._extrapolated[start:stop], self._stop = part.extrapolated[own], window.stop

    def estimate(self, template: Estimate, excluded: Iterable[Stretch], beats: Beats | None) -> Estimate:
        """The joined waveform, with the channels and details of `template`. `beats` are a signal's."""
        # Only at the record's own ends is a guess better than a blank.
        unseen = [(a, b) for a, b in runs(self._extrapolated) if a > 0 and b < len(self._recording)]
        blank = list(excluded)
        for stretch in blank:
            self._blank(stretch.start, stretch.stop)
        for start, stop in unseen:
            present = runs(np.isfinite(self._waves[0][start:stop]))
            blank += [Stretch(start + a, start + b, BESIDE_GAP, "") for a, b in present]
            self._blank(start, stop)
        result = replace(
            template,
            pressure=self._waves[0],
            start_time=self._recording.start_time,
            periodic=self._recording.periodic,
            band=(self._waves[1], self._waves[2]) if len(self._waves) > 1 else None,
            extrapolated=self._extrapolated,
            beat_draws=self._draws.pooled(),
            excluded=tuple(sorted(blank, key=lambda stretch: stretch.start)),
            findings=self._gathered(),
            details={**template.details, "windows": self._table},
        )
        result = with_averages(result, beats)
        return replace(
            result,
            systolic_interval=self._interval("systolic", result.systolic),
            pulse_pressure_interval=self._interval("pulse_pressure", result.pulse_pressure),
        )

    def _blank(self, start: int, stop: int) -> None:
        self._extrapolated[start:stop] = False
        for wave in self._waves:
            wave[start:stop] = np.nan

    def _gathered(self) -> tuple[Finding, ...]:
        spans = [(row["start_s"], row["stop_s"]) for row in self._table]
        own = [(row["start_s"], row["stop_s"]) for row in self._table if row["source"] != "borrowed"]
        notes = gathered([each for each in self._findings if each.severity == "note"], own)
        if len(own) > 1:
            said = f"Estimated in {len(own)} windows. The channels and details given are those of the first."
            notes += (note("windows", said, size=len(own)),)
        return notes + gathered([each for each in self._findings if each.severity != "note"], spans)

    def _interval(self, figure: str, value: float) -> Interval | None:
        """A wrong model errs alike in every window, so their widths are averaged and do not shrink."""
        if not self._margins[figure] or np.isnan(value):
            return None
        margins, lengths = zip(*self._margins[figure], strict=True)
        low, high = value + np.average(margins, axis=0, weights=lengths)
        return float(low), float(high)
