"""The unknown-input observers, which are exact for any input. All take channels or a plant."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cbp_opt import checks
from cbp_opt.channels.plant import Selection
from cbp_opt.channels.uncertainty import load_corners, relative_error
from cbp_opt.errors import InputError
from cbp_opt.observers.designs.exact import exact_observer
from cbp_opt.observers.designs.gains import Request
from cbp_opt.observers.designs.placement import checked_poles
from cbp_opt.observers.errors import DesignError
from cbp_opt.observers.feasibility import as_driven
from cbp_opt.observers.model import Model, model_of
from cbp_opt.observers.observer import Observer

_OPTIONS = {"poles": "place", "objective": "lmi", "vertices": "lmi", "solver": "lmi"}
_MODES, _MOST_VERTICES = ("slow", "all"), 64


class Options(TypedDict, total=False):
    driving: str | None
    form: str
    noise: Mapping[str, float] | None
    published: bool
    unknown: Selection
    outputs: Selection | None


def unknown_input_observer(
    plant: Any,
    fs: float | None = None,
    unknown: Selection = (0,),
    design: str = "kalman",
    *,
    outputs: Selection | None = None,
    process_noise: ArrayLike | None = None,
    measurement_noise: ArrayLike | None = None,
    delay: int | None = None,
    sigma: float | None = None,
    decay_rate: float | None = None,
    poles: ArrayLike | None = None,
    objective: str | None = None,
    vertices: Sequence[Any] | None = None,
    solver: str | None = None,
    bandwidth: float | None = None,
) -> Any:
    """An observer of the states and unknown inputs that is exact whatever those inputs do.

    Args:
        plant: A python-control or SciPy system, (A, B, C, D) or (A, B, C, D, dt), which may be unstable; or
            channels by signal name.
        fs: The sampling rate in hertz. A discrete plant has its own.
        unknown: The unknown inputs, by number or name. The others are known.
        design: "kalman", "place" or "lmi", which give the observers of `uio_kalman`, `uio_pp` and `uio_lmi`.
        outputs: The outputs that are measured, by number or name; all by default.
        process_noise: The covariance of white noise on the states: a number, a diagonal or a matrix, per
            sample for a discrete plant and per second for a continuous one. None by default.
        measurement_noise: The same for the outputs, per sample, or an intensity without sampling. By
            default the identity.
        delay: For a discrete plant, the later samples that the inputs' estimate waits for. By default the
            least that works, or the longest delay of channels side by side. More can save much noise if the
            plant nearly has an unstable zero.
        sigma: A radius in the z-plane that every pole must lie within.
        decay_rate: The same as a rate in 1/s, which serves in continuous time too.
        poles: For "place", the poles that replace as many of the slowest modes: in the z-plane, or in the
            s-plane for a continuous-time design.
        objective: For "lmi"; see `uio_lmi`.
        vertices: For "lmi", further plants. One gain and one certificate then hold for them all.
        solver: For "lmi", "clarabel" or "scs". By default it goes by the size.
        bandwidth: A continuous-time estimate of an input without feedthrough needs a derivative, so it is
            low-passed at this many hertz. By default a thousand times the plant's fastest mode.

    Returns:
        An `Observer`. For a continuous plant without `fs`, a `control.StateSpace` from the outputs and known
        inputs to the states and unknown inputs, which also has `gain`, `certificate` and `verify()`.

    Raises:
        DesignError: The plant is not strongly detectable, or the design misses what was asked.
        InputError: An argument is malformed, or belongs to another design.

    Example:
        >>> from cbp_opt.observers import unknown_input_observer
        >>> A, B, C = [[0.5, 1.0], [0.0, 1.1]], [[0.0], [1.0]], [[1.0, 0.0]]
        >>> observer = unknown_input_observer((A, B, C, 0, 0.01))
        >>> observer.delay
        2
        >>> observer.run([0.0, 0.0, 1.0, 1.6, 2.01]).inputs.round(6) + 0
        array([[ 1.,  0.,  0., nan, nan]])
    """
    design = checks.choice("design", design, ("kalman", "place", "lmi"))
    given = {"poles": poles, "objective": objective, "vertices": vertices, "solver": solver}
    for option, owner in _OPTIONS.items():
        if given[option] is not None and design != owner:
            raise InputError(f"{option} belongs to design={owner!r}, not to {design!r}.")
    if sum(value is not None for value in (sigma, decay_rate, poles)) > 1:
        raise InputError("sigma, decay_rate and poles each set the decay. Give one of them.")
    noises: dict[str, Any] = {"process_noise": process_noise, "measurement_noise": measurement_noise}
    model, *corners = (model_of(one, fs, unknown, outputs, **noises) for one in [plant, *_listed(vertices)])
    request = Request(design, exact=process_noise is not None, delay=delay, vertices=_ordered(corners, model))
    request = _lmi(request, objective or "decay", "slow", solver) if design == "lmi" else request
    rate = None if decay_rate is None else checks.number("decay_rate", decay_rate, above=0)
    if not model.fs:
        from cbp_opt.observers.designs.continuous import continuous_observer

        if sigma is not None or delay is not None:
            raise InputError("sigma and delay count samples. In continuous time give decay_rate in 1/s.")
        return continuous_observer(model, request, rate, poles, bandwidth)
    if bandwidth is not None:
        raise InputError("bandwidth belongs to a continuous-time design. Leave it out, or leave out fs.")
    radius = float(np.exp(-rate / model.fs)) if rate else _radius(sigma)
    request = replace(request, sigma=radius, poles=checked_poles(poles))
    return exact_observer(design, model, request)


def uio_kalman(
    channels: Any, fs: float | None = None, *, sigma: float | None = None, **options: Unpack[Options]
) -> Observer:
    """The unknown-input observer with the least noise in its estimate, from a Riccati equation.

    Args:
        channels: The channels by signal name, or a plant.
        fs: The sampling rate in hertz. A discrete plant has its own.
        sigma: A radius that every pole must lie within. By default the noise sets the poles, and only a very
            slow one is sped up, where that costs little.
        **options: `driving`, `form`, `noise`, `unknown` and `outputs`, as for `augmented_plant`; by default
            the driving signal is the one whose design passes little noise. `published=True` leaves the
            present innovation out of the estimate, as Ghasemi's Eq. 4-3 does.

    Returns:
        The observer, with its verified certificate.

    Raises:
        DesignError: No observer exists, or the design misses what was asked.

    Example:
        >>> from cbp_opt.observers import uio_kalman
        >>> from cbp_opt.channels import FIR
        >>> observer = uio_kalman({"a": FIR([1, 0.5], 100), "b": FIR([1, -0.5], 100)}, 100)
        >>> observer.run({"a": [1, 0.5, 0], "b": [1, -0.5, 0]}, edges="rest").round(6) + 0
        array([1., 0., 0.])
    """
    model, request = _prepared(channels, fs, **options)
    return exact_observer("uio-kalman", model, replace(request, sigma=_radius(sigma)))


def uio_pp(
    channels: Any,
    fs: float | None = None,
    *,
    cutoff: float | None = None,
    poles: ArrayLike | None = None,
    modes: str | int = "slow",
    **options: Unpack[Options],
) -> Observer:
    """An unknown-input observer by pole placement.

    By default the slow modes keep their frequencies, and move inwards as far as is worth the noise.

    Args:
        channels: The channels by signal name, or a plant.
        fs: The sampling rate in hertz. A discrete plant has its own.
        cutoff: The radius of a Butterworth layout, in hertz.
        poles: Your own poles in the z-plane instead. They replace as many of the slowest modes.
        modes: Which modes move: "slow", the slowest so many, or "all" that the signals can observe. The last
            two go by default to the Butterworth layout that needs the smallest gain.
        **options: As for `uio_kalman`.

    Returns:
        The observer, with its poles checked.

    Raises:
        DesignError: No observer exists, or the design misses what was asked.
    """
    if cutoff is not None and poles is not None:
        raise InputError("Give cutoff for a Butterworth layout, or poles, but not both.")
    model, request = _prepared(channels, fs, **options)
    cycles = None if cutoff is None else checks.number("cutoff", cutoff, above=0) / model.rate
    if cycles and cycles > 0.5:
        raise InputError(f"cutoff is in hertz and cannot exceed fs / 2 = {model.rate / 2:g}.")
    named = isinstance(modes, str)
    modes = checks.choice("modes", modes, _MODES) if named else checks.whole_number("modes", modes)
    request = replace(request, design="place", cutoff=cycles, modes=modes, poles=checked_poles(poles))
    return exact_observer("uio-pp", model, request)


def uio_lmi(
    channels: Any,
    fs: float | None = None,
    *,
    sigma: float | None = None,
    objective: str = "decay",
    modes: str = "slow",
    uncertainty: float = 0.0,
    vertices: Sequence[Any] = (),
    solver: str | None = None,
    **options: Unpack[Options],
) -> Observer:
    """An unknown-input observer from a Lyapunov inequality (Ghasemi, Eq. 4-20).

    Args:
        channels: The channels by signal name, or a plant.
        fs: The sampling rate in hertz. A discrete plant has its own.
        sigma: The radius that every pole must lie within. By default the decay is as fast as is worth the
            noise. A polytope gets its slowest vertex's open-loop decay, and a noise objective leaves it free.
        objective: "decay" finds a small gain. "h2" and "hinf" minimise the RMS and the peak gain from the
            noise to the error of all estimates; `settings` holds the norms achieved.
        modes: For the "decay" objective, solve on the "slow" modes alone, or on "all" as the thesis does.
        uncertainty: Make one gain and one certificate hold for all channels whose loads are within this
            fraction of their parameters. `settings["mismatch_gain"]` bounds the error at a vertex.
        vertices: Further vertices of that polytope, each like `channels`.
        solver: "clarabel" or "scs". By default Clarabel for small problems and SCS for large ones.
        **options: As for `uio_kalman`.

    Returns:
        The observer, with its verified certificate.

    Raises:
        DesignError: No observer exists, or the design misses what was asked.
    """
    model, request = _prepared(channels, fs, **options)
    request = replace(_lmi(request, objective, modes, solver), sigma=_radius(sigma))
    corners = _listed(vertices)
    if spread := relative_error("uncertainty", uncertainty):
        corners += load_corners(model.channels or {}, spread)
    if len(corners) > _MOST_VERTICES:
        raise DesignError(
            f"The polytope has {len(corners)} vertices, and the limit is {_MOST_VERTICES}. "
            "Give the ones that matter as vertices=[channels, ...]."
        )
    models = _ordered([_prepared(corner, fs, **options)[0] for corner in corners], model)
    return exact_observer("uio-lmi", model, replace(request, vertices=models))


def uio_from_gain(channels: Any, fs: float | None, gain: ArrayLike, **options: Unpack[Options]) -> Observer:
    """Certify a gain of your own for the `augmented_plant` of the same arguments.

    Args:
        channels: The channels by signal name, or a plant.
        fs: The sampling rate in hertz. A discrete plant has its own.
        gain: The matrix L, as (states, innovations).
        **options: As for `uio_kalman`.

    Returns:
        The observer, with its verified certificate.

    Raises:
        DesignError: No observer exists, or the gain does not make the error decay.
    """
    try:
        L = np.asarray(gain, dtype=float)
    except (TypeError, ValueError):
        L = np.full(1, np.nan)
    if not np.isfinite(L).all():
        raise InputError("gain must be a matrix of finite numbers.")
    model, request = _prepared(channels, fs, **options)
    return exact_observer("uio", model, replace(request, L=L))


def _prepared(
    channels: Any,
    fs: float | None,
    driving: str | None = None,
    form: str = "aligned",
    noise: Mapping[str, float] | None = None,
    published: bool = False,
    unknown: Selection = (0,),
    outputs: Selection | None = None,
) -> tuple[Model, Request]:
    model = as_driven(model_of(channels, fs, unknown, outputs, noise=noise), driving, form)
    if not model.fs:
        raise InputError("Give the sampling rate as fs. unknown_input_observer designs in continuous time.")
    request = Request("kalman", published=checks.flag("published", published), driving=driving, form=form)
    return model.apart() if published and len(model.plant.inputs) == 1 else model, request


def _listed(vertices: Sequence[Any] | None) -> list[Any]:
    if not isinstance(vertices, Sequence | None):
        raise InputError("vertices must be a list with the channels or the plant of each vertex.")
    return list(vertices or ())


def _ordered(vertices: list[Model], model: Model) -> list[Model]:
    """Vertices that are channels, in the order of the model's."""
    if model.channels is None:
        return vertices
    names = model.plant.outputs
    if any(set(vertex.plant.outputs) != set(names) for vertex in vertices):
        raise InputError(f"Every vertex needs the channels {list(names)}.")
    return [vertex.with_outputs([vertex.plant.outputs.index(name) for name in names]) for vertex in vertices]


def _lmi(request: Request, objective: str, modes: str, solver: str | None) -> Request:
    solver = solver and checks.choice("solver for an LMI", str(solver).lower(), ("clarabel", "scs"))
    checks.choice("objective", objective, ("decay", "h2", "hinf"))
    checks.choice("modes", modes, _MODES)
    return replace(request, design="lmi", objective=objective, modes=modes, solver=solver)


def _radius(sigma: object) -> float | None:
    if sigma is None:
        return None
    if (radius := checks.number("sigma", sigma, above=0)) >= 1:
        raise InputError(
            f"sigma must be below 1, not {radius:g}: it is the factor by which the error shrinks per sample. "
            "For a time constant tau in seconds give exp(-1 / (tau * fs))."
        )
    return radius
