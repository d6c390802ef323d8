"""The typical beat of a recording, as Fourier coefficients on one clock."""

from dataclasses import dataclass

import numpy as np

from cbp_opt.checks import Array, ComplexArray, Mask
from cbp_opt.dsp import pulse_noise
from cbp_opt.errors import EstimationError
from cbp_opt.identification.atlas.features import HARMONICS
from cbp_opt.pulse.beats import Beats, beats_of
from cbp_opt.pulse.rhythm import IRREGULAR

# Beats this near the median length always count; of a ragged rhythm, the nearest half does.
_USUAL_LENGTH = 0.1
_MOST_ECTOPIC = 0.2  # of the beats. Each spoils three
_LEAD_S = 0.03  # before a foot
_DOUBLE = 1.75  # periods: a longer beat may hide a weak ejection
_RESTED = 4  # a beat counts by this power of the interval before it


@dataclass(frozen=True)
class MeanBeat:
    """`coefficients[signal, k]` of exp(2 pi i k t / period), and their variance from noise.

    `noise` is each signal's white-noise variance per sample. `spans` holds the first sample and the length
    of each beat that was averaged, if any were.
    """

    period: float
    coefficients: ComplexArray
    variance: Array
    noise: Array
    spans: tuple[Array, Array] | None = None

    def of(self, rows: list[int]) -> "MeanBeat":
        """That of some of the signals."""
        return MeanBeat(
            self.period, self.coefficients[rows], self.variance[rows], self.noise[rows], self.spans
        )


def of_usual_length(lengths: Array) -> Mask:
    oddness = np.abs(np.log(lengths / np.median(lengths)))
    # What follows a premature beat or a pause is no usual beat either.
    oddness[1:] = np.maximum(oddness[1:], oddness[:-1])
    return np.asarray(oddness <= max(_USUAL_LENGTH, np.median(oddness)))


def mean_beat(signals: Array, fs: float, periodic: bool, beats: Beats | None = None) -> MeanBeat:
    """Average the beats of usual length, timed on the first row of `signals`, which has these `beats`."""
    count = signals.shape[1]
    beats = beats_of(signals[0], fs, periodic) if beats is None else beats
    feet = beats.feet * fs
    if periodic and len(feet):
        feet = np.sort(feet % count)
        feet = np.concatenate([feet[-1:] - count, feet, feet[:1] + count])
    else:
        feet = feet[feet > 0]
    if len(feet) < 2:
        raise EstimationError(
            "The atlas needs at least one whole beat, from foot to foot, and none was found. Give a longer "
            "stretch of arterial pulse, or periodic=True (--periodic) if the recording is exactly one cycle."
        )
    lengths = np.diff(feet)
    usual = of_usual_length(lengths)

    samples = np.arange(count)
    cycles = np.interp(samples, feet, np.arange(len(feet)))
    # The share of a usual cycle that each sample covers, so that a foot between samples splits one.
    covered = np.interp(np.arange(count + 1) - 0.5, feet, np.append(0, np.cumsum(usual)))
    weights = np.diff(covered) / (covered[-1] - covered[0])
    means = signals @ weights
    turn, wave = np.exp(-2j * np.pi * cycles), weights.astype(complex)
    coefficients = np.empty((len(signals), HARMONICS + 1), dtype=complex)
    coefficients[:, 0] = means
    pulses = (signals - means[:, None]).astype(complex)
    for order in range(1, HARMONICS + 1):
        wave *= turn
        coefficients[:, order] = pulses @ wave

    period = float(lengths[usual].mean() / fs)
    own = usual & (feet[:-1] >= 0)
    spans = (feet[:-1][own], lengths[own]) if own.any() else None
    uneven = beats.rhythm.kind == IRREGULAR or beats.rhythm.ectopic.mean() > _MOST_ECTOPIC
    if uneven and not periodic:  # too few beats are alike to average them
        period, spans = 60 / beats.heart_rate, None
        coefficients[:, 1:] = _unstretched(signals, feet, period * fs, _LEAD_S * fs)
        coefficients[:, 0] = signals[:, round(feet[0]) : round(feet[-1])].mean(axis=1)
    noise = pulse_noise(signals, fs, periodic)
    variance = np.outer(noise, np.full(HARMONICS + 1, weights @ weights))
    aliased = np.arange(HARMONICS + 1) / period > 0.45 * fs
    coefficients[:, aliased] *= 1e-6
    variance[:, aliased] = signals.var(axis=1)[:, None]
    return MeanBeat(period, coefficients, variance, noise, spans)


def _unstretched(signals: Array, feet: Array, period: float, lead: float) -> ComplexArray:
    """The harmonics of a steady beat behind unequal ones. All times are in samples.

    Stretching them to one length would smear their systoles, which reads as an artery that amplifies little.
    So the slope at each delay is averaged over the beats that last so long. Those after a pause count most,
    since they are strong and little of the beat before is left in them.
    """
    points, lengths = max(2, round(period)), np.diff(feet)
    delays = np.linspace(0, period, points + 1) - lead
    slopes = np.diff([np.interp(feet[1:-1, None] + delays, np.arange(len(row)), row) for row in signals])
    ends = np.where(lengths < _DOUBLE * period, lengths, lengths.min())[1:, None] - lead
    weights = lengths[:-1, None] ** _RESTED * ((delays[1:] < ends) + 1e-6)
    slope = np.sum(slopes * weights, axis=1) / weights.sum(axis=0)
    beat, orders = np.cumsum(slope - slope.mean(axis=1, keepdims=True), axis=1), np.arange(1, HARMONICS + 1)
    return np.asarray(beat @ np.exp(-2j * np.pi * np.outer(delays[1:] / period, orders)) / points)
