"""A reconstruction as a declaration."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cbp_opt import checks
from cbp_opt.channels import Channel
from cbp_opt.errors import EstimateWarning, InputError
from cbp_opt.problems.declaration import Declaration, labelled
from cbp_opt.problems.first_samples import against_first_state
from cbp_opt.problems.formulation import Formulation, Needs, require_recording
from cbp_opt.problems.horizon import MovingHorizon
from cbp_opt.problems.lag import hidden_samples, smoothed_samples
from cbp_opt.problems.nonlinear import trajectory_of
from cbp_opt.problems.open_inputs import held_near_mean
from cbp_opt.problems.parameters import Parameter, fitted_parameters
from cbp_opt.problems.parts import Part
from cbp_opt.problems.posterior import NEAR_MEAN, Solved
from cbp_opt.problems.refinement import refined_channels
from cbp_opt.problems.relinearise import needs_first_solve, solved
from cbp_opt.problems.solution import Solution, solution_of
from cbp_opt.problems.solvers.choice import Solver
from cbp_opt.problems.squares import Squares
from cbp_opt.problems.states import StateModel
from cbp_opt.recording import FrozenMapping, Recording

if TYPE_CHECKING:
    from cbp_opt.problems.solvers.general import CvxpyForm

_MUCH_OPEN = 0.05  # of the samples
_LAG_S = 0.1
_SAMPLING_ZEROS = 3  # samples, which sampling alone may cost any plant


class Problem:
    """Find the inputs behind `recording` that minimise the terms among `parts`, within the constraints.

    A problem never changes: `add` and `replace` return new ones, which reuse its work.

    Args:
        recording: The signals, in any unit and at any rate. Those that the plant does not name are not used.
        plant: A mapping from each signal's name to its channel, or a system of python-control or SciPy, or a
            `control.frd`. Outputs without labels take the names of as many signals, in order.
        *parts: Terms and constraints, among them a `DataFit`.
        unknown: The inputs to find, by label or number. The default is every input that is not known.
        known: Maps the label of each known input to its samples, or to a constant. An input that is neither
            here nor unknown is read from the recording.
        initial: The first state: "free", "rest", one value per state with NaN where it is free, or a mapping
            from the labels of states to values.
        free_scale: The channels are known only up to a shared positive factor, which is solved for too. The
            unknowns are then the scale and z = scale * x, which keeps the problem convex (Magbool, Eq. 23).
        jacobian: For an `nlsys`, a function (t, x, u, params) that gives the derivatives (A, B, C, D) of its
            update and output functions. By default they are found by differences.

    Raises:
        InputError: A label is unknown, a part does not suit the recording, the signals cannot tell two inputs
            apart, or nothing sets the level or the scale.

    Example:
        >>> import control
        >>> from cbp_opt import Recording
        >>> from cbp_opt.problems import Box, DataFit, Problem
        >>> tank = control.ss(1, 1, 1, 1, dt=1, inputs="inflow", outputs="level")
        >>> recording = Recording({"level": [1.0, 3.0, 2.0]}, fs=1)
        >>> Problem(recording, tank, DataFit(), Box(0, None), initial="rest").solve().inputs.round(3) + 0
        array([[1. , 1.5, 0. ]])
    """

    def __init__(
        self,
        recording: Recording,
        plant: Any,
        *parts: Part,
        unknown: int | str | Sequence[int | str] | None = None,
        known: Mapping[str, Any] | Sequence[int | str] | None = None,
        initial: Any = "free",
        free_scale: bool = False,
        jacobian: Callable[..., Any] | None = None,
    ) -> None:
        self._plant, self._parameters = plant, FrozenMapping[Parameter]({})
        self._formulation = Formulation.of(recording, plant, unknown, known, initial).with_jacobian(jacobian)
        self._declare(recording, labelled(parts), checks.flag("free_scale", free_scale), None)

    @property
    def recording(self) -> Recording:
        """The signals that the plant names."""
        return self._declaration.model.recording

    @property
    def plant(self) -> Any:
        """The plant as it was given."""
        return self._plant

    @property
    def channels(self) -> Mapping[str, Channel]:
        """The channel of each signal, if the plant has one input."""
        return FrozenMapping(self._formulation.plant.as_channels())

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """Those that `refine_channels` fitted by name, with their standard deviations."""
        return self._parameters

    @property
    def parts(self) -> Mapping[str, Part]:
        """The terms and constraints, by label."""
        return FrozenMapping(self._declaration.parts)

    def add(self, *parts: Part) -> "Problem":
        """This problem with further terms or constraints.

        Args:
            *parts: The parts to add.
        """
        return self._variant(self._given, labelled([*self.parts.values(), *parts]))

    def replace(
        self, *parts: Part, recording: Recording | None = None, known: Mapping[str, Any] | None = None
    ) -> "Problem":
        """This problem with some parts exchanged, or for another recording.

        Args:
            *parts: Each takes the place of the part with its label.
            recording: Other samples of the same signals.
            known: Other samples of known inputs.

        Raises:
            InputError: The problem has no part with one of the labels.
        """
        changes = labelled(parts)
        for label in changes:
            if label not in self.parts:
                raise InputError(
                    f"The problem has no part {label!r} to replace; it has {', '.join(self.parts)}. Use add."
                )
        if recording is not None:
            self._formulation.require_one_source(require_recording(recording), known or {})
        return self._variant(
            self._given if recording is None else recording, {**self.parts, **changes}, known
        )

    def solve(
        self,
        solver: str | None = "auto",
        *,
        start: Solution | Mapping[str, Any] | None = None,
        max_iterations: int | None = None,
    ) -> Solution:
        """The verified optimum.

        Args:
            solver: "banded", "clarabel", "osqp" or "scs". "auto" takes "banded" unless a part needs CVXPY.
            start: The solution of a similar problem. It saves the banded solver iterations, and the optimum
                is the same. On a nonlinear plant the search starts there, or from a mapping of labels to
                rough samples of inputs and states.
            max_iterations: The most iterations of one solve.

        Returns:
            The inputs and states, with their costs, duals and uncertainty.

        Raises:
            InfeasibleError: Constraints conflict. It names them.
            SolverError: No solver reached a point that meets the optimality conditions.
            InputError: The problem needs a general solver and is too large for one, and none was named.
        """
        chosen = Solver.named(solver, max_iterations)
        own = self._declaration
        if own.model.plant.dynamics and isinstance(start, Mapping):
            return self._solution(solved(own, chosen, None, start))
        if start is not None and not isinstance(start, Solution):
            raise InputError(f"start must be the Solution of an earlier solve, not a {type(start).__name__}.")
        earlier = None if start is None else start._solved
        trajectory = trajectory_of(earlier) if earlier and earlier.form.model.grid == own.model.grid else None
        found = solved(own, chosen, None if start is None else start._multipliers, trajectory)
        return self._solution(_held(own, found) if _may_hold(own) else found)

    def refine_channels(
        self,
        spread: float = 0.2,
        *,
        parameters: str | Sequence[str] | None = None,
        solver: str | None = "auto",
    ) -> "Problem":
        """This problem with parameters of its plant fitted, together with any unknown inputs.

        The evidence is that the signals must agree with each other, with the known inputs, and with whatever
        knowledge the problem holds. The search is local.

        Args:
            spread: How far each parameter may be off: the standard deviation of its logarithm, or of the
                parameter itself if it starts at 0.
            parameters: Names among the `params` of an `nlsys`, or of channels such as "signal.transit_time".
                The default is every number in `params`, or of a tube-load, wall or delay.
            solver: As for `solve`. It runs a few dozen times.

        Returns:
            The problem to `solve`. Its `plant` and `channels` are the refined ones. Its `parameters` hold
            those that were named, or all of an `nlsys`, and a warning lists any that are not determined.

        Raises:
            InputError: The plant has no parameters, or none of a name.
        """
        spread, own, chosen = (
            checks.number("spread", spread, above=0),
            self._declaration,
            Solver.named(solver),
        )
        refined, plant = copy.copy(self), self._formulation.plant
        if plant.dynamics:
            found = fitted_parameters(own, parameters, spread, chosen)
            dynamics = plant.dynamics.with_params({name: each.value for name, each in found.items()})
            refined._plant, plant = dynamics.to_control(), replace(plant, dynamics=dynamics)
        else:
            refined._plant, found = refined_channels(own, plant.channels or {}, parameters, spread, chosen)
            plant = replace(plant, channels=FrozenMapping(refined._plant))
        refined._formulation, refined._parameters = (
            replace(self._formulation, plant=plant),
            FrozenMapping(found),
        )
        refined._declare(self._given, self.parts, own.free_scale, None)
        return refined

    def stream(
        self,
        horizon: float | None = None,
        *,
        lag: float | None = None,
        step: float = 0.1,
        solver: str | None = "auto",
    ) -> MovingHorizon:
        """This problem as a moving-horizon estimator, for signals that arrive in chunks.

        The problem's own recording gives the rate and settles every "auto". Its samples are not pushed.

        Args:
            horizon: The seconds in each solve. Constraints and your own functions see these. By default 2,
                or twice the lag and the step if that is longer.
            lag: The seconds to wait after a sample has reached the farthest sensor. By default 0.1, or as
                long as the smoothing and the plant's unstable zeros and delays need.
            step: The seconds between solves; at least one sample.
            solver: As for `solve`.

        Raises:
            InputError: The horizon is too short for the lag and the step, or for a part.
        """
        own, chosen = self._declaration, Solver.named(solver)
        near_mean: Sequence[Squares] = ()
        if own.model.plant.dynamics:
            own = solved(own, chosen).stated or own
        elif self._formulation.plant.channels is None and _may_hold(own):  # a stream waits for a delay
            near_mean = _held(own, solved(own, chosen)).form.squares.get(NEAR_MEAN, ())
        if self._formulation.plant.channels is None and not isinstance(own.model, StateModel):
            needs = replace(self._needs, wraps=False, streams=True)
            own = replace(own, model=self._formulation.model(self._given, needs))
        hidden = hidden_samples(own.model) / self.recording.fs
        if lag is None:
            ahead = smoothed_samples(own.form, lambda: own.settings.variance) / self.recording.fs
            room = np.inf if horizon is None else checks.number("horizon", horizon, above=0) / 2
            lag = max(_LAG_S, hidden, min(ahead, room))
        elif checks.number("lag", lag, at_least=0) < hidden / 2 - _SAMPLING_ZEROS / self.recording.fs:
            warnings.warn(
                f"An unstable zero or a delay hides each input for about {hidden:.3g} s, so with lag={lag:g} "
                "the stream mostly guesses it. Leave out lag=.",
                EstimateWarning,
                stacklevel=2,
            )
        return MovingHorizon(own, horizon, lag, step, chosen, near_mean)

    def to_cvxpy(self) -> "CvxpyForm":
        """A fresh CVXPY form: `.problem`, `.z`, `.scale`, and `.costs` and `.constraints` by label.

        A problem with `Measured` or a nonlinear plant is solved first, and linearised at its solution.
        """
        from cbp_opt.problems.solvers.general import cvxpy_form

        own = self._declaration
        return cvxpy_form(solved(own, Solver()).form if needs_first_solve(own) else own.form)

    def __repr__(self) -> str:
        free = ", free scale" if self._declaration.free_scale else ""
        return f"<Problem on {', '.join(self.recording.names)}: {', '.join(self.parts)}{free}>"

    def _solution(self, found: Solved) -> Solution:
        settings, stated = (found.stated or self._declaration).settings, self._formulation.first_state(1)
        if not np.isnan(stated).all() and not found.form.model.grid.periodic:
            sign = against_first_state(found.form, found.optimum, lambda: settings.estimated_noise)
            if sign:
                warnings.warn(
                    f"The signals do not start as initial= says: {sign}. Leave it out, or add Offset() if a "
                    "signal is not zero at rest.",
                    EstimateWarning,
                    stacklevel=3,
                )
        return solution_of(self._declaration, found)

    def _variant(
        self, recording: Recording, parts: Mapping[str, Part], known: Mapping[str, Any] | None = None
    ) -> "Problem":
        variant = copy.copy(self)
        if known is not None:
            variant._formulation = replace(self._formulation, known={**self._formulation.known, **known})
        variant._declare(recording, parts, self._declaration.free_scale, None if known else self)
        return variant

    def _declare(
        self, recording: Recording, parts: Mapping[str, Part], free_scale: bool, earlier: "Problem | None"
    ) -> None:
        needs = Needs.of(self._formulation.plant, recording, parts.values(), free_scale)
        model = earlier._declaration.model if earlier and earlier._needs == needs else None
        if model is None or recording is not self._given:
            model = self._formulation.model(recording, needs, model)
        self._given: Recording = recording
        self._needs: Needs = needs
        self._declaration: Declaration = Declaration(model, parts, free_scale)


def _may_hold(own: Declaration) -> bool:
    return own.chooses_smoothing and not (needs_first_solve(own) or own.free_scale or own.form.modes)


def _held(own: Declaration, found: Solved) -> Solved:
    found, moved = held_near_mean(found, own.settings)
    if moved.max() > _MUCH_OPEN:
        warnings.warn(
            f"The signals leave {moved.max():.0%} of {own.model.inputs[moved.argmax()]!r} open, as a slow "
            "zero, a delay or a gap does, so it is only held near its mean there. See band(), and give "
            "initial= if you know it.",
            EstimateWarning,
            stacklevel=3,
        )
    return found
