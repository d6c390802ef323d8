"""The matrices that a gain is designed on, for those who design their own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cbp_opt.channels import Channel
from cbp_opt.channels.plant import Selection
from cbp_opt.channels.system import System
from cbp_opt.checks import Array
from cbp_opt.observers.certificate import read_only
from cbp_opt.observers.designs.exact import reductions
from cbp_opt.observers.designs.gains import Request
from cbp_opt.observers.errors import DesignError
from cbp_opt.observers.feasibility import as_driven, assess
from cbp_opt.observers.model import model_of
from cbp_opt.observers.reduction import InverseForm

if TYPE_CHECKING:
    import control


@dataclass(frozen=True, eq=False, repr=False)
class AugmentedPlant(InverseForm):
    """A plant whose unknown inputs have been solved for, so that the error of a gain L obeys A - L C.

    With a `driving` signal it is the system from that signal to the others (Ghasemi, Eq. 4-5). Each row of E
    then picks another signal, and subtracts what the driving one feeds straight through to it.

    Attributes:
        channels: The models by signal name, if channels were given.
        fs: The sampling rate in hertz.
        names: The signals, in the order of z.
        driving: The signal whose channel is inverted; empty if all outputs are used alike.
        form: "aligned" or "literal".
        leads: The samples by which each signal is advanced to give z.
    """

    channels: Mapping[str, Channel]
    fs: float
    names: tuple[str, ...]
    driving: str
    form: str
    leads: Array

    def state_space(self) -> "control.StateSpace":
        """From the advanced driving signal to the others or, without one, from z to C x - E z."""
        columns = [self.names.index(self.driving)] if self.driving else slice(None)
        return System(self.A, self.B, self.C, -self.E, self.fs).pick(inputs=columns).to_control()

    def __repr__(self) -> str:
        driver = f", driven by {self.driving!r}" if self.driving else ""
        return f"<AugmentedPlant, {self.form}: {self.order} states at {self.fs:g} Hz{driver}>"


def augmented_plant(
    channels: Any,
    fs: float | None = None,
    *,
    driving: str | None = None,
    form: str = "aligned",
    noise: Mapping[str, float] | None = None,
    unknown: Selection = (0,),
    outputs: Selection | None = None,
) -> AugmentedPlant:
    """Solve for the unknown inputs, which leaves a plant that the signals drive.

    Args:
        channels: The channels by signal name, or a plant.
        fs: The sampling rate in hertz. A discrete plant has its own.
        driving: The signal whose channel is inverted; a plant of one input is then split into channels. For
            channels it is by default the first that is minimum phase, unless another's inverse passes far
            less noise.
        form: "aligned" advances every channel's signal by its own delay. "literal" meets Ghasemi's Theorem 2
            to the letter by delaying the other signals until their channels are strictly proper with no zero
            at the origin, after which they hardly reach the estimate.
        noise: Each signal's noise RMS, by name. Only the ratios matter; equal by default.
        unknown: A plant's unknown inputs, by number or name. The others are known.
        outputs: The outputs that are measured, by number or name; all by default.

    Returns:
        The matrices that a gain is designed on.

    Raises:
        DesignError: The outputs do not determine the inputs, or there are too many states.
    """
    model = as_driven(model_of(channels, fs, unknown, outputs, noise=noise), driving, form)
    rate, found = model.rate, assess(model, driving, form)
    if found.delay is None:
        raise DesignError(str(found))
    (reduction,) = reductions(model, found, Request("given", form=form), model.stagger)
    inverse, n = reduction.measured, len(reduction.basis)
    matrices = map(read_only, (inverse.A, inverse.B, inverse.C, inverse.E, inverse.Cu[n:], inverse.Du[n:]))
    described = model.channels or {}, rate, model.plant.signals, found.driving, form, reduction.leads
    return AugmentedPlant(*matrices, inverse.width, *described)  # type: ignore[call-arg, arg-type]
