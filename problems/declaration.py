"""A checked set of parts on a model, and its reduction to the form that the solvers read."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.problems.absolute_weights import best_factor
from cbp_opt.problems.automatic import Settings
from cbp_opt.problems.constraints import Box, Constraint, Periodic, SlopeLimit
from cbp_opt.problems.convolution import ConvolutionModel
from cbp_opt.problems.first_samples import jumps_at_start, with_jump
from cbp_opt.problems.form import TIE_BREAK, Form, Limit
from cbp_opt.problems.measured import Measured
from cbp_opt.problems.model import Model
from cbp_opt.problems.parts import OnVariables, Part
from cbp_opt.problems.squares import UNFILTERED, Squares, difference_taps
from cbp_opt.problems.terms import DataFit, MeanMatch, Offset, Penalty, Regulariser, Smoothness, Sparsity
from cbp_opt.problems.uncertainty import ChannelUncertainty

# No channel is exact, so against other knowledge even a clean signal counts as this noisy.
_LEAST_NOISE = 1e-3
# The weight on a squared offset, relative to its signal's. It only parts it from an integrator's first state.
_OFFSET_TIE = 1e-10

P = TypeVar("P")


def labelled(parts: Iterable[object]) -> dict[str, Part]:
    """`parts` by label. Unnamed parts of one kind are numbered: box, box_2."""
    found: dict[str, Part] = {}
    for part in parts:
        if not isinstance(part, Part):
            raise InputError(f"A {type(part).__name__} is not a term or a constraint. {_mend(part)}")
        label, count = part._label(), 1
        while label in found or label == TIE_BREAK:
            if part.name is not None:
                raise InputError(f"The name {label!r} is taken. Give each part its own.")
            count += 1
            label = f"{part._label()}_{count}"
        found[label] = part
    return found


def _mend(stray: object) -> str:
    if isinstance(stray, type) and issubclass(stray, Part):
        return f"Call it: {stray.__name__}(...)."
    if isinstance(stray, list | tuple):
        return "Give the parts one by one, or unpack them with *."
    return "Give parts such as DataFit() or Box(72, 118); wrap a function in Penalty(...) or Constraint(...)."


@dataclass(frozen=True, eq=False)
class Declaration:
    model: Model
    parts: Mapping[str, Part]
    free_scale: bool
    # Whether this is one window of a stream, whose history is summed up in an arrival cost.
    streams: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not self.of_kind(DataFit):
            raise InputError("Nothing ties the input to the signals. Add DataFit() to the problem.")
        for part in self.parts.values():
            if isinstance(part, OnVariables):
                part._on(self.model)
            part._check(self.model, self.free_scale)
        if not self._stated_fits:
            raise InputError("No sample is left to fit: every one is NaN or has a weight of zero.")
        if len(self.of_kind(ChannelUncertainty)) > 1:
            raise InputError("A problem takes one ChannelUncertainty. Put the modes side by side in it.")
        self.model.require_distinct_inputs(self._stated_fits)
        if isinstance(self.model, ConvolutionModel) and not self.streams:
            means = (term._target(self.model) for term in self.of_kind(MeanMatch).values())
            if (level := next(means, 0.0) if self._terms_set_level else None) != self.model.level:
                object.__setattr__(self, "model", replace(self.model, level=level))
        if self.signals_set_level or any(isinstance(p, Penalty | Constraint) for p in self.parts.values()):
            return
        if self.free_scale:
            raise InputError("Nothing sets the free scale. Add MeanMatch(), or leave out free_scale.")
        cause = "An offset or the first state can stand in for" if self._offsets else "The plant blocks"
        raise InputError(
            f"{cause} the mean of {' and '.join(map(repr, self._open_levels))}, so the signals leave the "
            "level open. Declare it with MeanMatch(0.0) or another number, or give initial='rest'."
        )

    def of_kind(self, kind: type[P]) -> dict[str, P]:
        return {label: part for label, part in self.parts.items() if isinstance(part, kind)}

    @property
    def signals_set_level(self) -> bool:
        """Whether the level and the scale are set without any constraint."""
        return bool(self.of_kind(MeanMatch)) if self.free_scale else not self._open_levels

    @property
    def needs_means(self) -> bool:
        """Whether the signals leave open a level that `MeanMatch` sets."""
        return self._terms_set_level and bool(self.of_kind(MeanMatch))

    @cached_property
    def _terms_set_level(self) -> bool:
        stated = any(isinstance(part, MeanMatch | Sparsity) for part in self.parts.values())
        return bool(
            stated and not self.free_scale and self.model.open_levels(self._stated_fits, self._offsets, ())
        )

    @cached_property
    def settings(self) -> Settings:
        knowledge = any(isinstance(part, Measured | ChannelUncertainty) for part in self.parts.values())
        return Settings(
            self.model, self.of_kind(DataFit), self.of_kind(Regulariser), _LEAST_NOISE * knowledge
        )

    @cached_property
    def all_fits(self) -> list[Squares]:
        return [fit for fits in self.settings.fits.values() for fit in fits.values()]

    def with_settings_fixed(self) -> dict[str, Part]:
        """The parts, with the numbers that "auto" and a cutoff stand for on this recording."""
        parts, labels = dict(self.parts), self.model.labels
        for label, term in self.of_kind(Regulariser).items():
            weights = {labels[on]: weight for on, weight in self.weights[label].items()}
            changes: dict[str, Any] = {"cutoff": None} if isinstance(term, Smoothness) else {}
            parts[label] = replace(term, weight=weights or 0.0, **changes)
        for label, fit in self.of_kind(DataFit).items():
            parts[label] = replace(fit, noise=self.settings.noise[label])
        return parts

    @cached_property
    def weights(self) -> dict[str, dict[int, float]]:
        """Those of each regulariser, by variable."""
        weights, terms = self.settings.weights, self.of_kind(Regulariser).items()
        searched = [k for k, term in terms if term.weight == "auto" and not isinstance(term, Smoothness)]
        if (
            not any(weight for label in searched for weight in weights[label].values())
            or not self.signals_set_level
        ):
            return weights
        factor = best_factor(self._with_jump(self._form(weights)), searched)
        return weights | {label: {on: factor * w for on, w in weights[label].items()} for label in searched}

    @cached_property
    def form(self) -> Form:
        """Everything but `Measured`, which can only be stated about a waveform."""
        return self._with_jump(self._form(self.weights))

    @property
    def jump(self) -> int | None:
        """The row of the grid at which the input jumps from its history, if it does."""
        return self.model.grid.history if self._jumps else None

    @property
    def chooses_smoothing(self) -> bool:
        """Weights that are numbers state the whole objective, and leave nothing to choose."""
        return any(isinstance(term.weight, str) and term.order for term in self.of_kind(Regulariser).values())

    @cached_property
    def _jumps(self) -> bool:
        if self.model.first_row or not self.model.grid.history or not self.chooses_smoothing:
            return False
        return jumps_at_start(self._form(self.settings.weights), lambda: self.settings.variance)

    def _with_jump(self, form: Form) -> Form:
        return form if self.jump is None else with_jump(form, self.jump)

    def _form(self, all_weights: Mapping[str, Mapping[int, float]]) -> Form:
        model, fits, scales = self.model, self.all_fits, self.model.scales(self.all_fits)
        squares = {label: list(by_signal.values()) for label, by_signal in self.settings.fits.items()}
        absolutes: dict[str, list[Squares]] = {}
        held: dict[int, float] = {}
        for label, term in self.of_kind(Regulariser).items():
            weights, smooth = all_weights[label], isinstance(term, Smoothness)
            taps = difference_taps(term.order) if term.order else UNFILTERED
            (squares if smooth else absolutes)[label] = [
                self._on_rows(taps, w, on) for on, w in weights.items()
            ]
            held |= {on: held.get(on, 0.0) + smooth * weight for on, weight in weights.items() if weight}
        repeats = {label: part for label, part in self.of_kind(Periodic).items() if part.period}
        squares[TIE_BREAK] = [
            replace(t, weights=self._on_rows(t.taps, t.weights, t.on).weights)
            for t in model.ties(fits, held, bool(repeats), bool(self._offsets))
        ]
        scale = scales.magnitude / self._level() if self.free_scale else 1.0
        modes = [term._modes(label, model, scale) for label, term in self.of_kind(ChannelUncertainty).items()]
        totals = {fit.on: fit.weights.sum() for fit in fits}
        return Form(
            model=model,
            free_scale=self.free_scale,
            squares=squares,
            absolutes=absolutes,
            averages={
                label: term._averages(model, scales.energy / scales.units**2 * self.needs_means)
                for label, term in self.of_kind(MeanMatch).items()
            },
            limits=self._limits(bool(held.get(0))),
            expressions={
                label: part
                for label, part in self.of_kind(OnVariables).items()
                if isinstance(part, Penalty | Constraint) or label in repeats
            },
            modes=modes[0] if modes else None,
            offsets={
                on: _OFFSET_TIE * totals.get(on, scales.energy / scales.units[on] ** 2)
                for on in self._offsets
            },
            arrival=model.arrival_cost(fits, scales),
            scales=scales,
            likely_scale=scale,
        )

    @cached_property
    def _stated_fits(self) -> list[Squares]:
        """The fits before any noise is estimated, so that a refusal comes first."""
        return [fit for fits in self.settings.stated.values() for fit in fits.values()]

    @cached_property
    def _offsets(self) -> list[int]:
        return sorted({on for part in self.of_kind(Offset).values() for on in part._on(self.model)})

    @cached_property
    def _open_levels(self) -> list[str]:
        setters = (part for part in self.parts.values() if isinstance(part, MeanMatch | Sparsity))
        fixed = {on for part in setters for on in part._on(self.model)}
        return self.model.open_levels(self._stated_fits, self._offsets, fixed)

    def _on_rows(self, taps: Array, weights: Array | float, on: int) -> Squares:
        """Squares on the rows that the model leaves to terms. In a stream they may read its history."""
        term, model = Squares.on_every_row(self.model.grid, taps, weights, on), self.model
        term.weights[: max(model.first_row, model.first_own(on) + model.grid.first_row(taps))] = 0.0
        return term

    @property
    def _first_limited(self) -> int:
        """Modes are not known over the history, so with them no limit can be asked of it."""
        return self.model.grid.history if self.of_kind(ChannelUncertainty) else self.model.first_row

    def _limits(self, smoothed: bool) -> dict[str, Limit]:
        free = np.arange(self.model.grid.size) < self._first_limited
        # Smoothing continues the input in a line, and a limit on that would bend the first samples.
        unseen = free | self.model.extrapolated(self.all_fits) if smoothed else free
        return {
            label + suffix: replace(limit, bound=np.where(free if limit.on else unseen, np.nan, limit.bound))
            for label, part in self.parts.items()
            if isinstance(part, Box | SlopeLimit)
            for suffix, limit in part._limits(self.model).items()
        }

    def _level(self) -> float:
        """About how large x is."""
        levels = [abs(term._target(self.model)) for term in self.of_kind(MeanMatch).values()]
        return float(max(levels or [np.nanmax(np.abs(self.model.recording.to_array()))])) or 1.0
