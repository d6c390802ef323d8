"""A recording and its plant, sampled onto the grid of unknowns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from cbp_opt import checks
from cbp_opt.channels.plant import Plant
from cbp_opt.checks import Array, ComplexArray, Mask
from cbp_opt.errors import InputError
from cbp_opt.likelihood import Statistics, fit_statistics
from cbp_opt.problems.squares import Grid, Squares
from cbp_opt.recording import Recording

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Arrival:
    """What is known of the start: |root @ (head, offsets) - target|^2, but for the rows that are `exact`.

    The head is the first `size` unknowns: the history in a convolution's basis, or else the first state and
    the first inputs. Any further columns go with the offsets of the signals.
    """

    root: Array
    target: Array
    size: int
    exact: Mask | None = None


@dataclass(frozen=True, eq=False)
class Scales:
    """Rough sizes, from which every tolerance follows.

    Attributes:
        energy: How much the data fit rises when one sample of the first input is wrong by 1.
        magnitude: How large that input is.
        units: For each variable, the change that matters as much as 1 in that input.
    """

    energy: float
    magnitude: float
    units: Array


class Cache:
    """The last value that was built, with the arrays that it was built from. It is not pickled."""

    def __init__(self) -> None:
        self._last: tuple[Sequence[Any], Any] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()

    def get(self, key: Sequence[Any], build: Callable[[], T]) -> T:
        last = self._last
        if last is None or len(key) != len(last[0]) or not all(map(np.array_equal, key, last[0])):
            last = self._last = key, build()
        value: T = last[1]
        return value


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(ABC):
    """How the variables of a problem depend on each other. They are its unknown inputs, its states and its
    signals, in that order, and each is a sequence on `grid`."""

    recording: Recording
    plant: Plant
    grid: Grid
    inputs: tuple[str, ...]
    states: tuple[str, ...] = ()

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return (*self.inputs, *self.states, *self.recording.names)

    @property
    def first_signal(self) -> int:
        return len(self.inputs) + len(self.states)

    @property
    def first_row(self) -> int:
        """Terms and limits act from this row of the grid on."""
        return 0

    def first_own(self, on: int) -> int:
        """The first row of the grid that is a true sample of a variable."""
        return self.rows(on).start if on else 0

    @property
    def delay_samples(self) -> float:
        """The longest pure delay from an input to a signal."""
        return 0.0

    def variables(self, on: Sequence[str] | None) -> list[int]:
        """The variables with these labels; by default every unknown input."""
        if on is None:
            return [*range(len(self.inputs))]
        return [self.labels.index(checks.choice("input, state or signal", each, self.labels)) for each in on]

    def of_signal(self, name: str) -> int:
        names = self.recording.names
        return self.first_signal + names.index(checks.choice("signal", name, names))

    def signal(self, name: str) -> Array:
        return self.recording[checks.choice("signal", name, self.recording.names)]

    def rows(self, on: int) -> slice:
        """Where the recorded samples of a variable lie on the grid."""
        return self.grid.recorded

    def per_sample(self, name: str, values: Array | float) -> Array:
        """A number, or one value per recorded sample, as the latter."""
        if np.ndim(values) and np.size(values) != self.grid.length:
            raise InputError(
                f"{name} has {np.size(values)} values, but the recording has {self.grid.length} samples. "
                "Give one number, or one value per sample."
            )
        return np.broadcast_to(values, self.grid.length)

    def statistics(self, used: Mask, noise: Array | None, outliers: Array) -> Statistics:
        """The likeliest noise and spectra of the inputs, from the `used` samples less their `outliers`."""

        def fitted() -> Statistics:
            kept = used.any(axis=1)
            return fit_statistics(
                np.where(used, self._unexplained() - outliers, np.nan)[kept],
                lambda frequencies: self.response(frequencies)[:, kept],
                self.recording.fs,
                periodic=self.grid.periodic,
                noise=noise,
            )

        return self._statistics.get([used, noise, outliers], fitted)

    @cached_property
    def _statistics(self) -> Cache:
        return Cache()

    def _unexplained(self) -> Array:
        """The signals without the response to the known inputs."""
        return self.recording.to_array()

    def share_seen(self, fits: Sequence[Squares]) -> Array:
        """From 0 to 1 for each sample of the first input: how much of its effect was recorded."""
        return np.max([np.sign(fit.weights) for fit in fits], axis=0)

    def extrapolated(self, fits: Sequence[Squares]) -> Mask:
        """The samples of the first input, outside the recording, that the signals are far from showing."""
        return np.zeros(self.grid.size, bool)

    def time_seen(self, name: str) -> Array:
        """Weights on an input's samples for its mean over the time that the signal `name` shows."""
        return self.grid.placed(~np.isnan(self.signal(name)) * 1.0)

    def arrival_cost(self, fits: Sequence[Squares], scales: Scales) -> Arrival | None:
        return None

    def notes(self, fits: Sequence[Squares], scales: Scales) -> list[str]:
        """What a user should know of how the model was completed."""
        return []

    def require_distinct_inputs(self, fits: Sequence[Squares]) -> None:
        """Refuse inputs that the fitted signals cannot tell apart."""
        return

    @abstractmethod
    def plant_states(self, variables: Array) -> Array:
        """The states of `plant` over the recorded samples."""

    @abstractmethod
    def response(self, frequencies: Array) -> ComplexArray:
        """The gains at so many hertz, as (frequencies, signals, inputs)."""

    @abstractmethod
    def scales(self, fits: Sequence[Squares]) -> Scales: ...

    @abstractmethod
    def ties(
        self, fits: Sequence[Squares], held: Mapping[int, float], repeats: bool, offsets: bool
    ) -> list[Squares]:
        """Weak terms that choose among inputs which fit equally well.

        `held` is the weight of the smoothing that each input has already. If the inputs are declared to
        repeat, every sample is seen in some other cycle. With `offsets` the signals do not show the level.
        """

    @abstractmethod
    def open_levels(
        self, fits: Sequence[Squares], offsets: Collection[int], fixed: Collection[int]
    ) -> list[str]:
        """The inputs to which a constant can be added unseen, with the levels of `fixed` variables held."""
