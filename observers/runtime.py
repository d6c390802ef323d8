"""What an observer runs on: its model, its filter, and all that a pass over samples derives from them."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cbp_opt.channels.system import System
from cbp_opt.checks import Array
from cbp_opt.errors import EstimateWarning
from cbp_opt.likelihood.continuation import Continuation, Continued
from cbp_opt.observers.equations import gramian_root, spectral_radius, window_covariance
from cbp_opt.observers.filters import Filter
from cbp_opt.observers.kalman import predictor
from cbp_opt.observers.model import Model
from cbp_opt.observers.signal_model import SignalModel
from cbp_opt.observers.start import Start

_LONGEST_RESPONSE = 8192
# An offline filter looks far ahead, but its alarms belong to the estimates that they spoil.
_INNOVATION_LEAD = 32
_TIME_CONSTANTS, _MOST_ENTRIES = 10, 3_000_000
_SHARES = 5e-5, 0.05  # for an exact observer of a plant, and for any other
_MULTIPLES = 2.5, 5.0, 10.0  # for an exact observer, for a smoother, and for bridging a gap
_LEAST_SPREAD = 1e-3  # of an estimate's size, or of the largest spread in balanced units
_BOUND_SLACK, BOUND_MULTIPLE = 8.0, 1.5  # an exact observer's factor on the share, and a smoother's multiple
_FORGOTTEN = 1e-6, 1e-3  # of the error, as for the shares
_NEGLIGIBLE = 1e-5  # of the energy of a filter's taps


@dataclass(frozen=True, eq=False)
class Runtime:
    """`covariance` is that of the errors of the filter's rows, if more than the outputs' noise has a part.

    A filter that relies on a model of the inputs is `modelled`. Old files lack that model's `statistics`.
    `fewer` keeps the runtimes for some of the outputs.
    """

    model: Model
    filter: Filter
    covariance: Array | None = None
    modelled: bool = False
    statistics: tuple[SignalModel, ...] = ()
    lag: float | None = None
    fewer: dict[tuple[int, ...], "Runtime | None"] = field(default_factory=dict)

    @property
    def inputs(self) -> slice:
        return slice(self.filter.estimates - len(self.model.plant.unknown), self.filter.estimates)

    @property
    def states(self) -> slice:
        """The rows of those that are shown."""
        return slice(0, self.inputs.start if self.model.channels is None else 0)

    @property
    def recursive(self) -> bool:
        """Only the filter of a plant's system is. Any other is run as its taps."""
        return self.filter.entry is not None

    @property
    def smooths(self) -> bool:
        """Whether it runs as a time-varying smoother where the state is in doubt."""
        return self.recursive and (self.modelled or self.filter.later is not None)

    @property
    def tolerance(self) -> tuple[float, float]:
        """The doubt that an estimate bears, as a share of its spread and as a multiple of its usual error."""
        exact = self.recursive and not self.modelled
        return _SHARES[not exact], _MULTIPLES[2 if exact and self.smooths else self.modelled]

    @cached_property
    def start(self) -> Start | None:
        return Start(self) if self.recursive and not self.smooths else None

    @cached_property
    def fitted_samples(self) -> tuple[int, int]:
        """The fewest and the most instants that a first state is fitted to."""
        system, fewest = self.filter.system, 24 + 4 * self.filter.system.order
        wanted = -_TIME_CONSTANTS / np.log(max(spectral_radius(system.A), 0.1))
        return fewest, fewest + int(min(wanted, _MOST_ENTRIES / max(1, system.C.size)))

    @cached_property
    def reach(self) -> tuple[int, int]:
        """The first and last lag at which an unknown sample matters to an estimate."""
        first = 0 if self.start else reach_of(self.sensitivities)[0]
        return first, self.memory(_FORGOTTEN[self.modelled or not self.recursive])

    def memory(self, share: float = _FORGOTTEN[0]) -> int:
        """The samples after which this `share` of the error from an unknown sample, or past, is left."""
        remembered = self.filter.samples_to_forget(slice(self.filter.estimates), share)
        return self.plain.delay + self.filter.behind * bool(self.filter.system.order) + remembered

    @cached_property
    def plain(self) -> Filter:
        """What gives the estimates."""
        return self.filter.without_innovations() if self.recursive else Filter.of_taps(*self._taps)

    @cached_property
    def tested(self) -> Filter:
        """What gives the innovations too."""
        if self.recursive:
            return self.filter
        parts = self.plain.taps(slice(None))[0], self.innovation_taps
        length = max(part.shape[2] for part in parts)
        taps = np.vstack([np.pad(part, ((0, 0), (0, 0), (0, length - part.shape[2]))) for part in parts])
        return Filter.of_taps(taps, self.plain.delay, innovations=len(parts[1]))

    @cached_property
    def _taps(self) -> tuple[Array, int]:
        return self.filter.taps(slice(self.filter.estimates))

    @cached_property
    def sensitivities(self) -> Array:
        """The sizes of the taps to the estimates and, for a plant's exact observer, to its innovations."""
        rows = slice(None if self.start else self.filter.estimates)
        return np.abs(self.filter.taps(rows, _LONGEST_RESPONSE)[0] if self.recursive else self._taps[0])

    @cached_property
    def jump_errors(self) -> Array:
        """Of each signal, for a jump of 1 in each known input. A polynomial misses the outputs' kinks."""
        sampled, m = self.model.plant.sample(self.model.rate), len(self.model.plant.unknown)
        kinks = np.abs(sampled.C @ sampled.B_next[:, m:]) * (not self.modelled)
        return np.vstack([kinks, np.eye(kinks.shape[1]) / 2])

    @cached_property
    def innovation_taps(self) -> Array:
        """The filter's own innovations or, for channels without feedback, the errors of prediction."""
        shaped = self.filter
        if self.recursive:
            return shaped.taps(slice(shaped.estimates, None), _LONGEST_RESPONSE)[0]
        if len(shaped.system.C) == shaped.estimates:
            shaped = predictor(self.model.joined().plant.linear, self.model.R)
        taps = shaped.taps(slice(shaped.estimates, None))[0]
        early = self.plain.delay - int(max(channel.delay_samples for channel in self.model.sampled.values()))
        return np.pad(taps, ((0, 0), (0, 0), (max(0, early - _INNOVATION_LEAD), 0)))

    @cached_property
    def noise_variances(self) -> Array:
        """Of each input, from unit white noise on each output."""
        shaped, outputs = self.plain, range(len(self.model.R))
        if shaped.lag or not shaped.system.order:
            return np.asarray(np.sum(shaped.taps(self.inputs)[0][:, outputs] ** 2, axis=2))
        parts = (shaped.system.pick(self.inputs, slice(k, None, len(shaped.leads))) for k in outputs)
        return np.abs(np.transpose([np.diag(window_covariance(part, shaped.width)) for part in parts]))

    @cached_property
    def errors(self) -> Array:
        if self.covariance is not None:
            return self.covariance
        return np.asarray(np.einsum("isl,st,jtl->ij", self._taps[0], self.model.R, self._taps[0]))

    @cached_property
    def continuation(self) -> Continuation:
        with warnings.catch_warnings(action="ignore", category=EstimateWarning):  # the design judged the rate
            return Continuation(list(self.model.sampled.values()))

    @cached_property
    def deviations(self) -> Array:
        return np.sqrt(np.abs(np.diag(self.errors))) + 1e-150

    @cached_property
    def visibility(self) -> tuple[Array, Array]:
        """Roots of the Gramians of a smoother's rows, and of its innovations alone, over their deviations."""
        shaped, E = self.filter, self.filter.estimates
        rows = np.vstack([shaped.readout, shaped.system.C[E:]]) / self.deviations[:, None]
        return gramian_root(shaped.system.A, rows), gramian_root(shaped.system.A, rows[E:])

    def limits(self, rows: Array, *, floors: Array | float = 0.0, bound: bool = False) -> Array:
        """The doubt that each estimate bears, from some of the filter's `rows` and their rounding `floors`.

        A doubt that is a `bound` lies well above the error, and an input's is judged by its level too.
        """
        E, noise = self.filter.estimates, float(self.modelled or self.model.noise_declared)
        levels, spreads = _moments(rows[:E])
        spreads = np.maximum(spreads, _LEAST_SPREAD * levels)
        if self.recursive and not self.modelled:  # an estimate may rest beside others that move
            if bound:
                spreads[self.inputs] = np.maximum(spreads, levels)[self.inputs]
                spreads *= _BOUND_SLACK
            units = np.append(*self.model.units[:2])[:E]
            spreads = np.maximum(spreads, _LEAST_SPREAD * np.max(spreads / units) * units)
        if not noise and self.recursive and len(rows) > E:
            bends = _moments(np.diff(rows[E:, rows.shape[1] // 3 :], 2))[1]
            noise = np.median(bends / 6**0.5 / self.deviations[E:])
        # Rounding excuses no doubt that is large beside an estimate, unless that is itself mere rounding.
        share, multiple = self.tolerance
        multiple = min(multiple, BOUND_MULTIPLE) if bound and self.modelled else multiple
        most = np.where(spreads > floors / 1e3, share * np.maximum(spreads, levels), np.inf)
        slight = share * spreads + np.minimum(10 * floors, most)
        return np.asarray(np.maximum(slight, multiple * noise * self.deviations[:E]))

    def limit_at_end(self, found: Continued) -> float:
        """The same for the input of channels, from what their continuation found in the signals."""
        usual = self.deviations[self.inputs] ** 2 if self.modelled else self.noise_variances @ found.noise**2
        return max(_SHARES[1] * found.spread, self.tolerance[1] * float(usual[0]) ** 0.5)

    @cached_property
    def bridging(self) -> "Runtime | None":
        """An exact observer as a smoother, which finds missing samples from the innovations after them."""
        shaped, system = self.filter, self.filter.system
        if not self.start or np.linalg.cond(self.errors[shaped.estimates :, shaped.estimates :]) > 1e14:
            return None
        system = System.window(len(shaped.leads), shaped.width).then(system)
        later = np.zeros((shaped.width + min(shaped.system.order, 8), shaped.estimates, len(system.C)))
        causal = Filter(system, shaped.estimates, shaped.leads, later=later[..., shaped.estimates :])
        return Runtime(self.model, replace(causal, entry=np.eye(system.order)), self.errors)

    def of_outputs(self, kept: tuple[int, ...]) -> "Runtime | None":
        """That of the least-noise observer of the same kind for some of the outputs, if it exists."""
        from cbp_opt.observers.designs.smoother import with_fewer_outputs

        if kept not in self.fewer and len(kept) >= len(self.model.plant.unknown):
            self.fewer[kept] = with_fewer_outputs(self, kept)
        return self.fewer.get(kept)


def reach_of(taps: Array) -> tuple[int, int]:
    """The first and last lag that matter."""
    energy = np.cumsum(np.sum(taps**2, axis=1), axis=1)
    first, last = (np.argmax(energy > s * energy[:, -1:], axis=1) for s in (_NEGLIGIBLE, 1 - _NEGLIGIBLE))
    return int(first.min(initial=taps.shape[2])), int(last.max(initial=0))


def _moments(rows: Array) -> tuple[Array, Array]:
    """The size of each row's mean, and its deviation. NaN does not count, and too few values give zeros."""
    present = np.isfinite(rows)
    counts, values = np.maximum(present.sum(axis=1), 1), np.where(present, rows, 0)
    means = values.sum(axis=1) / counts
    return np.abs(means), np.sqrt(np.sum(((values - means[:, None]) * present) ** 2, axis=1) / counts)
