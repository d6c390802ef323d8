"""A method as a value, and the options of its steps."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

from cbp_opt import checks
from cbp_opt.channels import Channel
from cbp_opt.channels.compose import as_channels
from cbp_opt.errors import InputError
from cbp_opt.identification.known import known
from cbp_opt.methods.reconstruction import reconstruct
from cbp_opt.recording import Recording
from cbp_opt.result import Estimate
from cbp_opt.steps import Deconvolver, Identification, Identifier, Needs, name_of, needs_of, settle


@dataclass(frozen=True, eq=False, repr=False)
class Method:
    """A named way from signals to the central wave: two steps, or one recipe that does it all.

    Attributes:
        name: What `estimate` and the command line call it.
        recipe: Takes a finite `Recording` without a reference, and options by keyword. It gives an
            `Estimate`, or one value per sample in mmHg, and may state its `Needs` as its attribute `needs`.
            A method of two steps makes its own recipe from them.
        identifier: The first of two steps.
        deconvolver: The second.
        description: What it does, with a summary in the first line. By default the docstring of its step.
        takes_channels: Whether its two steps offer `channels=` in place of the identifier.
        given: The options that were set.
    """

    name: str
    recipe: Callable[..., Any] = None  # type: ignore[assignment]  # made from the steps
    _: KW_ONLY
    identifier: Identifier | None = None
    deconvolver: Deconvolver | None = None
    description: str = ""
    takes_channels: bool = False
    given: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        settle(self, description=self.description or inspect.getdoc(self.deconvolver or self.recipe) or "")
        if self.identifier is not None and self.deconvolver is not None:
            settle(self, recipe=partial(_both_steps, self.identifier, self.deconvolver))
        elif not callable(self.recipe) or self.identifier or self.deconvolver:
            raise InputError(f"Method {self.name!r} needs a recipe, or both an identifier and a deconvolver.")

    @property
    def summary(self) -> str:
        """The first line of the description."""
        return self.description.partition("\n")[0]

    @property
    def options(self) -> dict[str, object]:
        """Each option's value, by name: its default, unless it was set."""
        if self.deconvolver is None:
            return options_of(self.recipe) | dict(self.given)
        channels = {"channels": None} if self.takes_channels else {}
        return channels | options_of(self.identifier) | options_of(self.deconvolver) | dict(self.given)

    @cached_property
    def needs(self) -> Needs:
        """What its steps together ask of a recording."""
        if self.deconvolver is None:
            needs = needs_of(getattr(self.recipe, "func", self.recipe))
            if (channels := self.given.get("channels")) is None:
                return needs
            return replace(needs, signals=tuple(channels), blind=False, min_signals=1, sites=())
        first, second = needs_of(self.identifier), needs_of(self.deconvolver)
        fewest = max(first.min_signals, second.min_signals) if first.blind else 1
        most = min((needs.max_signals for needs in (first, second) if needs.max_signals), default=None)
        sites = tuple(s for s in first.sites or second.sites if s in (second.sites or first.sites))
        names = (
            f"The identifier {name_of(self.identifier)!r} does not go with the {name_of(self.deconvolver)}"
        )
        if most is not None and fewest > most:
            raise InputError(
                f"{names}: one takes at most {most} signal{'s' * (most > 1)}, and the other needs at least "
                f"{fewest}. Choose another identifier or method."
            )
        if first.sites and not sites:
            raise InputError(f"{names}: they have no site in common. Choose another identifier or method.")
        windowed = first.windowed and second.windowed
        return replace(first, min_signals=fewest, max_signals=most, sites=sites, windowed=windowed)

    @property
    def fixed_channels(self) -> Mapping[str, Channel] | None:
        """The channels, if they are given rather than identified."""
        given = self.identifier
        return given.channels if isinstance(given, Identification) else self.given.get("channels")

    def __repr__(self) -> str:
        return f"<Method {self.name}>"


def configured(method: Method, options: Mapping[str, Any]) -> Method:
    """`method` with some of its options set. Each goes to every step that has a field of its name."""
    options = dict(options)
    if method.deconvolver is None:
        if options.get("channels") is not None:
            options["channels"] = as_channels(options["channels"])
        if options.get("bounds") is not None:
            options["bounds"] = checks.pressure_bounds(options["bounds"])
        return replace(method, recipe=with_options(method.recipe, options), given=options)
    first, second = options_of(method.identifier), options_of(method.deconvolver)
    own = {name: value for name, value in options.items() if name in first}
    if options.get("channels") is None or "channels" in first:
        identifier = with_options(method.identifier, own)
    elif idle := [name for name, value in own.items() if name not in second and _differs(value, first[name])]:
        raise InputError(
            f"{' and '.join(idle)} would steer identification, which channels= skips. Drop either."
        )
    else:
        identifier = known(options["channels"])
    deconvolver = with_options(method.deconvolver, {k: v for k, v in options.items() if k in second})
    return replace(method, identifier=identifier, deconvolver=deconvolver, given=options)


def _both_steps(first: Identifier, second: Deconvolver, recording: Recording, /, **options: Any) -> Estimate:
    method = configured(Method("", identifier=first, deconvolver=second), options)
    assert method.identifier is not None
    assert method.deconvolver is not None
    return reconstruct(recording, method.identifier, method.deconvolver)


def _differs(value: object, default: object) -> bool:
    return value is not default and not (isinstance(value, str | int | float) and value == default)


def options_of(step: Any) -> dict[str, object]:
    """A dataclass's fields or a function's keyword arguments, each with its value or default."""
    if not needs_of(step).blind:  # known channels are no settings
        return {}
    if dataclasses.is_dataclass(step):
        fields = (f for f in dataclasses.fields(step) if f.init and f.metadata.get("option", True))
        return {field.name: getattr(step, field.name) for field in fields}
    if not callable(step) or isinstance(step, Identifier | Deconvolver):
        return {}
    try:
        parameters = list(inspect.signature(step).parameters.values())[1:]
    except ValueError:  # compiled functions may have no signature
        return {}
    named = (p for p in parameters if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD))
    return {p.name: None if p.default is p.empty else p.default for p in named}


def with_options(step: Any, options: Mapping[str, Any]) -> Any:
    """`step` with some of `options_of(step)` set. A dataclass checks them as it is built."""
    if not options:
        return step
    if dataclasses.is_dataclass(step) and not isinstance(step, type):
        return replace(step, **options)
    return partial(step, **options)


def check(method: Method, recording: Recording) -> None:
    """Let each step refuse settings that do not suit these signals."""
    for step in (method.identifier, method.deconvolver, method.recipe):
        if (refuse := getattr(step, "check", None)) is not None:
            refuse(recording)
