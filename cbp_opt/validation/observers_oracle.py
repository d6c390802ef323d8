"""Ghasemi's way of tuning an observer (Section 4.3.3): try many, and keep the one nearest the reference.

A user has no reference, so whatever comes from here is oracle-tuned and overstates what they would get.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from cbp_opt import checks
from cbp_opt.checks import Array
from cbp_opt.errors import EstimateWarning, InputError
from cbp_opt.observers import DesignError, Observer, augmented_plant, uio_lmi, uio_pp
from cbp_opt.observers.modes import natural_radius
from cbp_opt.recording import Recording
from cbp_opt.validation.alignment import align
from cbp_opt.validation.metrics import rmse

_CUTOFFS = 24
_SIGMAS = 8


@dataclass(frozen=True, eq=False, repr=False)
class OracleSweep:
    """The outcome of tuning an observer against the reference.

    Attributes:
        parameter: "cutoff" or "sigma".
        values: Those tried.
        rmse: The error at each, in the input's unit; NaN without a design.
        observer: The best.
    """

    oracle_tuned: ClassVar[bool] = True
    parameter: str
    values: Array
    rmse: Array
    observer: Observer

    @property
    def best(self) -> float:
        return float(self.values[np.nanargmin(self.rmse)])

    def __repr__(self) -> str:
        return f"<Oracle-tuned {self.parameter} = {self.best:.4g}: RMSE {np.nanmin(self.rmse):.3g}>"


def sweep_cutoff(
    channels: Mapping[str, Any],
    recording: Recording,
    reference: ArrayLike,
    cutoffs: ArrayLike | None = None,
    *,
    max_shift: float = 0.0,
    **options: Any,
) -> OracleSweep:
    """Tune `uio_pp`'s Butterworth cut-off against the reference.

    Args:
        channels: The channels by signal name, or a plant of one input with an output for each signal.
        recording: Their signals.
        reference: The true input, sample for sample.
        cutoffs: In hertz; by default from fs / 200 to fs / 2.
        max_shift: The most seconds by which an estimate may be shifted onto the reference, for channels that
            were identified blindly.
        **options: Passed to the design.

    Returns:
        The oracle-tuned observer, and the error at each cut-off.

    Raises:
        DesignError: No value gives an observer.
    """
    fs = _rate(recording)
    values = np.geomspace(fs / 200, fs / 2, _CUTOFFS) if cutoffs is None else cutoffs
    return _sweep("cutoff", values, partial(uio_pp, channels, fs, **options), recording, reference, max_shift)


def sweep_sigma(
    channels: Mapping[str, Any],
    recording: Recording,
    reference: ArrayLike,
    sigmas: ArrayLike | None = None,
    *,
    max_shift: float = 0.0,
    **options: Any,
) -> OracleSweep:
    """Tune `uio_lmi`'s radius against the reference.

    Args:
        channels: The channels by signal name, or a plant of one input with an output for each signal.
        recording: Their signals.
        reference: The true input, sample for sample.
        sigmas: The radii; by default from half to four times the open loop's decay rate.
        max_shift: The most seconds by which an estimate may be shifted onto the reference, for channels that
            were identified blindly.
        **options: Passed to the design.

    Returns:
        The oracle-tuned observer, and the error at each radius.

    Raises:
        DesignError: No value gives an observer.
    """
    fs = _rate(recording)
    if sigmas is None:
        plant = augmented_plant(channels, fs, driving=options.get("driving"))
        sigmas = natural_radius(plant) ** np.geomspace(0.5, 4, _SIGMAS)
    return _sweep("sigma", sigmas, partial(uio_lmi, channels, fs, **options), recording, reference, max_shift)


def _rate(recording: Recording) -> float:
    if not isinstance(recording, Recording):
        raise InputError(f"A sweep takes a Recording, not a {type(recording).__name__}.")
    return recording.fs


def _sweep(
    parameter: str,
    candidates: ArrayLike,
    design: Callable[..., Observer],
    recording: Recording,
    reference: ArrayLike,
    max_shift: float,
) -> OracleSweep:
    values, truth = (
        checks.vector(f"{parameter}s", candidates),
        checks.vector("reference", reference, allow_nan=True),
    )
    errors, best, refusal = np.full(len(values), np.nan), None, ""
    for index, value in enumerate(values):
        try:
            with warnings.catch_warnings(action="ignore", category=EstimateWarning):  # the RMSE judges it
                observer = design(**{parameter: float(value)})
        except DesignError as error:
            refusal = str(error)
            continue
        with warnings.catch_warnings(action="ignore", category=EstimateWarning):
            estimate = observer.run(recording, edges="guess").inputs[0]
        if max_shift:
            estimate = align(
                estimate, truth, recording.fs, periodic=recording.periodic, max_shift=max_shift
            ).pressure
        errors[index] = rmse(estimate, truth)
        if errors[index] <= np.nanmin(errors):
            best = observer
    if best is None:
        raise DesignError(
            f"No {parameter} in the sweep gives an observer. The last was refused so: {refusal}"
        )
    return OracleSweep(parameter, values, errors, best)
