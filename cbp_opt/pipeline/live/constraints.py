"""Constraints on a live estimate: the offline problem about an estimate, on a moving horizon."""

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.deconvolution.constrained import Constrained
from cbp_opt.deconvolution.knowledge import about_estimate, box_limits, contradictions
from cbp_opt.errors import CbpError, InputError
from cbp_opt.findings import caution
from cbp_opt.pipeline.live.model import Model
from cbp_opt.problems import ChannelUncertainty, MovingHorizon
from cbp_opt.pulse.modes import BeatModes
from cbp_opt.pulse.runs import Indices
from cbp_opt.result import Estimate
from cbp_opt.sensors.screening.history import Log

_MODES = 8
_LOOKED_AT_S, _HELD_S = 1.0, 5.0
_LAGS_S, _RIDGE = np.linspace(0, 0.4, 26), 1e-3


class Constraints:
    """Conditions the filter's output on what is `known`, one step at a time and with no further delay.

    The channel of that problem is the identity, so its arrival cost outlives every hand-over.
    """

    def __init__(self, known: Constrained, example: Estimate, horizon: float, step: int, log: Log) -> None:
        parts, self._solver = known.parts, known.solver
        for part in parts:
            if part._per_sample():
                raise InputError(
                    f"A {type(part).__name__} with one value per sample does not fit a stream, which has no "
                    "end. Give it plain numbers."
                )
        self._parts, self._fs, self._horizon, self._step, self._log = parts, example.fs, horizon, step, log
        self._low, self._high = box_limits(parts)
        # A trial finds constraints that conflict, and loads the solver.
        self._stream_on(example).push({"estimate": example.pressure[:step]}, modes=np.zeros((step, _MODES)))
        self._stream: MovingHorizon | None = None
        self._model: Model | None = None
        self._lags = np.unique(np.round(_LAGS_S * self._fs).astype(np.intp))
        self._filters, self._recent = np.zeros((1 + len(self._lags), _MODES)), np.zeros(0)
        self._looked = self._contradicted = 0

    def _stream_on(self, central: Estimate) -> MovingHorizon:
        modes = ChannelUncertainty(np.zeros((len(central.pressure), _MODES)))
        problem = about_estimate(central, [*self._parts, modes])
        self._labelled = {label: part for label, part in problem.parts.items() if part is not modes}
        return problem.stream(
            horizon=self._horizon, lag=0.0, step=self._step / self._fs, solver=self._solver or "auto"
        )

    def interrupt(self) -> None:
        """The wave has a gap here."""
        self._stream = None

    def imposed(self, rows: Array, model: Model, start: int, *, last: bool) -> Array:
        """The wave and its band's edges, from sample `start`, moved to meet the constraints."""
        pressure = rows[0]
        if model is not self._model:
            self._model, self._filters = model, _mode_filters(model, self._lags, self._filters)
        reach = self._lags[-1]
        before = np.full(reach, pressure[0]) if self._stream is None else self._recent[-reach:]
        self._recent = np.append(before, pressure)
        modes = _features(self._recent - model.statistics.level, self._lags) @ self._filters
        try:
            self._stream = self._stream or self._stream_on(model.central)
            wave = self._stream.push({"estimate": pressure}, modes=modes)
            wave = np.append(wave, self._stream.finish()) if last else wave
        except CbpError as error:
            self._log.hold(
                "solver", [caution("solver", f"The constraints could not be imposed. {error}")], start
            )
            self.interrupt()
            return np.full_like(rows, np.nan)
        self._log.hold("solver", [], start)
        if start - self._looked >= _LOOKED_AT_S * self._fs:
            self._report(self._stream, start)
        return np.asarray((rows - pressure + wave).clip(self._low, self._high))

    def _report(self, stream: MovingHorizon, now: int) -> None:
        self._looked = now
        found = contradictions(self._labelled, stream.contradictions())
        if found or now - self._contradicted > _HELD_S * self._fs:
            self._contradicted = now
            self._log.hold("constraints", found, now)


def _mode_filters(model: Model, lags: Indices, before: Array) -> Array:
    """Weights on 1 and on the pulse `lags` samples ago that give the largest modes of the beat's error.

    Offline, a mode follows the phase of the beat, which live is known only afterwards. But a wrong channel is
    a filter on the wave, so each mode can be had from the wave itself. The modes are turned to match those
    `before`, whose coefficients they share while both are within the horizon.
    """
    wave, errors = model.central.pressure, model.found.uncertainty
    if errors is None:
        return np.zeros_like(before)
    modes = BeatModes.of(errors).along(wave, model.central.fs, False)[lags[-1] :, ::-1][:, :_MODES]
    modes = np.pad(modes, ((0, 0), (0, _MODES - modes.shape[1])))
    features = _features(wave - model.statistics.level, lags)
    ridge = _RIDGE * len(features) * np.append(0, np.full(len(lags), wave.var()))
    weights = np.linalg.solve(features.T @ features + np.diag(ridge), features.T @ modes)
    left, _, right = np.linalg.svd((features @ weights).T @ (features @ before))
    return np.asarray(weights @ left @ right)


def _features(pulse: Array, lags: Indices) -> Array:
    """A row for each sample that has all its `lags`."""
    places = np.arange(lags[-1], len(pulse))[:, None] - lags
    return np.column_stack([np.ones(len(places)), pulse[places]])
