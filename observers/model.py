"""What a design starts from: a plant or its channels, a rate, and the noise."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cbp_opt import checks
from cbp_opt.channels import Channel, LinearSystem, Series
from cbp_opt.channels.compose import as_one_system
from cbp_opt.channels.plant import Plant, Selection, as_plant
from cbp_opt.channels.sampled import SampledChannel
from cbp_opt.channels.sampled_plant import SampledPlant
from cbp_opt.channels.system import System
from cbp_opt.checks import Array, ComplexArray
from cbp_opt.errors import InputError
from cbp_opt.observers.errors import DesignError
from cbp_opt.recording import FrozenMapping, sampling_rate

MOST_PLANT_STATES, MOST_CHANNEL_STATES = 300, 2500
CIRCLE_MARGIN = 1e-7  # poles and zeros this close to the unit circle count as on it
_MOST_SEPARATED = 20  # states
_LASTING = 0.98  # the radius of a pole


def has_own_dynamics(channel: Channel) -> bool:
    if isinstance(channel, Series):
        return any(map(has_own_dynamics, channel.parts))
    return isinstance(channel, LinearSystem)


def outside_circle(points: ComplexArray) -> ComplexArray:
    """Those of `points` that lie on or outside the unit circle, the farthest first."""
    outside = points[np.abs(points) >= 1 - CIRCLE_MARGIN]
    return outside[np.argsort(-np.abs(outside))]


@dataclass(frozen=True, eq=False)
class Model:
    """`plant` holds a system, or channels whose delays a design advances one by one.

    `fs` is the observer's rate, or None in continuous time. `Q` and `R` are the covariances of process and
    measurement noise, and `noise_declared` is False if `R` gives only ratios. `channels` are the user's,
    if channels were given: they show no states, even where `plant` holds them as one system.
    """

    plant: Plant
    fs: float | None
    Q: Array
    R: Array
    noise_declared: bool = False
    channels: Mapping[str, Channel] | None = None

    @property
    def rate(self) -> float:
        if not self.fs:
            raise InputError("This needs samples. Give their rate in hertz as fs.")
        return self.fs

    @property
    def continuous(self) -> bool:
        """Whether the plant is a system in continuous time."""
        return self.plant.system is not None and not self.plant.system.fs

    @cached_property
    def paths(self) -> Mapping[str, Channel]:
        """The channel to each output of a plant of one input."""
        return self.channels or self.plant.as_channels()

    @cached_property
    def sampled(self) -> dict[str, SampledChannel]:
        return {name: channel.sample(self.rate) for name, channel in self.paths.items()}

    @cached_property
    def unstable_poles(self) -> dict[str, ComplexArray]:
        return {name: outside_circle(channel.poles()) for name, channel in self.sampled.items()}

    @property
    def needs_states(self) -> bool:
        """Whether it is a system, or channels that remember for longer than signals can be continued."""
        if self.plant.channels is None:
            return True
        slowest = max(np.abs(channel.poles()).max(initial=0) for channel in self.sampled.values())
        return bool(slowest > _LASTING) and all(map(has_own_dynamics, self.paths.values()))

    @cached_property
    def stagger(self) -> int:
        """By how many samples the outputs' delays differ, if a discrete plant is channels side by side."""
        plant = self.plant
        if self.continuous or plant.channels or len(plant.inputs) > 1 or self.order > _MOST_SEPARATED:
            return 0
        with suppress(InputError):  # an output that the input never reaches
            delays = [channel.delay_samples for channel in self.sampled.values()]
            return round(max(delays) - min(delays)) * (as_one_system(self.paths, self.fs) is None)
        return 0

    def response(self, hertz: Array) -> ComplexArray:
        """From the unknown inputs to the outputs, as (frequency, output, input)."""
        if self.plant.channels is None:
            return self.plant.from_unknown.frequency_response(hertz)
        return SampledPlant.of_channels(list(self.sampled.values())).frequency_response(hertz)

    @property
    def order(self) -> int:
        if self.plant.channels is None:
            return len(self.plant.states)
        return sum(stage.order for channel in self.sampled.values() for stage in channel.stages)

    @property
    def results(self) -> list[str]:
        """The labels of what is shown. x[0] becomes x_hat[0], so that it can be connected by name."""
        parts = (name.partition("[") for name in self.plant.states + self.plant.unknown)
        labels = [f"{stem}_hat{bracket}{end}" for stem, bracket, end in parts]
        return ["estimate"] if self.channels else labels

    def require_few_states(self) -> None:
        if self.order > MOST_CHANNEL_STATES:
            raise DesignError(
                f"The channels have {self.order} states at {self.fs:g} Hz, and this design stops at "
                f"{MOST_CHANNEL_STATES}. Work at a lower rate, shorten them with "
                "cbp_opt.channels.low_order_fit, or use wiener."
            )

    @cached_property
    def slowest(self) -> float:
        """The speed of the system's slowest mode but the integrators, in 1/s."""
        system = self.plant.linear
        if system.fs:
            speeds = np.abs(system.poles() - 1) * system.fs
            fastest = speeds.max(initial=0) or system.fs
        else:
            speeds, fastest = np.abs(system.poles()), system.rate
        return float(speeds[speeds > 1e-3 * fastest].min(initial=fastest))

    @cached_property
    def units(self) -> tuple[Array, Array, Array]:
        """Balanced units of the system's states, inputs and outputs."""
        return self.plant.linear.scales()

    def excited(self, points: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """The states and the signals (point, row, input), for a unit of each input at complex rates."""
        system, inputs = self.plant.linear, np.diag(self.units[1])
        to_states = replace(system, C=np.eye(system.order), D=0 * system.B)
        states = to_states.at(np.exp(points / self.rate) if system.fs else points) @ inputs
        known = [inputs[len(self.plant.unknown) :]] * len(points)
        return states, np.concatenate([system.C @ states + system.D @ inputs, known], axis=1)

    def with_outputs(self, rows: Sequence[int]) -> "Model":
        plant = as_plant(self.plant, outputs=rows)
        channels = self.channels and {name: self.channels[name] for name in plant.outputs}
        return replace(self, plant=plant, R=self.R[np.ix_(rows, rows)], channels=channels)

    def joined(self) -> "Model":
        """Channels as one system, with their delays among its states."""
        self.require_few_states()
        lead = max(channel.lead for channel in self.sampled.values())
        causal = [replace(c, delay_samples=c.delay_samples + lead) for c in self.sampled.values()]
        return self._with(System.sharing_input([channel.matrices().system(self.fs) for channel in causal]))

    def _with(self, system: System) -> "Model":
        labels = tuple(f"x[{k}]" for k in range(system.order))
        plant = replace(self.plant, states=labels, system=system, channels=None)
        return replace(self, plant=plant, fs=system.fs or self.fs, Q=np.zeros_like(system.A))

    def apart(self) -> "Model":
        """As a channel to each output."""
        paths = FrozenMapping(self.paths)
        plant = replace(self.plant, states=(), system=None, channels=paths)
        return replace(self, plant=plant, fs=self.rate, Q=np.zeros((0, 0)), channels=paths)


def model_of(
    given: Any,
    fs: float | None,
    unknown: Selection | None,
    outputs: Selection | None = None,
    *,
    known: Selection | None = None,
    signals: Sequence[str] = (),
    noise: Mapping[str, float] | None = None,
    measurement_noise: Any = None,
    process_noise: Any = None,
) -> Model:
    """`noise` gives the ratios of the outputs' RMS noise, and the other two are covariances."""
    fs = None if fs is None else sampling_rate(fs)
    plant = as_plant(given, unknown=unknown, known=known, outputs=outputs, fs=fs, signals=signals)
    if not plant.unknown:
        raise InputError("Name at least one unknown input, such as unknown=[0].")
    if plant.channels is not None and process_noise is not None:
        raise InputError("process_noise acts on states, and channels show none. Give the plant instead.")
    if (order := len(plant.states)) > MOST_PLANT_STATES:
        raise InputError(f"The plant has {order} states, and designs stop at {MOST_PLANT_STATES}. Reduce it.")
    Q = checks.covariance("process_noise", 0.0 if process_noise is None else process_noise, order, "state")
    R = np.diag(checks.per_signal("noise", noise, plant.outputs) ** 2)
    if measurement_noise is not None:
        R = checks.covariance("measurement_noise", measurement_noise, len(R), "output")
        sizes = np.sqrt(np.diag(R))
        if not sizes.all() or np.linalg.eigvalsh(R / np.outer(sizes, sizes))[0] < 1e-12:
            raise InputError(
                "measurement_noise must be positive definite. Give an exact sensor a small variance."
            )
    model = Model(plant, fs, Q, R, measurement_noise is not None, plant.channels)
    if plant.channels is None:
        return replace(model, fs=plant.linear.fs or fs)
    if (system := as_one_system(plant.channels, fs)) is not None:
        return model._with(system)
    # Small discrete systems with delays of their own are one plant too, which waits for the longest.
    model = replace(model, fs=model.rate)
    rates = [path.fs or 0 if isinstance(path, LinearSystem) else 0 for path in model.paths.values()]
    if np.allclose(rates, model.rate, atol=0) and model.order <= _MOST_SEPARATED:
        return model._with(model.joined().plant.linear.minimal())
    return model
