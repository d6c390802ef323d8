"""The artery wall and the tissue under a cuff, which shape the pulse that the cuff records.

Below diastolic pressure a cuff is linear to a few parts in a thousand. Its gain apart, it has the response

    (s + creep) / (s + relaxation)  *  1 / (1 + lag s)  *  H(s):

a standard linear solid and a Voigt wall (Ghasemi, Eq. 3-18 and 3-19), and perhaps a recorder's high-pass
filter H. Each of many walls is weighed by how well the pulse that it leaves fits the prior and the reading.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike
from scipy import special

from cbp_opt import sites
from cbp_opt.channels.sensor import Sensor, restored
from cbp_opt.checks import Array, ComplexArray
from cbp_opt.cuff_readings import Readings
from cbp_opt.recording import Recording
from cbp_opt.sensors.faults.weighing import CUFF_GAIN_ERROR
from cbp_opt.sensors.scale import DRAWS

if TYPE_CHECKING:
    from cbp_opt.identification.atlas.mean_beat import MeanBeat
    from cbp_opt.identification.atlas.prior import AtlasPrior

_TRIED = 1024
# Each is a median and the deviation of its logarithm. The medians are those of Ghasemi's arm (Table 5-2) and
# thigh (Table 3-2); the deviations are our judgement.
_CREEP_PER_S, _CREEP_OVER_RELAXATION, _LAG_S = (7.4, 0.8), (5.9, 0.35), (0.01, 0.9)
_HIGH_PASS_HZ = (0.5, 0.7)
_RESTORED = 4.0  # the most by which undoing a high-pass filter raises slow waves
_USUAL_WALL = 0.8  # the share of arms whose wall creeps, and of legs whose wall does not
_LEGS = ("femoral", "ankle")
_SLOW = 0.4  # of the heart rate
_SLOW_WAVES = (0.2, 0.3)  # their usual RMS over the pulse's, and the deviation of its logarithm above that
_FORM_FACTOR_ERROR = 0.01


@dataclass(frozen=True)
class Wall:
    """The likeliest wall, and by draw and harmonic the inverse of what others would leave once it is undone.

    `evidence` is the log of how much likelier the pulse is through some wall than through none.
    """

    sensor: Sensor
    draws: ComplexArray
    evidence: float


def weigh_walls(
    prior: "AtlasPrior",
    names: Sequence[str],
    beat: "MeanBeat",
    high_passed: Mapping[str, float],
    cuffs: Collection[str],
    sample: Recording,
    readings: Readings,
) -> dict[str, Wall]:
    """The wall of each signal in `high_passed`, which gives the chance of such a filter.

    One that is none of the `cuffs` has that filter alone.
    """
    frequencies, places = (
        np.arange(beat.coefficients.shape[1]) / beat.period,
        tuple(map(sites.site_of, names)),
    )
    density = prior.pulses(tuple(map(str, places)), beat, np.full(len(names), CUFF_GAIN_ERROR))
    tried, slow, corrected, walls = {}, {}, beat.coefficients.copy(), {}
    for name, chance in high_passed.items():
        row = names.index(name)
        numerators, denominators, exact = _candidates(name in cuffs, places[row] in _LEGS, chance)
        powers = polynomial.polyvander(2j * np.pi * frequencies, numerators.shape[1] - 1).T
        inverses = restored((denominators @ powers) / (numerators @ powers), frequencies)
        # A pulse keeps its size, which a reading will set.
        sizes = np.linalg.norm(inverses[:, 1:] * corrected[row, 1:], axis=1, keepdims=True)
        inverses *= np.linalg.norm(corrected[row, 1:]) / sizes
        tried[name] = row, numerators, denominators, inverses
        slow[name] = _slow_fit(sample[name], sample.fs, beat.period, exact, denominators)
        corrected[row] *= np.exp(np.log(inverses).mean(axis=0))
    for name in [*tried, *list(tried)[:-1]]:  # each wall is weighed given the others
        row, numerators, denominators, inverses = tried[name]
        beats = np.repeat(corrected[None], _TRIED + 1, axis=0)
        beats[:, row] = beat.coefficients[row] * np.vstack([inverses, np.ones(len(frequencies))])
        fits = density.fit(beats)[0] + _form_factor_fit(beats[:, row], readings, name) + slow[name]
        weights, logs = special.softmax(fits[:-1]), np.log(inverses)
        best = int(
            np.argmin(np.abs((logs - weights @ logs) * beat.coefficients[row])[:, 1:] ** 2 @ frequencies[1:])
        )
        picks = np.searchsorted(np.cumsum(weights), (np.arange(DRAWS) + 0.5) / DRAWS)
        draws = inverses[np.random.default_rng(row).permutation(picks)] / inverses[best]
        parts = (tuple(polynomial.polytrim(each[best]).tolist()) for each in (numerators, denominators))
        kind = sites.CUFF if name in cuffs else None
        sensor = Sensor(name, kind=kind, numerator=next(parts), denominator=next(parts))
        walls[name] = Wall(sensor, draws, float(special.logsumexp(fits[:-1]) - np.log(_TRIED) - fits[-1]))
        corrected[row] = beats[best, row]
    return walls


def _slow_fit(samples: Array, fs: float, period: float, numerators: Array, denominators: Array) -> Array:
    """The log density of the slow waves behind each wall, and behind none.

    A high-pass filter leaves few. To undo one that is not there would blow up breathing and Mayer waves.
    """
    hertz = np.fft.rfftfreq(len(samples), 1 / fs)[1:]
    power = np.abs(np.fft.rfft((samples - samples.mean()) * np.hanning(len(samples)))[1:]) ** 2
    slow = hertz * period < _SLOW
    powers = polynomial.polyvander(2j * np.pi * np.append(hertz[slow], 1 / period), numerators.shape[1] - 1).T
    gains = np.vstack([np.abs((denominators @ powers) / (numerators @ powers)), np.ones(powers.shape[1])])
    shares = np.sqrt((gains[:, :-1] / gains[:, -1:]) ** 2 @ power[slow] / power[~slow].sum())
    return np.asarray(-0.5 * (np.log(np.maximum(shares / _SLOW_WAVES[0], 1)) / _SLOW_WAVES[1]) ** 2)


def _form_factor_fit(beats: ComplexArray, readings: Readings, name: str) -> Array:
    """The log density of the mean that was read at the signal's site, given its other two values."""
    cuff = readings.of_signal(name)
    if cuff is None or np.isnan(cuff.systolic + cuff.mean):
        return np.zeros(len(beats))
    waves, pulse = np.fft.irfft(np.pad(beats[:, 1:], ((0, 0), (1, 0))), 64), cuff.systolic - cuff.diastolic
    gaps = -waves.min(axis=1) / np.ptp(waves, axis=1) - (cuff.mean - cuff.diastolic) / pulse
    return -2.5 * np.log1p((gaps / np.hypot(1.25 * readings.sd / pulse, _FORM_FACTOR_ERROR)) ** 2 / 4)


@cache
def _candidates(cuff: bool, leg: bool, high_passed: float) -> tuple[Array, Array, Array]:
    """Equally likely walls, as the coefficients of their numerators and denominators.

    A high-pass filter is undone only in part, since drift would rule. So the exact numerators follow.
    """
    rng, rows = np.random.default_rng(0), np.zeros((3, _TRIED, 5))
    medians, spreads = np.transpose([_CREEP_PER_S, _CREEP_OVER_RELAXATION, _LAG_S, _HIGH_PASS_HZ])
    values, chances = medians * np.exp(spreads * rng.standard_normal((_TRIED, 4))), rng.random((_TRIED, 2))
    for row, ((creep, ratio, lag, hertz), (usual, filtered)) in enumerate(zip(values, chances, strict=True)):
        top: ArrayLike
        bottom: ArrayLike
        top, bottom = ([creep, 1], [creep / ratio, 1]) if (usual < _USUAL_WALL) != leg else ([1], [1, lag])
        top, bottom = (top, bottom) if cuff else ([1], [1])
        w, root = 2 * np.pi * hertz, np.sqrt(_RESTORED)
        first = [w / _RESTORED, 1], [w, 1], [0, 1]
        second = [(w / root) ** 2, np.sqrt(2) * w / root, 1], [w**2, np.sqrt(2) * w, 1], [0, 0, 1]
        recorder = first if filtered < high_passed / 2 else second if filtered < high_passed else ([1],) * 3
        for out, wall, own in zip(rows[:, row], (top, bottom, top), recorder, strict=True):
            out[: np.size(wall) + len(own) - 1] = np.convolve(wall, own)
    return rows[0], rows[1], rows[2]
