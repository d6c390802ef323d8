"""Whittle's likelihood of one spectrum: an input through a known gain, and noise.

    power = gain * input + noise * (passed + floor)

On logarithmic axes the input's spectrum is two straight lines with a bend. The noise, the signal, both or
neither have passed a low-pass filter of any corner and order. Each is an explanation, and all are fitted at
once, by Fisher scoring.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cbp_opt.checks import Array

# The columns of the parameters. All but the slope below the bend are logarithms.
LEVEL, BEND, SLOPE, FALL, NOISE, CORNER, ORDER, FLOOR = range(8)

_BAND_RATIO, _LINEAR_BANDS = 1.15, 40
_SHARPNESS = 4.0  # of the bend
# No spectrum follows the model more closely than this share, however long the record.
_MODEL_ERROR = 0.1
# The deviance beyond which a band counts as an outlier: a line, or the gap between two.
_OUTLYING = 10.0
_SETTLED, _PATIENCE = 0.1, 20

_PRIOR_MEAN = np.array([0, 0, 0, np.log(4), 0, 0, np.log(4), -12])
_PRIOR_PRECISION = np.array([0, 0, 3.0**-2, 0.8**-2, 0, 0.6**-2, 1.5**-2, 10.0**-2])
_LOWEST = np.array([-np.inf, -np.inf, -8, -4, -np.inf, np.log(0.06), np.log(2), -60])
_HIGHEST = np.array([np.inf, np.log(0.5), 30, 4, np.inf, np.log(20), 3.5, 0])
_LARGEST_STEP = np.array([4, 0.5, 3, 0.7, 3, 0.4, 0.6, 6])


class Explanation(NamedTuple):
    """What has passed the filter, and where the fit starts. An order of 1 stays 1.

    `quiet` noise is no more than the lulls allow, and `loud` noise is at least the one that is known.
    """

    noise: bool = False
    signal: bool = False
    order: int = 1
    corner: float = 0.25  # in cycles per sample
    early_bend: bool = False
    quiet: bool = False
    loud: bool = False


def band_edges(count: int) -> NDArray[np.intp]:
    """The first of `count` frequencies in each band. Bands widen in proportion, up to a limit."""
    edges, widest = [0], max(1, count // _LINEAR_BANDS)
    while edges[-1] < count - widest // 2:
        edges.append(edges[-1] + min(widest, max(1, int(edges[-1] * (_BAND_RATIO - 1)))))
    return np.array(edges[:-1])


@dataclass(frozen=True, eq=False)
class Bands:
    """Means over bands of `counts` independent frequencies. `power` and `gain` have a row per spectrum.

    `ceiling` is the most noise that the gaps between the band's lines allow, if that is known. `lulls` is
    the most that the quiet moments allow, on average over each of `octaves`, which are weights on the bands.
    In a single `blow`, nearly all the energy comes at once. A `detrended` power lacks most of the signal.
    """

    frequencies: Array
    counts: Array
    power: Array
    gain: Array
    ceiling: Array | None = None
    lulls: Array | None = None
    octaves: Array | None = None
    blow: bool = False
    detrended: bool = False

    @property
    def weights(self) -> Array:
        """The frequencies that each band counts as."""
        weights = self.counts / (1 + self.counts * _MODEL_ERROR**2)
        if self.ceiling is None:
            return weights
        # A band with a line in it has the chance of one frequency.
        return np.where(self.power > self.ceiling, weights.clip(0, 1), weights)

    def repeated(self, times: int, scale: Array, size: Array) -> "Bands":
        """Each row so many `times`, with its powers over `scale` and its gain over `size`."""

        def each(rows: Array | None) -> Array | None:
            return None if rows is None else (rows / scale).repeat(times, axis=0)

        power = np.maximum(self.power / scale, 1e-28).repeat(times, axis=0)
        gain = np.maximum(self.gain / size, 1e-40).repeat(times, axis=0)
        return replace(self, power=power, gain=gain, ceiling=each(self.ceiling), lulls=each(self.lulls))


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A fitted model. Frequencies are in cycles per sample."""

    parameters: Array
    kind: Explanation
    doubt: float  # the standard deviation of the logarithm of the noise's power
    deviance: float

    @property
    def level(self) -> float:
        """The noise's power below its filter's corner."""
        return float(self.noise(np.full(1, 1e-9))[0])

    def input(self, frequencies: Array) -> Array:
        """A filter that the signal alone has passed is the input's own edge."""
        power = np.exp(_log_input(self.parameters[None], np.log(frequencies))[0][0])
        return power * self._passed(frequencies, self.kind.signal and not self.kind.noise)

    def recorded(self, frequencies: Array) -> Array:
        """The power gain of a filter that both have passed."""
        return self._passed(frequencies, self.kind.signal and self.kind.noise)

    def noise(self, frequencies: Array) -> Array:
        floor = self.kind.noise * np.exp(self.parameters[FLOOR])
        return np.asarray(
            np.exp(self.parameters[NOISE]) * (self._passed(frequencies, self.kind.noise) + floor)
        )

    def _passed(self, frequencies: Array, filtered: bool) -> Array:
        return np.where(
            filtered, special.expit(-_beyond(self.parameters[None], _warped(frequencies))[0]), 1.0
        )


def _warped(frequencies: Array) -> Array:
    return np.log(np.tan(np.pi * np.minimum(frequencies, 0.4999)))


def _beyond(parameters: Array, warped: Array) -> Array:
    return 2 * np.exp(parameters[:, ORDER, None]) * (warped - parameters[:, CORNER, None])


def _log_input(parameters: Array, logs: Array) -> tuple[Array, Array, Array]:
    """The logarithm of the input's power, and the distances below and above the bend."""
    distance = logs - parameters[:, BEND, None]
    above = np.logaddexp(0, _SHARPNESS * distance) / _SHARPNESS
    below = distance - above
    level, slope, fall = (parameters[:, column, None] for column in (LEVEL, SLOPE, FALL))
    return np.minimum(level + slope * below - np.exp(fall) * above, 200), below, above


def _start(kind: Explanation, frequencies: Array, power: Array, gain: Array, noise_known: bool) -> Array:
    """With the noise at the level below the corner, and the bend at the last band that is clear of it."""
    logs = np.log(power)
    near = logs[(frequencies > 0.5 * kind.corner) & (frequencies < 0.85 * kind.corner)]
    near = np.sort(near if kind.noise and len(near) else logs[-max(1, len(logs) // 4) :])
    noise = 0.0 if noise_known and not kind.loud else near[len(near) // 2]
    clear = max(4.0, 0.7 * (logs.max() - noise)) if kind.early_bend else 2.0
    last = int(np.flatnonzero(logs >= min(noise + clear, logs.max()))[-1])
    implied, distance = logs[: last + 1] - np.log(gain[: last + 1]), np.log(frequencies[: last + 1])
    level = implied[-4:].max()
    slope = (level - implied[: last // 2 + 1].max()) / (distance[-1] - distance[last // 4] + 0.5)
    corner, order = np.log([np.tan(np.pi * kind.corner), kind.order])
    if kind.signal and not kind.noise:  # an edge starts at the steepest fall
        last = int(np.argmax(logs[:-2] - logs[2:] + np.log(frequencies[2:]))) if len(logs) > 2 else 0
        level, slope = logs[last] - np.log(gain[last]), 0.0
        corner = _warped(frequencies)[last : last + 2].mean()
        return np.array([level, np.log(frequencies[last]), slope, 0.7, noise, corner, order, -1.0])
    floor = min(-1.0, logs[-1] - noise)
    return np.array([level, distance[-1], min(max(slope, -4), 1), np.log(6), noise, corner, order, floor])


class Fit:
    """Levenberg and Marquardt's method on every row at once."""

    def __init__(self, bands: Bands, kinds: list[Explanation], noise_known: bool) -> None:
        self.power, self.gain, self.weights = bands.power, bands.gain, bands.weights
        self.starts = len(set(kinds))
        rows = zip(kinds, bands.power, bands.gain, strict=True)
        self.start = np.array([_start(kind, bands.frequencies, p, g, noise_known) for kind, p, g in rows])
        self.logs, self.warped = np.log(bands.frequencies), _warped(bands.frequencies)
        coloured, recorded, orders, _, _, quiet, loud = np.transpose(kinds)
        loud = loud > 0
        self.coloured, self.recorded, edge = coloured[:, None] > 0, recorded[:, None] > 0, recorded > coloured
        self.free = np.ones((len(kinds), 8))
        self.free[:, NOISE:] = np.transpose(
            [loud | (not noise_known), coloured + recorded > 0, orders > 1, coloured]
        )
        self.precision = _PRIOR_PRECISION * self.free
        self.precision[orders == 1, CORNER] /= 4  # a gentle filter cannot pass for a signal
        self.precision[edge, CORNER:] = 0
        self.lowest, self.highest = (np.tile(bounds, (len(kinds), 1)) for bounds in (_LOWEST, _HIGHEST))
        self.lowest[:, BEND] = self.logs[0] - 1
        self.lowest[:, NOISE] = 0 if noise_known else np.log(self.power.min(axis=1)) - 12
        self.lowest[recorded > 0, CORNER], self.lowest[orders == 1, ORDER] = np.log(0.3), 0
        self.lowest[edge, CORNER], self.lowest[edge, ORDER] = self.warped[0], np.log(10)
        self.highest[edge, ORDER], self.highest[edge, SLOPE] = 5, 0.3  # one that rises to it would be noise
        self.highest[orders > 1, FLOOR] = -4  # or filtered noise would do for the signal's own edge
        if bands.lulls is not None:
            quietest = bands.lulls.min(axis=1, initial=np.inf)
            self.highest[:, NOISE] = np.where(quiet, np.log(quietest + 1e-28), np.inf)
            self.lowest[:, NOISE] = np.minimum(self.lowest[:, NOISE], self.highest[:, NOISE])
        if noise_known:  # where the input cannot be seen, it is not taken to rise
            seen = self.power > 2 + 8 / np.sqrt(bands.counts)
            self.highest[:, BEND] = np.where(seen, self.logs, self.logs[0]).max(axis=1)

    def minimised(self, iterations: int) -> tuple[Array, Array, Array]:
        parameters, metric = self.start.clip(self.lowest, self.highest), np.diag(_LARGEST_STEP**-2)
        cost, gradient, hessian = self._local(parameters)
        damping, gained = np.full(len(cost), 0.1), np.full(len(cost), np.inf)
        for _ in range(iterations):
            free = self.free * np.where(gradient > 0, parameters > self.lowest, parameters < self.highest)
            damped = hessian * free[:, None] * free[..., None] + damping[:, None, None] * metric
            step = -np.linalg.solve(damped, (gradient * free)[..., None])[..., 0]
            step /= np.abs(step / _LARGEST_STEP).max(axis=1, keepdims=True).clip(1)
            trial = (parameters + step).clip(self.lowest, self.highest)
            new = self._local(trial)
            better = new[0] < cost
            gained = np.where(better, cost - new[0], 0.5 * gained)
            for kept, fresh in zip((parameters, cost, gradient, hessian), (trial, *new), strict=True):
                kept[better] = fresh[better]
            damping = np.where(better, np.maximum(damping / 4, 1e-3), 10 * damping + 1)
            # A start is given up once it is too slow to overtake the first, to which nothing can be objected.
            behind = cost - _PATIENCE * gained > cost[:: self.starts].repeat(self.starts)
            if np.all((gained < _SETTLED) | (damping > 1e6) | behind):
                break
        return parameters, cost, hessian

    def parts(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The logarithm of the input's power, the noise's power, and the power gain of the noise's filter."""
        passed = np.where(self.coloured, special.expit(-_beyond(parameters, self.warped)), 1.0)
        return _log_input(parameters, self.logs)[0], np.exp(parameters[:, NOISE, None]) * passed, passed

    def _local(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The cost of each row, and half its gradient and expected Hessian."""
        log_input, below, above = _log_input(parameters, self.logs)
        beyond = _beyond(parameters, self.warped)
        passed = special.expit(-beyond)
        level, floor = np.exp(parameters[:, NOISE, None]), self.coloured * np.exp(parameters[:, FLOOR, None])
        signal = self.gain * np.exp(log_input) * np.where(self.recorded, passed, 1.0)
        noise = level * (np.where(self.coloured, passed, 1.0) + floor) + 1e-100
        model = signal + noise

        slope, fall = parameters[:, SLOPE, None], np.exp(parameters[:, FALL, None])
        bent = np.exp(_SHARPNESS * below)
        edge = (1 - passed) * (self.coloured * level * passed + self.recorded * signal)
        slopes = np.empty((len(parameters), 8, len(self.logs)))
        slopes[:, LEVEL], slopes[:, BEND] = signal, signal * ((fall + slope) * bent - slope)
        slopes[:, SLOPE], slopes[:, FALL] = signal * below, -signal * fall * above
        slopes[:, NOISE], slopes[:, FLOOR] = noise, level * floor
        slopes[:, CORNER], slopes[:, ORDER] = 2 * np.exp(parameters[:, ORDER, None]) * edge, -beyond * edge
        slopes /= model[:, None]

        ratio = self.power / model
        deviance = 2 * self.weights * (ratio - 1 - np.log(ratio))
        weights = self.weights / (1 + deviance / _OUTLYING)
        miss = ratio - 1
        # The secant of the deviance, where Fisher's information would overshoot or crawl.
        curvature = weights * special.exprel(np.log(ratio))
        off = parameters - _PRIOR_MEAN
        cost = _OUTLYING * np.log1p(deviance / _OUTLYING).sum(axis=1) + np.vecdot(off**2, self.precision)
        gradient = off * self.precision - (slopes @ (weights * miss)[..., None])[..., 0]
        hessian = (slopes * curvature[:, None]) @ slopes.transpose(0, 2, 1) + self.precision[
            :, None
        ] * np.eye(8)
        # A prior that is flat in the noise's deviation: where the signal hides the noise, take the most.
        cost -= self.free[:, NOISE] * parameters[:, NOISE]
        gradient[:, NOISE] -= 0.5
        return cost, gradient, hessian
