"""Whether a window is so like an earlier one that identifying it again would find the same."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.pulse.beats import Beats
from cbp_opt.pulse.rhythm import UNKNOWN
from cbp_opt.pulse.uncertainty import average_beat
from cbp_opt.recording import Recording

_POINTS = 32
# Shares by which a beat may change. Kept channels then give a wave within about 0.3 mmHg of new ones.
_SHAPE, _SIZE, _PERIOD, _LEVEL, _NOISE = 0.05, 0.15, 0.04, 0.08, 0.2
_RELATIVE_SIZE, _FALL_MMHG = 0.03, 0.5  # between signals, where a change may be a sensor's
_LONGEST_S = 900.0


@dataclass(frozen=True, eq=False)
class Typical:
    """The mean beat of each signal, timed on the first; its length; and the signals' roughness."""

    time: float
    beats: Array
    period: float
    roughness: Array

    @classmethod
    def of(cls, window: Recording, beats: Mapping[str, Beats]) -> "Typical | None":
        """None if there are too few beats."""
        first = beats.get(window.names[0])
        if first is None or first.rhythm.kind == UNKNOWN:
            return None
        rows = [average_beat(signal, first, _POINTS, False)[0] for signal in window.signals.values()]
        roughness = np.diff(window.to_array(), 2).std(axis=1)
        return cls(window.start_time, np.array(rows), 60 / first.heart_rate, roughness)

    def serves(self, later: "Typical") -> bool:
        levels, sizes = self.beats.mean(axis=1), self.beats.std(axis=1)
        moved, grown = later.beats.mean(axis=1) - levels, later.beats.std(axis=1) / sizes
        return bool(
            abs(later.time - self.time) <= _LONGEST_S
            and abs(later.period / self.period - 1) <= _PERIOD
            and np.all((later.beats / grown[:, None] - self.beats).std(axis=1) <= _SHAPE * sizes)
            and np.all(np.abs(later.roughness - self.roughness) <= _NOISE * self.roughness)
            and np.all((np.abs(moved) <= _LEVEL * np.abs(levels)) & (np.abs(grown - 1) <= _SIZE))
            and np.ptp(moved) <= _FALL_MMHG
            and np.ptp(grown) <= _RELATIVE_SIZE
        )
