"""The terms whose sum a problem minimises.

Each acts on z = scale * x, where x is an input, a state or a signal. Unless the scale is free it is 1, and
z is x.
"""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cbp_opt import checks
from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.problems.form import Affine
from cbp_opt.problems.model import Model
from cbp_opt.problems.parts import OnVariables, Part, number_or_samples, require_scale_argument, takes_scale
from cbp_opt.problems.squares import HIGHEST_ORDER, UNFILTERED, Squares

if TYPE_CHECKING:
    from cbp_opt.problems.solvers.unknowns import Unknowns

_FIRMEST = 1e4  # times the data fit: a firmer mean would drown it in rounding


@dataclass(frozen=True, eq=False)
class DataFit(Part):
    """The sum over signals and samples of weight * loss(signal - the plant's output) / noise^2.

    NaN samples are left out.

    Attributes:
        weights: Maps a signal's name to a number or to one weight per sample. The default is 1.
        huber: The error, in the signals' unit, beyond which the loss is the square's tangent. None keeps the
            square.
        noise: The standard deviation of the signals' noise, in their unit: a number, a mapping from a
            signal's name to one, or "auto" to estimate it. It sets the fit's weight against every other
            term, and the width of a band. If none is stated it counts as 1 against weights that are numbers,
            and is estimated for automatic weights and for a band.
    """

    weights: Mapping[str, Any] | None = None
    _: KW_ONLY
    huber: float | None = None
    noise: float | Mapping[str, float] | str | None = None

    def __post_init__(self) -> None:
        if self.huber is not None:
            self._set("huber", checks.number("huber", self.huber, above=0))
        if isinstance(self.noise, Mapping):
            levels = self.noise.items()
            self._set("noise", {k: checks.number(f"The noise of {k!r}", sd, above=0) for k, sd in levels})
        elif isinstance(self.noise, str):
            checks.choice("noise level", self.noise, ("auto",))
        elif self.noise is not None:
            self._set("noise", checks.number("noise", self.noise, above=0))
        if self.weights is None:
            return
        if not isinstance(self.weights, Mapping):
            raise InputError("weights must map a signal's name to its weight: {'name': 2.0}.")
        weights = {name: number_or_samples(f"The weight of {name!r}", w) for name, w in self.weights.items()}
        for name, weight in weights.items():
            if not np.all(weight >= 0):
                raise InputError(f"The weight of {name!r} must be at least 0 throughout.")
        self._set("weights", weights)

    def _check(self, model: Model, free_scale: bool) -> None:
        for name in (*(self.weights or ()), *(self.noise if isinstance(self.noise, Mapping) else ())):
            model.signal(name)

    def _stated_noise(self, name: str) -> float:
        noise = self.noise.get(name) if isinstance(self.noise, Mapping) else self.noise
        return noise if isinstance(noise, float) else 1.0

    def _squares(self, model: Model) -> dict[str, Squares]:
        """The squared fit of each signal that has a sample to fit, with a noise of 1 unless one is stated."""
        fits = {}
        for name, signal in model.recording.signals.items():
            missing, on = np.isnan(signal), model.of_signal(name)
            weights = model.per_sample(f"The weight of {name!r}", (self.weights or {}).get(name, 1.0))
            weights, target = (
                model.grid.placed(np.where(missing, 0.0, values), model.rows(on))
                for values in (weights, signal)
            )
            if weights.any():
                weights /= self._stated_noise(name) ** 2
                fits[name] = Squares(UNFILTERED, weights, target, self.huber, name, on)
        return fits


@dataclass(frozen=True, eq=False)
class MeanMatch(OnVariables):
    """weight * N * (mean of z - scale * mean)^2 over N samples (Magbool, Eq. 24).

    Attributes:
        mean: A number in the unit of x, or a signal's name. By default the first signal's mean.
        weight: Relative to the data fit of one signal with unit noise.
        published: Take the paper's plain mean of z. Otherwise it is taken over the time that the signal saw,
            which the channel delays and gaps interrupt. The two are the same for a complete, periodic
            recording.
    """

    mean: str | float | None = None
    weight: float = 1.0
    _: KW_ONLY
    published: bool = False

    def __post_init__(self) -> None:
        if self.mean is not None and not isinstance(self.mean, str):
            self._set("mean", checks.number("The mean to match", self.mean))
        self._set("weight", checks.number("The weight of MeanMatch", self.weight, above=0))
        checks.flag("published", self.published)

    def _signal(self, model: Model) -> str:
        if isinstance(self.mean, str):
            return self.mean
        names = model.recording.names
        if self.mean is not None:  # a number holds for as much of the record as any signal saw
            return min(names, key=lambda name: np.isnan(model.signal(name)).sum())
        return next((name for name in names if not np.isnan(model.signal(name)).all()), names[0])

    def _check(self, model: Model, free_scale: bool) -> None:
        name = self._signal(model)
        if np.isnan(model.signal(name)).all():
            raise InputError(f"Signal {name!r} has no samples, so it has no mean to match. Name another.")
        spread = 0.0 if isinstance(self.mean, float) else np.nanstd(model.signal(name))
        if free_scale and abs(self._target(model)) <= 0.1 * spread:
            raise InputError(
                f"The mean to match is {self._target(model):.3g}, too near zero to set the scale. "
                "Leave out free_scale, so that the scale comes from the channels."
            )

    def _target(self, model: Model) -> float:
        if isinstance(self.mean, float):
            return self.mean
        signal = model.signal(self._signal(model))
        return float(signal[~np.isnan(signal)].mean())

    def _averages(self, model: Model, energies: Array) -> list[Affine]:
        """The weight follows a variable's energy, if any, so that no unit makes it negligible or huge."""
        name, averages = self._signal(model), []
        present = ~np.isnan(model.signal(name)) * 1.0
        for on in self._on(model):
            factor = np.clip(1.0, energies[on], _FIRMEST * energies[on]) or 1.0
            root = np.sqrt(self.weight * factor / present.sum())
            window = (
                model.grid.placed(present, model.rows(on)) if self.published or on else model.time_seen(name)
            )
            total = (
                window.sum() if model.grid.history == 0 else present.sum()
            )  # a start from rest cuts it short
            averages.append(Affine(root * window, float(root * total * self._target(model)), on=on))
        return averages


@dataclass(frozen=True, eq=False)
class Offset(OnVariables):
    """Adds a free constant to each signal, or to those that `on` names. The solution has them as `offsets`.

    Example:
        >>> from cbp_opt.problems import Offset
        >>> Offset(on="temperature").on
        'temperature'
    """

    def _on(self, model: Model) -> list[int]:
        return [model.of_signal(name) for name in self._labels() or model.recording.names]


@dataclass(frozen=True, eq=False)
class Regulariser(OnVariables):
    """A weight on the squares or the absolute values of differences of some `order`."""

    weight: float | str | Mapping[str, float] = "auto"

    if TYPE_CHECKING:

        @property
        def order(self) -> int: ...

    def __post_init__(self) -> None:
        kind = type(self).__name__
        if isinstance(self.weight, str):
            checks.choice(f"weight of {kind}", self.weight, ("auto",))
        elif isinstance(self.weight, Mapping):
            own = self.weight.items()
            self._set("weight", {k: checks.number(f"The weight on {k!r}", w, at_least=0) for k, w in own})
        else:
            self._set("weight", checks.number(f"The weight of {kind}", self.weight, at_least=0))
        if (
            not isinstance(self, Sparsity)
            and checks.whole_number(f"The order of {kind}", self.order) > HIGHEST_ORDER
        ):
            raise InputError(f"The order of {kind} must be from 1 to {HIGHEST_ORDER}, not {self.order}.")

    def _labels(self) -> list[str] | None:
        return super()._labels() or ([*self.weight] if isinstance(self.weight, Mapping) else None)

    def _check(self, model: Model, free_scale: bool) -> None:
        kind, labels = type(self).__name__, [model.labels[on] for on in self._on(model)]
        if model.grid.length <= self.order:
            raise InputError(f"{kind} of order {self.order} needs a longer recording.")
        if isinstance(self.weight, Mapping) and set(self.weight) != set(labels):
            raise InputError(f"{kind} acts on {', '.join(labels)}, so give one weight for each, by label.")
        if isinstance(self.weight, str) and max(self._on(model), default=-1) >= len(model.inputs):
            raise InputError(
                f"Only on an unknown input can {kind} find its own weight. Give a number for {self.on!r}."
            )


@dataclass(frozen=True, eq=False)
class Smoothness(Regulariser):
    """weight * the sum of squared differences between neighbouring samples.

    Attributes:
        weight: A number, a mapping from labels to numbers, or "auto" to choose it from the signals.
        order: The order of the differences, from 1 to 4.
        cutoff: In place of a weight, the frequency in hertz at which the response to the input halves.

    Example:
        >>> from cbp_opt.problems import Smoothness
        >>> Smoothness(cutoff=20).cutoff
        20.0
    """

    order: int = 2
    _: KW_ONLY
    cutoff: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cutoff is not None:
            self._set("cutoff", checks.number("cutoff", self.cutoff, above=0))
            if not isinstance(self.weight, str):
                raise InputError("Smoothness takes a weight or a cutoff, not both. Leave one out.")

    def _check(self, model: Model, free_scale: bool) -> None:
        super()._check(model, free_scale)
        if self.cutoff is not None and self.cutoff > model.recording.fs / 2:
            raise InputError(
                f"A cutoff of {self.cutoff:g} Hz lies above half the rate, {model.recording.fs / 2:g} Hz. "
                "Give a lower one, in hertz."
            )


@dataclass(frozen=True, eq=False)
class TotalVariation(Regulariser):
    """weight * the sum of absolute differences between neighbouring samples.

    Attributes:
        weight: The cost of a difference of one unit, a mapping from labels to such costs, or "auto".
        order: The order of the differences, from 1 to 4. Order 1 keeps steps, and order 2 keeps corners.
    """

    order: int = 1


@dataclass(frozen=True, eq=False)
class Sparsity(Regulariser):
    """weight * the sum of absolute values, which suits an input that is zero most of the time.

    Attributes:
        weight: The cost of one sample of one unit, a mapping from labels to such costs, or "auto".

    Example:
        >>> from cbp_opt.problems import Sparsity
        >>> Sparsity(0.5, on="spikes").weight
        0.5
    """

    @property
    def order(self) -> int:
        return 0


@dataclass(frozen=True, eq=False)
class Penalty(OnVariables):
    """Any convex CVXPY scalar.

    Attributes:
        function: `function(x)`, or `function(z, scale)`, which a free scale requires. x and z = scale * x
            have one entry per recorded sample, and a row per variable if `on` means several.
    """

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        takes_scale(self.function)

    def _check(self, model: Model, free_scale: bool) -> None:
        require_scale_argument(self._label(), self.function, free_scale)

    def _cost(self, unknowns: "Unknowns") -> Any:
        import cvxpy as cp

        cost = unknowns.given_to(self.function, self._on(unknowns.model))
        if not isinstance(cost, cp.Expression) or not cost.is_scalar():
            raise InputError(
                f"{self._label()!r} must return one CVXPY scalar, such as cvxpy.sum(...) or cvxpy.norm(...). "
                "A comparison belongs in Constraint."
            )
        if not cost.is_convex():
            raise InputError(f"{self._label()!r} is not convex by CVXPY's rules (DCP). Rewrite it so it is.")
        return cp.sum(cost) / unknowns.units.cost
