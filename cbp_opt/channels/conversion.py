"""The systems of python-control and SciPy, in our terms."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import scipy

from cbp_opt import checks
from cbp_opt.channels.stages import Rational
from cbp_opt.channels.system import System
from cbp_opt.checks import Array
from cbp_opt.errors import InputError

_ROUNDING = 100 * np.finfo(float).eps
_SLIGHT = 1e-2  # of the numerator's largest term at the fastest pole


@dataclass(frozen=True, eq=False)
class NamedSystem:
    """A user's system. `timed` is False for a discrete one without a sampling interval; its `fs` is 1."""

    system: System
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    states: tuple[str, ...]
    timed: bool


def is_system(model: Any) -> bool:
    """Whether `model` is a linear system of python-control or SciPy. Whoever holds one has imported them."""
    control, signal = sys.modules.get("control"), sys.modules.get("scipy.signal")
    kinds = (control.StateSpace, control.TransferFunction) if control else ()
    return isinstance(model, kinds + ((signal.lti, signal.dlti) if signal else ()))


def is_measured(model: Any) -> bool:
    return "control" in sys.modules and isinstance(model, sys.modules["control"].FrequencyResponseData)


def is_nonlinear(model: Any) -> bool:
    control = sys.modules.get("control")
    return control is not None and isinstance(model, control.NonlinearIOSystem) and not is_system(model)


def labels(model: Any, kind: str, count: int) -> tuple[str, ...]:
    """The model's own labels of one `kind`, or else those that python-control would give."""
    given = tuple(getattr(model, f"{kind}_labels", None) or ())
    letter = {"input": "u", "output": "y", "state": "x"}[kind]
    return given if len(given) == count else tuple(f"{letter}[{k}]" for k in range(count))


def rate_of(dt: Any, order: int) -> float | None:
    """The rate behind python-control's `dt`; None for continuous time."""
    if dt is None and order:
        raise InputError(
            "The system has dt=None, which python-control simulates as discrete and analyses as continuous. "
            "Build it with dt=0 if it is continuous, or with dt=1/fs."
        )
    return 1 / checks.number("dt", dt, above=0) if dt else None


def named_system(model: Any) -> NamedSystem:
    """A linear system of either library, or one of SciPy's tuples."""
    if isinstance(model, tuple | list) and 2 <= len(model) <= 5:
        system, dt = _from_tuple(model)
    elif not is_system(model):
        raise InputError(
            f"A {type(model).__name__} is not a linear system. Give a python-control or SciPy system, "
            "such as control.ss(A, B, C, D), or (A, B, C, D, dt)."
        )
    elif not hasattr(model, "to_zpk"):
        ratios = not hasattr(model, "A")
        system = _from_ratios(model.num, model.den) if ratios else _from_matrices(*_matrices(model))
        dt = model.dt
    elif hasattr(model, "A"):  # SciPy's dt=None means continuous
        system, dt = _from_matrices(*_matrices(model)), model.dt or 0
    elif hasattr(model, "gain"):
        system, dt = _from_roots(model.zeros, model.poles, model.gain, bool(model.dt)), model.dt or 0
    else:
        system, dt = _from_one_input(model.num, model.den), model.dt or 0
    system = replace(system, fs=1.0 if dt is True else rate_of(dt, system.order))
    inputs, outputs = labels(model, "input", system.D.shape[1]), labels(model, "output", len(system.D))
    return NamedSystem(system, inputs, outputs, labels(model, "state", system.order), dt is not True)


def _matrices(model: Any) -> tuple[Any, ...]:
    return model.A, model.B, model.C, model.D


def _from_tuple(items: Sequence[Any]) -> tuple[System, Any]:
    """`lsim` and `dlsim` read a tuple of three or four items differently, so its shapes must decide."""
    if all(np.shape(np.array(row, dtype=object)) == (6,) and np.all(row[3] == 1) for row in items):
        raise InputError(
            "These rows look like second-order sections. Give scipy.signal.dlti(*scipy.signal.sos2zpk(sos), "
            "dt=1 / fs), or scipy.signal.lti(num, den) if they are polynomials."
        )
    if len(items) == 2:
        return _from_one_input(*items), 0
    if len(items) == 3:
        raise InputError(
            "A tuple of three is ambiguous: SciPy reads it as (zeros, poles, gain) or as (num, den, dt). "
            "Give scipy.signal.lti(zeros, poles, gain) or scipy.signal.dlti(num, den, dt=dt)."
        )
    if len(items) == 5:
        return _from_matrices(*items[:4]), items[4] or 0
    zeros, poles, gain, dt = (np.array(item, dtype=object) for item in items)
    if max(zeros.ndim, poles.ndim) > 1 or gain.ndim or dt.ndim or not isinstance(items[3], Real):
        return _from_matrices(*items), 0
    if float(items[3]) <= 0:
        return _from_matrices(*items), 0
    if zeros.size == poles.size == 1:
        raise InputError(
            "The tuple is ambiguous: SciPy reads it as (A, B, C, D) or as (zeros, poles, gain, dt). "
            "Give scipy.signal.lti(A, B, C, D) or scipy.signal.dlti(zeros, poles, gain, dt=dt)."
        )
    return _from_roots(items[0], items[1], items[2], True), items[3]


def _from_matrices(*matrices: Any) -> System:
    try:
        if any(map(np.iscomplexobj, matrices)):
            raise TypeError
        A, B, C, D = (np.array(matrix, dtype=float) for matrix in matrices)
    except (TypeError, ValueError):
        raise InputError("A, B, C and D must be matrices of real numbers.") from None
    A, B, C = np.atleast_2d(A), B.reshape(-1, 1) if B.ndim < 2 else B, np.atleast_2d(C)
    shape = (len(C), B.shape[1])
    if D.size == 1 and not D.any():
        D = np.zeros(shape)
    elif D.ndim < 2 and D.size == np.prod(shape):
        D = D.reshape(shape)
    if (A.shape, B.ndim, C.shape, D.shape) != ((len(B), len(B)), 2, (len(C), len(B)), shape):
        raise InputError(
            f"The shapes of A {A.shape}, B {B.shape}, C {C.shape} and D {D.shape} do not fit together."
        )
    if not all(np.isfinite(matrix).all() for matrix in (A, B, C, D)):
        raise InputError("A, B, C and D must be finite.")
    return System(A, B, C, D)


def _improper() -> InputError:
    return InputError("The transfer function has more zeros than poles. Add poles to make it proper.")


def _from_roots(zeros: Any, poles: Any, gain: Any, discrete: bool) -> System:
    """A cascade of sections of first and second order, since the roots of a long polynomial are unstable."""
    gain = checks.number("The gain", np.real_if_close(gain))
    if np.size(zeros) > np.size(poles):
        raise _improper()
    try:
        zeros, poles = (np.asarray_chkfinite(roots, dtype=complex).ravel() for roots in (zeros, poles))
        rows = scipy.signal.zpk2sos(zeros, poles, 1.0, "minimal", analog=not discrete) if len(poles) else []
    except (TypeError, ValueError):
        raise InputError("Zeros and poles must be finite numbers, complex ones in conjugate pairs.") from None
    system = System.static(np.ones((1, 1)))
    for row in rows:
        order = len(np.trim_zeros(row[3:], "f")) - 1
        section = _section(row[2 - order : 3], row[5 - order :])
        # Each section passes about as much as it takes, which keeps all states of like size.
        pole = section.poles()[0]
        probe = 1.001 * np.exp(1j * np.angle(pole)) if discrete else (0.3 + 1j) * (abs(pole) or 1.0)
        size = abs(section.at(np.asarray(probe + 1e-3j * abs(probe))).item())
        system, gain = system.then(replace(section, C=section.C / size, D=section.D / size)), gain * size
    return replace(system, C=gain * system.C, D=gain * system.D)


def _section(b: Array, a: Array) -> System:
    """b / a for a monic a of degree 1 or 2, with the poles standing in A as they are."""
    rest, through = b[1:] - b[0] * a[1:], b[:1, None]
    if len(a) == 2:
        return System(-a[1:, None], np.ones((1, 1)), rest[None], through)
    first, second = np.roots(a)
    if first.imag:
        A, coupling = np.array([[first.real, -first.imag], [first.imag, first.real]]), first.imag
    else:
        coupling = max(abs(first), abs(second)) or 1.0
        A = np.array([[first.real, 0], [coupling, second.real]])
    return System(A, np.eye(2, 1), np.array([[rest[0], (rest[1] + rest[0] * A[1, 1]) / coupling]]), through)


def _from_one_input(numerators: Any, denominator: Any) -> System:
    rows = list(numerators) if np.iterable(numerators) and all(map(np.iterable, numerators)) else [numerators]
    return _from_ratios([[np.atleast_1d(row)] for row in rows], [[np.atleast_1d(denominator)]] * len(rows))


def _from_ratios(numerators: Any, denominators: Any) -> System:
    """Each entry in canonical form, and then the states that entries share merged."""

    def entry(numerator: Any, denominator: Any) -> System:
        b = np.trim_zeros(checks.vector("The numerator", numerator), "f")
        a = np.trim_zeros(checks.vector("The denominator", denominator), "f")
        if len(b) > len(a) or not len(a):
            raise _improper()
        b = np.pad(b, (len(a) - len(b), 0))
        return Rational(_without_rounding(b / a[0], a / a[0]), a / a[0]).matrices().system()

    rows = [
        System.apart(list(map(entry, above, below))).then(System.static(np.ones((1, len(above)))))
        for above, below in zip(numerators, denominators, strict=True)
    ]
    return System.sharing_input(rows).minimal()


def _without_rounding(b: Array, a: Array) -> Array:
    """`b` without leading coefficients that are rounding errors, which would be zeros far beyond every pole.

    `ss2tf` finds a numerator as the difference of the polynomials a + b and a, and inherits their rounding.
    """
    fastest = max(np.abs(np.roots(a)).max(initial=0), np.abs(np.roots(a + b)).max(initial=0))
    if not fastest:
        return b
    powers = np.arange(len(a))
    with np.errstate(over="ignore", under="ignore", invalid="ignore", divide="ignore"):
        terms = np.abs(b) / fastest**powers
    rounding = terms <= _ROUNDING * scipy.special.comb(len(a) - 1, powers)
    slight = terms <= _SLIGHT * terms.max()
    return np.where(np.logical_and.accumulate(rounding & slight), 0.0, b)
