"""A test on an observer's innovations: do the signals still agree with the model and with each other?

The statistic is each innovation's mean square over a sliding window, divided by its expected variance. With
declared noise that variance is exact and the threshold is a chi-square quantile. Otherwise it is learnt from
the first seconds, which takes in the model's own error, but it is never taken as larger than noise plus a
tenth of the signals would explain: so a sensor that is faulty from the start is found too.
"""

import numpy as np
from scipy import special

from cbp_opt.checks import Array
from cbp_opt.observers.runtime import Runtime

_WINDOW_S, _WINDOW_SAMPLES = 0.5, (32, 256)
_LEARNING_WINDOWS = 5
_FALSE_ALARM = 1e-8
_LEARNT_THRESHOLD = 9.0
_MODEL_ERROR = (0.01, 0.1)  # the least and the most, as a share of each signal's standard deviation
_MEDIAN_OF_NORMAL = 0.6745


class InnovationTest:
    def __init__(self, runtime: Runtime) -> None:
        model, taps = runtime.model, runtime.innovation_taps
        self._window = int(np.clip(round(_WINDOW_S * model.rate), *_WINDOW_SAMPLES))
        self._energies = np.sum(taps**2, axis=2)
        self._squares = np.zeros((len(taps), self._window - 1))
        self._learnt = np.zeros((sum(taps.shape[:2]), 0))
        self._variances: Array | None = None
        self.count, self.threshold = len(taps), _LEARNT_THRESHOLD
        if model.noise_declared and len(taps):
            noise_taps = np.linalg.cholesky(model.R).T @ taps[:, : len(model.R)]
            spectra = np.sum(np.abs(np.fft.fft(noise_taps, 2 * noise_taps.shape[2])) ** 2, axis=1)
            least = runtime.deviations[runtime.filter.estimates :] ** 2 if runtime.recursive else 0
            self._variances = np.maximum(spectra.mean(axis=1), least)
            # Correlated samples count as fewer independent ones.
            freedom = max(1.0, self._window * np.min(spectra.mean(axis=1) ** 2 / np.mean(spectra**2, axis=1)))
            self.threshold = float(special.chdtri(freedom, _FALSE_ALARM) / freedom)

    def update(self, innovations: Array, signals: Array) -> Array:
        """The statistic at each sample: NaN while it is learning, and where the innovations are."""
        usable = np.isfinite(innovations.sum(axis=0))
        statistic, first = np.full(len(usable), np.nan), 0
        if not innovations.size:
            return statistic
        if self._variances is None:
            taken = np.flatnonzero(usable)[: _LEARNING_WINDOWS * self._window - self._learnt.shape[1]]
            self._learnt = np.hstack([self._learnt, np.vstack([innovations[:, taken], signals[:, taken]])])
            if self._learnt.shape[1] == _LEARNING_WINDOWS * self._window:
                self._variances, first = self._expected(), int(taken[-1])
        squares = np.hstack([self._squares, np.where(usable, innovations, 0) ** 2])
        self._squares = squares[:, len(usable) :].copy()
        if self._variances is not None:
            sums = np.array([np.convolve(row, np.ones(self._window), "valid") for row in squares])
            ratios = np.max(sums / self._variances[:, None], axis=0) / self._window
            statistic[first:] = np.where(usable, ratios, np.nan)[first:]
        return statistic

    def _expected(self) -> Array:
        innovations, signals = np.split(self._learnt, [len(self._energies)])
        noise = (np.median(np.abs(np.diff(innovations)), axis=1) / _MEDIAN_OF_NORMAL) ** 2
        sizes = self._energies @ (signals.var(axis=1) + 1e-12 * np.mean(signals**2, axis=1))
        least, most = (share**2 * sizes for share in _MODEL_ERROR)
        return np.clip(np.mean(innovations**2, axis=1), least, most + noise) + 1e-150
