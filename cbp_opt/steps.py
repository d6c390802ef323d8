"""The two steps of a method, and what passes between them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from cbp_opt import checks
from cbp_opt.channels import Channel
from cbp_opt.channels.compose import as_channels
from cbp_opt.channels.sensor import Sensor, undo
from cbp_opt.channels.viscoelastic import Viscoelastic
from cbp_opt.checks import Array, Mask
from cbp_opt.errors import InputError
from cbp_opt.findings import Finding, Reported, taking_sentences
from cbp_opt.recording import Recording
from cbp_opt.sites import site_of

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from cbp_opt.result import Estimate

# The metadata of a step's field that holds its tuned constants, and is no option of `estimate`.
TUNING = {"option": False}


@taking_sentences
@dataclass(frozen=True, eq=False, repr=False)
class Identification(Reported):
    """The channels of a recording, with all that their identifier knows and doubts.

    It is an identifier too, which gives itself: pass it as `identifier=` to use it on another recording.

    Attributes:
        channels: The channel of each signal, by name.
        assumed_delay: The seconds assumed from the aorta to the nearest site. None if the channels are
            known, so that a result is in aortic time.
        level: The aortic mean in mmHg. None leaves it to the channels' gains.
        uncertainty: Equally likely errors of the mean aortic beat, in mmHg, level included: one row each,
            over one cycle from the middle of the upstroke. None if the identifier cannot say.
        bandwidth: The hertz up to which the channels deserve trust; None for all.
        noise: The RMS of the noise in these very signals, by name, if the identifier has estimated it.
        sharpen: Gives a pulse filtered from these very signals the finer detail that the identifier knows.
        signals: What the channels end in, if that is not the recording as measured.
        sensors: The faults that were undone to give those, and are undone in any other signals too.
        means: The mean of each signal that `level` goes with. On other signals the level moves with them.
        source: The name of the identifier.
        calibration: What set the level and the scale.
        findings: Choices made on the user's behalf, and reasons to doubt the channels. Your own step may
            pass them as plain sentences, with `notes=` and `warnings=`.
        details: Further output: plain values and arrays.
    """

    channels: Mapping[str, Channel]
    _: KW_ONLY
    assumed_delay: float | None = None
    level: float | None = None
    uncertainty: Array | None = None
    bandwidth: float | None = None
    noise: Mapping[str, float] = field(default_factory=dict)
    sharpen: Callable[[Array], Array] | None = None
    signals: Recording | None = None
    sensors: tuple[Sensor, ...] = ()
    means: Mapping[str, float] = field(default_factory=dict)
    source: str = ""
    calibration: str = "channel gains"
    findings: tuple[Finding, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        settle(self, channels=as_channels(self.channels))
        settle(self, level=optional(checks.number, "level", self.level))
        optional(checks.number, "assumed_delay", self.assumed_delay, at_least=0)
        optional(checks.number, "bandwidth", self.bandwidth, above=0)
        if self.uncertainty is not None:
            errors = np.asarray(self.uncertainty, dtype=float)
            if errors.ndim != 2 or min(errors.shape) < 2 or not np.isfinite(errors).all():
                raise InputError("uncertainty must be a finite array of (draws, points in a beat), in mmHg.")
            settle(self, uncertainty=errors)

    @property
    def blind(self) -> bool:
        """Whether the channels came from signals, rather than being known."""
        return self.assumed_delay is not None

    @property
    def needs(self) -> "Needs":
        """The signals that it has channels for."""
        walled = (
            site_of(name)
            for name, channel in self.channels.items()
            if any(isinstance(part, Viscoelastic) for part in getattr(channel, "parts", [channel]))
        )
        cuffs = tuple(filter(None, walled))
        return Needs(signals=tuple(self.channels), blind=False, pressures=self.blind, cuff_sites=cuffs)

    def identify(self, recording: Recording) -> "Identification":
        """These channels for other signals, with the level moved as far as their means have.

        Args:
            recording: Some or all of the signals that have channels.
        """
        corrected = undo(recording, self.sensors)
        means = {name: float(corrected[name].mean()) for name in self.channels if name in recording}
        moved = [mean - self.means[name] for name, mean in means.items() if name in self.means]
        level = self.level + float(np.mean(moved)) if self.level is not None and moved else self.level
        channels = {name: self.channels[name] for name in means}
        signals = None if corrected is recording else corrected
        found = replace(self, channels=channels, level=level, means=means, signals=signals)
        same = means.keys() == self.means.keys() and np.allclose(moved, 0, atol=1e-9)
        return found if same else replace(found, noise={}, sharpen=None)

    def __repr__(self) -> str:
        source = f" by {self.source}" if self.source else ""
        return f"<Identification of {', '.join(self.channels)}{source}: {len(self.warnings)} warnings>"


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a step asks of `estimate`. A step without a `needs` attribute has these defaults.

    Attributes:
        min_signals: How many signals it needs. A deconvolver's count holds for blind channels only.
        max_signals: How many it can use, if limited.
        sites: The sites that it has a model for, best first. Empty if any signal will do.
        signals: The names of the only signals that it can use, if it is tied to some.
        choose: Picks the names of its inputs from a recording, as a trained model does.
        windowed: Whether a long recording is handed over in windows.
        blind: Whether an identifier finds the channels from the signals.
        pressures: Whether given channels end in plain pressures, so that a zero which slips can be seen.
        raw_cuffs: Whether an identifier takes uncalibrated signals, and the `cuff` option as a field.
        plain_cuff: Whether a cuff is by default applied as devices do, without a model of the arteries.
        cuff_sites: The sites at which it has its own model of a cuff, whose wall is then left in the signal.
        prior: The prior over sound signals that an identifier shares with the check of the sensors. Only
            then are the faults of a window corrected, and not just named.
        mean_beat: Whether an identifier reads only the mean beat. Its channels are then kept from one window
            to the next while that stays the same.
        measured_means: Whether a deconvolver applies the identification's level itself. Otherwise the
            signals reach it with the means that the level and the channels imply.
    """

    min_signals: int = 1
    max_signals: int | None = None
    sites: tuple[str, ...] = ()
    signals: tuple[str, ...] = ()
    choose: Callable[[Recording], Sequence[str]] | None = None
    windowed: bool = True
    blind: bool = True
    pressures: bool = False
    raw_cuffs: bool = False
    plain_cuff: bool = False
    cuff_sites: tuple[str, ...] = ()
    prior: Any = None
    mean_beat: bool = False
    measured_means: bool = False


@runtime_checkable
class Identifier(Protocol):
    """The first step: from signals to channels.

    If it is a dataclass, its fields are options of `estimate`. It may have a `name`, its `needs`, and a
    method `check(recording)` that refuses settings which do not suit the signals, before any work.
    """

    def identify(self, recording: Recording) -> Identification:
        """The channels of the signals.

        Args:
            recording: Finite and calibrated, with no reference in it; perhaps one periodic beat.
        """


@runtime_checkable
class Deconvolver(Protocol):
    """The second step: from signals and channels to the central wave. Options work as an `Identifier`'s."""

    def deconvolve(self, recording: Recording, identification: Identification) -> "Estimate | ArrayLike":
        """One value per sample in mmHg, alone or as an `Estimate` with notes, warnings and details.

        Args:
            recording: Exactly the signals that have channels, in their order.
            identification: What the first step found. Its doubts reach the result without help.
        """


def completed(found: Any, recording: Recording, identifier: Identifier) -> Identification:
    """What an identifier gave, checked, and with its source and the signals' means filled in."""
    if isinstance(found, Mapping):
        found = Identification(found)
    if not isinstance(found, Identification):
        raise InputError(
            f"The identifier {name_of(identifier)!r} gave a {type(found).__name__}. It must give an "
            "Identification, or the channel of each signal by name."
        )
    signals = found.signals or recording
    for name in found.channels:
        checks.choice(f"signal in the channels of {name_of(identifier)!r}:", name, signals.names)
    delay = found.assumed_delay
    if delay is None and needs_of(identifier).blind:
        delay = arrival_time(found.channels, recording.fs)
    means = {name: float(signals[name].mean()) for name in found.channels}
    return replace(found, assumed_delay=delay, means=means, source=found.source or name_of(identifier))


def needs_of(step: object) -> Needs:
    return getattr(step, "needs", Needs())


def name_of(step: object) -> str:
    return str(getattr(step, "name", None) or getattr(step, "__name__", type(step).__name__))


def settle(step: object, **fields: Any) -> None:
    """Replace fields of a frozen step by their checked values, from its `__post_init__`."""
    for name, value in fields.items():
        object.__setattr__(step, name, value)


def optional(check: Callable[..., Any], name: str, value: object, *known: Any, **limits: Any) -> Any:
    """`check(name, value)`, unless `value` is None."""
    return None if value is None else check(name, value, *known, **limits)


def arrival_time(channels: Mapping[str, Channel], fs: float) -> float:
    """The seconds until the wave reaches the nearest sensor."""
    return min(channel.arrival_time(fs) for channel in channels.values())


def not_yet_arrived(recording: Recording, arrival: float) -> Mask:
    """The last samples, whose wave takes `arrival` seconds to reach the nearest sensor."""
    unseen = 0 if recording.periodic else int(np.ceil(arrival * recording.fs - 1e-9))
    return np.arange(len(recording)) >= len(recording) - unseen


def highest_mean(recording: Recording) -> str:
    """The signal whose mean is nearest the aorta's, since friction only lowers it."""
    return max(recording.names, key=lambda name: float(recording[name].mean()))
