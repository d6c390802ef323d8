"""The signals that go into an observer, and the estimates that come out."""

from typing import Any

import numpy as np

from cbp_opt import checks
from cbp_opt.channels.compose import output_names
from cbp_opt.channels.plant import Plant
from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.recording import Recording


class PlantEstimate(np.ndarray[Any, np.dtype[np.float64]]):
    """What an observer found, sample for sample, with NaN where the signals do not determine it.

    It is the array of the unknown input or, if there are several, of `inputs`. Whatever is computed from it
    is a plain array.

    Attributes:
        inputs: The unknown inputs in the order asked for, as (inputs, samples).
        states: The states, as (states, samples). Channels show none.
    """

    __slots__ = ("inputs", "states")
    inputs: Array
    states: Array

    def __new__(cls, inputs: Array, states: Array) -> "PlantEstimate":
        found = (inputs[0] if len(inputs) == 1 else inputs).view(cls)
        found.inputs, found.states = inputs, states
        return found

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar or not array.ndim else array.view(np.ndarray)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        result = super().__array_function__(function, types, arguments, options)
        return result.view(np.ndarray) if isinstance(result, PlantEstimate) else result

    def __getitem__(self, key: Any) -> Any:
        return self.view(np.ndarray)[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.inputs, self.states)

    def __deepcopy__(self, memo: Any) -> "PlantEstimate":
        return PlantEstimate(self.inputs.copy(), self.states.copy())

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


class Recent:
    """At least the last `length` columns that were added. They are joined only when needed."""

    def __init__(self, first: Array, length: int) -> None:
        self._parts, self._length = [first], length

    def add(self, columns: Array, length: int = 0) -> None:
        self._length = max(self._length, length)
        self._parts.append(columns[:, -self._length :].copy())
        if len(self._parts) > 64:
            self.get(0)

    def get(self, count: int) -> Array:
        self._parts = [joined := np.concatenate(self._parts, axis=1)[:, -self._length :]]
        return joined[:, max(0, joined.shape[1] - count) :]


def signal_rows(plant: Plant, fs: float, signals: Any, known: Any = None) -> Array:
    """The outputs and then the known inputs, as rows. Named `signals` may hold the known inputs too."""
    names = plant.outputs
    if _is_named(signals) and names[0] not in (given := _named(signals, fs)):
        names = output_names(names, [name for name in given if name not in plant.signals[len(names) :]])
    rows = _rows("signals", signals, names, fs)
    if not plant.known:
        if known is not None and np.size(known):
            raise InputError(
                "The plant has no known input: every input was declared unknown. Leave out known."
            )
        return rows
    labels = plant.known
    if known is None:
        labels, known = plant.signals[len(rows) :], signals
        if not (_is_named(signals) and set(labels) <= set(_named(signals, fs).keys())):
            raise InputError(f"The plant has the known inputs {list(plant.known)}. Give them as known=.")
    inputs = _rows("known", known, labels, fs, rows.shape[1])
    if inputs.shape[1] != rows.shape[1]:
        raise InputError(f"signals has {rows.shape[1]} samples and known {inputs.shape[1]}. Give equal ones.")
    return np.vstack([rows, inputs])


def _is_named(values: Any) -> bool:
    return isinstance(values, Recording) or hasattr(values, "keys")


def _named(values: Any, fs: float) -> Any:
    if not isinstance(values, Recording):
        return values
    if abs(values.fs - fs) > 1e-6 * fs:
        raise InputError(
            f"The observer was designed for {fs:g} Hz and the recording is at {values.fs:g} Hz. "
            f"Design it again with fs={values.fs:g}."
        )
    return values.signals


def _rows(option: str, values: Any, names: tuple[str, ...], fs: float, length: int = 1) -> Array:
    """A named number stands for `length` samples."""
    if not _is_named(values):
        return _unnamed(option, values, names)
    values = _named(values, fs)
    if missing := [name for name in names if name not in values]:
        raise InputError(f"The observer needs the signal {missing[0]!r}, and got only {list(values)}.")
    rows = [_samples(name, values[name], length) for name in names]
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"The signals have unequal lengths {[len(row) for row in rows]}. Give equal ones.")
    return np.array(rows)


def _samples(name: str, values: Any, length: int) -> Any:
    if isinstance(values, float) and abs(values) != np.inf:
        return [values] * length
    if np.isscalar(values) or getattr(values, "ndim", None) == 0:
        return checks.vector(f"Signal {name!r}", np.atleast_1d(values), allow_nan=True).repeat(length)
    if hasattr(values, "__len__") and not len(values):
        return np.zeros(0)
    return checks.vector(f"Signal {name!r}", values, allow_nan=True)


def _unnamed(option: str, values: Any, names: tuple[str, ...]) -> Array:
    try:
        if np.iscomplexobj(values):
            raise TypeError
        rows: Array = np.asarray(values, dtype=float)
        if np.ma.isMaskedArray(values):
            rows = np.where(np.ma.getmaskarray(values), np.nan, rows)
    except (TypeError, ValueError):
        raise InputError(f"{option} must be real numbers, by name or as (signals, samples).") from None
    if rows.ndim < 2 and len(names) in (1, rows.size):  # one signal, or one sample
        rows = rows.reshape(len(names), -1)
    if rows.ndim != 2 or len(rows) != len(names):
        hint = " Transpose it." if rows.shape[1:] == (len(names),) else ""
        raise InputError(
            f"{option} must have a row for each of {list(names)}, but its shape is {rows.shape}.{hint}"
        )
    if np.isinf(rows).any():
        raise InputError(f"{option} holds an infinite value. Mark missing samples with NaN.")
    return rows
