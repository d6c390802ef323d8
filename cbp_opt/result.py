"""What every method returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cbp_opt.checks import Array, Mask
from cbp_opt.findings import Finding, Reported, quality, taking_sentences

if TYPE_CHECKING:
    import pandas as pd

    from cbp_opt.channels import Channel
    from cbp_opt.channels.sensor import Sensor
    from cbp_opt.observers import Observer
    from cbp_opt.steps import Identification

Interval = tuple[float, float]


@dataclass(frozen=True)
class Stretch:
    """Samples `start` up to but excluding `stop`, left out for `reason`, as seen on `signal`.

    `cause` is the error's message, where the reason is that the estimation failed.
    """

    start: int
    stop: int
    reason: str
    signal: str
    cause: str = field(default="", repr=False)


class IdentifiedChannels(dict[str, "Channel"]):
    """The channels of a result. Handed on unchanged as `channels=`, they bring their identification."""

    def __init__(self, channels: Mapping[str, "Channel"], identification: "Identification") -> None:
        super().__init__(channels)
        self._as_found, self._identification = dict(channels), identification

    @property
    def identification(self) -> "Identification | None":
        return self._identification if self == self._as_found else None


@taking_sentences
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(Reported):
    """A central pressure waveform on the clock of its recording, with how it was obtained.

    Attributes:
        pressure: One value per input sample, in mmHg; NaN where the input was unusable.
        fs: The sampling rate in hertz.
        start_time: The time of the first sample, in seconds.
        periodic: Whether the waveform is a whole number of cycles.
        band: The lower and upper edge of a 90% band on `pressure`, if the method has one.
        extrapolated: True for the last samples, whose wave had not yet reached a sensor; and for the first,
            which a lone signal with a known channel mixes with an earlier echo.
        excluded: The stretches left out, each with its reason.
        systolic: The mean of the usable beats' maxima, in mmHg.
        diastolic: Likewise of their minima.
        mean: The time average over those beats, in mmHg.
        heart_rate: Beats per minute; NaN where no beat was found.
        systolic_interval: A 90% interval in mmHg, if the method has one.
        pulse_pressure_interval: Likewise.
        beat_draws: Equally likely mean aortic beats in mmHg, if the method can say: one row each, over one
            cycle from about the foot.
        method: The name of the method.
        signals: The names of the signals used.
        channels: The channel used for each signal; empty for a method without a channel model.
        sensors: What was undone in the measured signals, in that order: each is a `cbp_opt.sensors.Sensor`.
        identification: What the first step found, to hand on as `identifier=`.
        observer: The observer that made the waveform, if one did. It is not saved with the result.
        assumed_delay: The seconds that a blind method assumed from the aorta to the nearest site.
            None when the channels were known, so that the result is in aortic time.
        calibration: What set the level and scale.
        solver: The solver that ran, if any.
        costs: With constraints, the value of each term of the problem, by label.
        duals: With constraints, the multiplier of each, by label: non-zero where it binds.
        findings: All that a user should know of it. `notes`, `cautions`, `omissions` and `warnings` give
            them as sentences. Your own step may pass plain sentences, as `notes=` and `warnings=`.
        settings: The options in force, as plain values.
        details: Further output of the method: plain values and arrays.
        provenance: Library versions and a hash of the input.
    """

    pressure: Array
    fs: float
    start_time: float = 0.0
    periodic: bool = False
    band: tuple[Array, Array] | None = None
    extrapolated: Mask = field(default_factory=lambda: np.zeros(0, dtype=bool))
    excluded: tuple[Stretch, ...] = ()

    systolic: float = math.nan
    diastolic: float = math.nan
    mean: float = math.nan
    heart_rate: float = math.nan
    systolic_interval: Interval | None = None
    pulse_pressure_interval: Interval | None = None
    beat_draws: Array | None = None

    method: str = ""
    signals: tuple[str, ...] = ()
    channels: Mapping[str, "Channel"] = field(default_factory=dict)
    sensors: tuple["Sensor", ...] = ()
    identification: "Identification | None" = None
    observer: "Observer | None" = None
    assumed_delay: float | None = None
    calibration: str = "channel gains"
    solver: str | None = None
    costs: Mapping[str, float] = field(default_factory=dict)
    duals: Mapping[str, Array] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    provenance: Mapping[str, str] = field(default_factory=dict)
    _beats: Any = None  # what `observed_beats` found, and in which samples

    def __post_init__(self) -> None:
        if not len(self.extrapolated):
            object.__setattr__(self, "extrapolated", np.zeros(len(self.pressure), dtype=bool))
        if self.identification is not None:
            object.__setattr__(self, "channels", IdentifiedChannels(self.channels, self.identification))

    @property
    def pulse_pressure(self) -> float:
        return self.systolic - self.diastolic

    @property
    def quality(self) -> str:
        """The group that its findings put it in: "doubtful", "corrected", "incomplete" or "good"."""
        return quality(self.findings)

    @property
    def rhythm(self) -> str:
        """One of "regular", "ectopic", "irregular" and "unknown". `details["rhythm"]` has the times."""
        return str(self.details.get("rhythm", {}).get("kind", "unknown"))

    @property
    def time(self) -> Array:
        """The time of each sample, in seconds."""
        return self.start_time + np.arange(len(self.pressure)) / self.fs

    def to_frame(self) -> "pd.DataFrame":
        """The waveform as a table that starts with `time_s` and `central_mmHg`."""
        import pandas as pd

        columns: dict[str, Any] = {"time_s": self.time, "central_mmHg": self.pressure}
        if self.band is not None:
            columns |= {"low_mmHg": self.band[0], "high_mmHg": self.band[1]}
        return pd.DataFrame(columns | {"extrapolated": self.extrapolated})

    def __repr__(self) -> str:
        return (
            f"<Estimate by {self.method or 'an unnamed method'}: {self.systolic:.1f}/{self.diastolic:.1f} "
            f"mmHg, {len(self.pressure) / self.fs:g} s at {self.fs:g} Hz, {len(self.warnings)} warnings>"
        )
