"""Whether the beats are regular, interrupted by ectopic ones, or irregular throughout.

Ectopy keeps a basic cycle: each interval is on time, or short and followed by a pause, or twice the cycle
where the premature contraction did not open the valve. Breathing swings the cycle smoothly. What neither
explains is irregular, as in atrial fibrillation. Only an ECG can name the arrhythmia.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbp_opt.checks import Array, Mask
from cbp_opt.pulse.runs import local_median, middle, runs

REGULAR, ECTOPIC, IRREGULAR, UNKNOWN = "regular", "ectopic", "irregular", "unknown"


@dataclass(frozen=True)
class _Rhythm:
    """Shares of the basic cycle."""

    fewest_beats: int = 8
    segment_beats: int = 32
    abrupt: float = 0.12  # without such a change from one interval to the next, a segment is regular
    earliest: float = 0.55
    on_time: float = 0.08
    premature: float = 0.84
    pause: float = 1.2  # of the interval before the premature beat
    skipped: float = 0.17
    most_skipped_beats: int = 7
    beside_skipped: float = 1.5
    explained_share: float = 0.8
    roughness: float = 0.07  # the median change from one interval to the next
    unforetold: float = 0.085  # breathing swings the rate smoothly
    irregular_share: float = 0.25  # of the beats


RHYTHM = _Rhythm()


@dataclass(frozen=True, eq=False)
class Rhythm:
    """The rhythm of some beats, with one entry per beat in each mask.

    Attributes:
        kind: "regular", "ectopic", "irregular" (if a quarter of the beats are), or "unknown" for fewer
            than eight whole beats.
        ectopic: The beats that came early and were followed by a pause.
        skipped: The beats that last two cycles, as when a premature contraction gives no pulse.
        irregular: The beats in stretches without a basic cycle. None of these is ectopic or skipped.
    """

    kind: str
    ectopic: Mask
    skipped: Mask
    irregular: Mask

    @property
    def labels(self) -> np.ndarray:
        """For each beat, "irregular", "ectopic", "skipped" or "regular"; "unknown" if there are too few."""
        usual = UNKNOWN if self.kind == UNKNOWN else REGULAR
        return np.select([self.irregular, self.ectopic, self.skipped], [IRREGULAR, ECTOPIC, "skipped"], usual)


def rhythm_details(rhythm: Rhythm, times: Array) -> dict[str, Any]:
    """`rhythm` as plain values, for beats that start at these `times` in seconds."""
    return {
        "kind": rhythm.kind,
        "beats": len(times),
        "ectopic_s": times[rhythm.ectopic].tolist(),
        "skipped_s": times[rhythm.skipped].tolist(),
        "irregular_s": [[float(times[a]), float(times[b - 1])] for a, b in runs(rhythm.irregular)],
    }


def rhythm_notes(details: Mapping[str, Any]) -> list[str]:
    """What there is to say about a rhythm with these `rhythm_details`; nothing, if it is regular."""
    notes = []
    if spells := details.get("irregular_s"):
        more = f", and in {len(spells) - 1} more spell{'s' * (len(spells) > 2)}" if spells[1:] else ""
        notes.append(
            f"The rhythm is irregular from {spells[0][0]:.0f} to {spells[0][1]:.0f} s{more}, as in atrial "
            "fibrillation. The pressures are averages over beats that differ."
        )
    early, skipped = (len(details.get(name, ())) for name in ("ectopic_s", "skipped_s"))
    if early or skipped:
        clauses = [f"{early} {'comes' if early == 1 else 'come'} early"] if early else []
        if skipped:
            clauses.append(f"{skipped} last{'s' * (skipped == 1)} two cycles, which the heart rate counts")
        notes.append(f"The rhythm is ectopic: of {details['beats']} beats, {' and '.join(clauses)}.")
    return notes


def classify_rhythm(durations: Array) -> Rhythm:
    """The rhythm of beats with these `durations`, in any unit; NaN where the next beat is unknown."""
    ectopic, skipped, irregular = np.zeros((3, len(durations)), dtype=bool)
    whole = np.flatnonzero(np.isfinite(durations))
    if len(whole) < RHYTHM.fewest_beats:
        return Rhythm(UNKNOWN, ectopic, skipped, irregular)
    abrupt = np.abs(np.diff(np.log(durations[whole]))) > RHYTHM.abrupt
    parts = max(1, round(len(whole) / RHYTHM.segment_beats))
    edges = np.arange(parts + 1) * len(whole) // parts
    for part in np.flatnonzero(np.logical_or.reduceat(abrupt, edges[:-1])):
        # The intervals beside the segment show a pause that falls in the next.
        first, stop = edges[part], edges[part + 1]
        seen = whole[max(0, first - 2) : stop + 2]
        own, lengths = whole[first:stop], durations[seen]
        inner = slice(min(2, first), min(2, first) + stop - first)
        cycle, explained = _basic_cycle(lengths)
        if explained < RHYTHM.explained_share and _is_erratic(lengths):
            irregular[own] = True
            continue
        cycles = lengths / (cycle if explained >= RHYTHM.explained_share else local_median(lengths, 7))
        early = _early(cycles)
        early[:-1] |= early[1:] & (cycles[:-1] < RHYTHM.premature)  # a couplet
        early[1:] &= early[:-1] | (lengths[1:] < RHYTHM.premature * lengths[:-1])
        ectopic[np.minimum(own[early[inner]] + 1, len(durations) - 1)] = True
        skipped[own] = _skipped(cycles)[inner]
    kind = ECTOPIC if ectopic.any() or skipped.any() else REGULAR
    if irregular.sum() >= RHYTHM.irregular_share * len(whole):
        kind = IRREGULAR
    return Rhythm(kind, ectopic & ~irregular, skipped, irregular)


def _early(cycles: Array) -> Mask:
    """The intervals, in basic cycles along the last axis, that are short and followed by a pause."""
    early = np.zeros(cycles.shape, dtype=bool)
    short, following = cycles[..., :-1], cycles[..., 1:]
    paused = (following > RHYTHM.pause * short) & (following > 1 - RHYTHM.on_time)
    early[..., :-1] = (short < RHYTHM.premature) & paused
    return early


def _skipped(cycles: Array) -> Mask:
    """The intervals of two cycles that come a few at a time amid single ones, unlike a rate that halves."""
    double = np.abs(cycles - 2) < RHYTHM.skipped
    for first, stop in runs(double):
        beside = cycles[[side for side in (first - 1, stop) if 0 <= side < len(cycles)]]
        double[first:stop] = stop - first <= RHYTHM.most_skipped_beats and np.all(
            beside < RHYTHM.beside_skipped
        )
    return double


def _basic_cycle(lengths: Array) -> tuple[float, float]:
    """The cycle that explains the most intervals, and their share."""
    candidates = np.concatenate([lengths, (lengths[1:] + lengths[:-1]) / 2])
    cycles = lengths / candidates[:, None]
    on_time, early = np.abs(cycles - 1) < RHYTHM.on_time, _early(cycles)
    # A ventricular beat's pause makes up for it. An atrial one resets the cycle, at a fixed coupling.
    made_up = early & (np.abs(cycles + np.roll(cycles, -1, axis=1) - 2) < 1.5 * RHYTHM.on_time)
    coupling = np.sum(cycles * early, axis=1, keepdims=True) / np.maximum(early.sum(axis=1, keepdims=True), 1)
    coupled = early & (np.abs(cycles - coupling) < RHYTHM.on_time / 2) & (cycles > RHYTHM.earliest)
    paired = made_up | np.roll(made_up, 1, axis=1) | coupled
    # Bigeminy's pause may be twice its coupling, so a double cycle counts only if others confirm the single.
    confirmed = np.sum(on_time[:, 1:] & on_time[:, :-1] | made_up[:, 1:], axis=1, keepdims=True) > 1
    explained = on_time | paired | (confirmed & (np.abs(cycles - 2) < RHYTHM.skipped))
    # Of two cycles that explain as much, prefer the one that more intervals keep to. Bigeminy has none.
    best = np.argmax(explained.sum(axis=1) + 0.2 * on_time.sum(axis=1) + 0.25 * made_up.sum(axis=1))
    return float(candidates[best]), float(explained[best].mean())


def _is_erratic(lengths: Array) -> bool:
    """Whether the intervals change much from beat to beat, and the two before do not foretell each."""
    logs = np.log(lengths) - np.log(lengths).mean()
    if middle(np.abs(np.diff(logs))) < RHYTHM.roughness:
        return False
    before = np.column_stack([logs[1:-1], logs[:-2]])
    errors = logs[2:] - before @ np.linalg.lstsq(before, logs[2:])[0]
    return bool(errors.std() > RHYTHM.unforetold)
