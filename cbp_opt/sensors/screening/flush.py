"""The fast-flush test: a fluid-filled line's natural frequency and damping, from the release of a flush.

The line is a second-order low-pass filter,

    H(s) = w^2 / (s^2 + 2 zeta w s + w^2),    w = 2 pi natural_hz.

Once the flush valve has shut, the signal is the pulse as the line always shows it, plus the line's free
response A exp(p1 t) + B exp(p2 t), with the poles p = w (-zeta +- sqrt(zeta^2 - 1)). The pulse is copied
from a later beat. If the line rings, A and B are fitted freely, so that neither the closing of the valve nor
a plateau that the monitor clipped matters. If not, they follow from a fall that starts at rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # its optimize module is slow to import, and loads on first use
from numpy.lib.stride_tricks import sliding_window_view

from cbp_opt.checks import Array
from cbp_opt.pulse.runs import middle, odd, running, runs
from cbp_opt.sensors.screening.judging import MARGINS_S

_FEWEST_SAMPLES = 14
_SEARCH_HZ = 250.0  # enough to choose the beat under a flush


@dataclass(frozen=True)
class _Flush:
    """Shares of the step from the plateau down to the pulse."""

    plateau_s: float = 0.1
    plateau_pulses: float = 0.3  # above the systolic pressure
    edge_s: float = 0.5
    lead_s: float = 0.08
    first_fall: float = 0.05
    valve_shut_fall: float = 0.5
    undershoot: float = 0.1
    fitted_s: float = 0.7
    ringing_s: float = 0.5
    matches: int = 4
    shortest_pulse_s: float = 1.5
    lags_s: tuple[float, float] = (0.9, 5.0)
    natural_hz: tuple[float, float] = (2.0, 60.0)
    highest_share: float = 0.4  # of the sampling rate
    damping: tuple[float, float] = (0.03, 3.0)
    beat_size: float = 0.05
    beat_shift_s: float = 0.005
    usual_misfit: float = 0.0025
    misfit: float = 0.03
    uncertainty: float = 0.15  # relative, of either parameter
    slope_s: float = 0.03
    faster_onset: float = 1.4
    faster_pulse: float = 1.25
    clipped_step: float = 3.0  # the true step over the one that a monitor shows


FLUSH = _Flush()


@dataclass(frozen=True)
class LineResponse:
    """What a fast flush shows of a catheter and its tubing, as a second-order low-pass filter.

    Attributes:
        signal: The name of the signal.
        time_s: Seconds from the first sample to the release of the flush.
        natural_hz: The undamped natural frequency, in Hz.
        damping: The damping ratio: the line rings below about 0.5, and is sluggish above 1.
    """

    signal: str
    time_s: float
    natural_hz: float
    damping: float


class _Fit(NamedTuple):
    misfit: float
    natural_hz: float
    damping: float

    @property
    def steepest(self) -> float:
        """About the greatest slope of its step response, per second."""
        return 2 * np.pi * self.natural_hz / (1 + 1.75 * self.damping)


def line_response(name: str, samples: Array, fs: float, start: int, stop: int) -> LineResponse | None:
    """The response at the last release in the flush from `start` to `stop`, if it is clear enough."""
    after = samples[stop : stop + round(FLUSH.lags_s[1] * fs)]
    if not (present := np.isfinite(after)).all():
        after = after[: present.argmin()]
    if len(after) < FLUSH.shortest_pulse_s * fs:
        return None
    first = max(0, start - round(MARGINS_S[1] * fs))
    fit = _at_release(samples[first : stop + len(after)], stop - first, fs)
    return fit and LineResponse(name, (first + fit[0]) / fs, *fit[1:])


def _at_release(samples: Array, stop: int, fs: float) -> tuple[int, float, float] | None:
    """The sample of the release, the natural frequency and the damping. The pulse is back by `stop`."""
    pulse = samples[stop:]
    raised = runs(samples[:stop] > pulse.max() + FLUSH.plateau_pulses * np.ptp(pulse), FLUSH.plateau_s * fs)
    if not raised:
        return None
    start, end = raised[-1]
    plateau = middle(samples[max(start, end - round(2 * FLUSH.edge_s * fs)) : end])
    step = plateau - pulse.mean()
    release = start + int(np.flatnonzero(samples[start:end] > plateau - FLUSH.first_fall * step)[-1]) + 1
    lead, count = round(FLUSH.lead_s * fs), round(FLUSH.fitted_s * fs)
    tail = samples[max(0, release - lead) :]
    if release < lead or not np.isfinite(tail).all():
        return None
    seen = tail[:count]
    shut = int(np.argmax(seen < plateau - FLUSH.valve_shut_fall * step))
    if not (beats := _later_beats(tail, fs, shut, count)):
        return None
    # A valve let go slowly looks like a slow line, but such a line passes nothing quicker either.
    reach, lag = round(FLUSH.edge_s * fs), max(1, round(FLUSH.slope_s * fs))
    onset = samples[max(0, start - reach) : start + reach]
    # A release during systole has less far to fall.
    fall = np.max(seen[:-lag] - seen[lag:]) / min(step, plateau - beats[0][lead : lead + 2 * lag].mean())
    if np.nanmax(onset[lag:] - onset[:-lag]) / step > FLUSH.faster_onset * fall:
        return None
    fits = []
    if all(np.min(seen - beat) < -FLUSH.undershoot * step for beat in beats):
        seen = seen[: round(FLUSH.ringing_s * fs)]
        fits = [_ringing(seen[shut:], beat[shut : len(seen)], fs, step) for beat in beats]
    elif np.max(pulse[lag:] - pulse[:-lag]) / np.ptp(pulse) < FLUSH.faster_pulse * fall:
        fits = [_sluggish(seen, beat, fs, plateau) for beat in beats]
    # An odd beat can pass for a slow line's response, but no such line could have fallen so fast.
    steepest = fs * np.max(-np.diff(seen)) / (step * FLUSH.clipped_step)
    best = min((fit for fit in fits if fit and steepest < fit.steepest), default=None)
    return None if best is None else (release, best.natural_hz, best.damping)


def _ringing(seen: Array, beat: Array, fs: float, step: float) -> _Fit | None:
    if len(seen) < _FEWEST_SAMPLES:
        return None
    time = np.arange(len(seen)) / fs
    # The copied beat may differ in level, trend, size and timing. It rings as the line does, so it would
    # take the place of the free response unless two further rows kept its size and timing close.
    differences = np.column_stack([np.ones(len(seen)), time, beat - beat.mean(), np.gradient(beat)])
    priors = np.zeros((2, 4))
    priors[:, 2:] = np.diag(FLUSH.usual_misfit * step / np.array([FLUSH.beat_size, FLUSH.beat_shift_s * fs]))
    nuisance = np.linalg.qr(np.vstack([differences, priors]))[0]
    target = np.append(seen - beat, [0, 0])
    target -= nuisance @ (nuisance.T @ target)

    def residuals(logs: Array) -> Array:
        modes = _free_responses(np.exp(logs[..., 0]), np.exp(logs[..., 1]), time)
        modes = np.concatenate([modes, 0 * modes[..., :2, :]], axis=-2)
        basis = np.linalg.qr(modes - nuisance @ (nuisance.T @ modes))[0]
        return np.asarray(target - np.einsum("...ij,...j->...i", basis, target @ basis))

    grid = _grid(fs)[::3]
    return _refined(residuals, grid[np.sum(residuals(grid) ** 2, axis=1).argmin()], fs, step)


def _sluggish(seen: Array, beat: Array, fs: float, plateau: float) -> _Fit | None:
    time, step = np.arange(len(seen)) / fs, plateau - beat.mean()
    slope = np.gradient(beat, time)

    def residuals(values: Array) -> Array:
        (hertz, damping), (released, offset, gain, shift) = np.exp(values[:2]), values[2:]
        pulse = beat + offset + gain * (beat - beat.mean()) + shift * slope
        even, odd = _free_responses(hertz, damping, (time - released).clip(0)).T / 2
        height, speed = plateau - np.interp(released, time, pulse), -np.interp(released, time, slope)
        free = height * (even + damping * odd) + speed * odd / (2 * np.pi * hertz)
        return np.asarray(np.where(time > released, pulse + free, plateau) - seen)

    fallen = np.count_nonzero(seen > plateau - FLUSH.valve_shut_fall * step) / fs - FLUSH.lead_s
    if np.count_nonzero((seen < plateau - 0.1 * step) & (seen - beat > 0.1 * step)) < 2:
        return None  # the line is too quick for this rate
    lowest, highest = _natural_range(fs)
    guess = np.clip(0.2 / max(fallen, 1 / fs), 1.1 * lowest, 0.9 * highest)
    return _refined(residuals, np.array([np.log(guess), 0, FLUSH.lead_s - 0.25 / fs, 0, 0, 0]), fs, step)


def _natural_range(fs: float) -> tuple[float, float]:
    return FLUSH.natural_hz[0], min(FLUSH.natural_hz[1], FLUSH.highest_share * fs)


def _refined(residuals: Callable[[Array], Array], start: Array, fs: float, step: float) -> _Fit | None:
    """The natural frequency and damping, whose logarithms lead `start`, if the fit is close and sure."""
    bounds = np.repeat([[-np.inf], [np.inf]], len(start), axis=1)
    bounds[:, :2] = np.log([_natural_range(fs), FLUSH.damping]).T
    found = scipy.optimize.least_squares(residuals, start, bounds=bounds, x_scale="jac", max_nfev=60)
    misfit = np.sqrt(np.mean(found.fun**2))
    spread = misfit * np.sqrt(np.linalg.pinv(found.jac.T @ found.jac).diagonal()[:2].max())
    at_bound = np.abs(found.x - bounds).min() < 0.01
    if at_bound or misfit > FLUSH.misfit * step or spread > FLUSH.uncertainty:
        return None
    return _Fit(float(misfit), *np.exp(found.x[:2]).tolist())


def _free_responses(hertz: Array, damping: Array, time: Array) -> Array:
    """(..., time, 2): a basis that passes smoothly through critical damping."""
    omega, damping = 2 * np.pi * hertz[..., None], damping[..., None]
    root = omega * np.sqrt(damping**2 - 1 + 1e-12j)
    slow, fast = (np.exp((sign * root - damping * omega) * time) for sign in (1, -1))
    return np.stack([(slow + fast).real, ((slow - fast) * omega / root).real], axis=-1)


def _later_beats(tail: Array, fs: float, shut: int, count: int) -> list[Array]:
    """What the first `count` samples may be without the flush.

    These are the later stretches that differ least from them after sample `shut`, but for a free response.
    """
    later = tail[round(FLUSH.lags_s[0] * fs) : round(FLUSH.lags_s[1] * fs) + count]
    if count - shut < _FEWEST_SAMPLES or len(later) < count:
        return []
    step, grid = max(1, int(fs / _SEARCH_HZ)), _grid(fs)
    stretches = sliding_window_view(later, count)[::step]
    differences = tail[shut:count:step] - stretches[:, shut::step]
    differences -= differences.mean(axis=1, keepdims=True)
    modes = _free_responses(np.exp(grid[:, 0]), np.exp(grid[:, 1]), np.arange(0, count - shut, step) / fs)
    bases = np.linalg.qr(modes - modes.mean(axis=-2, keepdims=True))[0]
    explained = sum((differences @ bases[..., mode].T) ** 2 for mode in range(2))
    left = np.sum(differences**2, axis=1) - np.max(explained, axis=1)
    minima = np.flatnonzero(left == running(np.minimum, left, odd(count / step / 2)))
    return [stretches[lag] for lag in minima[np.argsort(left[minima])[: FLUSH.matches]]]


def _grid(fs: float) -> Array:
    """Rows of the logarithms of a natural frequency and a damping, within their ranges."""
    hertz = np.log(np.geomspace(*_natural_range(fs), 90))[1:-1]
    damping = np.log(np.geomspace(*FLUSH.damping, 14))[1:-1]
    return np.stack(np.meshgrid(hertz, damping), axis=-1).reshape(-1, 2)
