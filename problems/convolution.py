"""One unknown input behind channels whose responses die away."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from cbp_opt.channels.frequency_response import FrequencyResponse
from cbp_opt.channels.plant import Plant
from cbp_opt.channels.sampled import SampledChannel
from cbp_opt.channels.stages import Matrices, Rational
from cbp_opt.checks import Array, ComplexArray, Mask
from cbp_opt.errors import InputError
from cbp_opt.problems.model import Arrival, Cache, Model, Scales
from cbp_opt.problems.recursion import Basis, as_recursion, fraction
from cbp_opt.problems.squares import UNFILTERED, Grid, Squares, difference_taps, wrapped
from cbp_opt.recording import Recording

# Relative to a channel's energy. The first moves no sample that the signals determine; the second is
# enough for every solver to resolve.
WEAKEST_TIE = 1e-10
STRONGEST_TIE = 1e-3
_UNSEEN = WEAKEST_TIE / STRONGEST_TIE
# Samples outside the recording that reach it with less than this share of their effect are tied firmly.
_FAINT_ECHO = 1e-3
_FIRM_TIE = 1.0
LONG_KERNEL = 1000
# Signals are quiet if so many first samples have under this share of the power of those that follow.
_QUIET_SAMPLES, _QUIET = 12, 5e-5
# A band-limited input that jumps from rest starts half a sample early. These free samples take that back.
JUMP_SAMPLES = 4
# How far a term continues the input undisturbed: in samples, and in spans of the smoothing.
_FREE_SAMPLES, _FREE_SPANS = 100, 30
ANCHOR, _ROUNDING = 1e-2, 1e-12
_EVEN_GAIN = 0.05  # the typical power gain over the mean one
# Below this relative DC gain, a channel's output says little about when its input's mean was taken.
_PASSES_MEAN = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class ConvolutionModel(Model):
    """signal = response * z on `grid`. The responses start `grid.future` samples early, and so the samples of
    the signals lie that many rows late.

    Attributes:
        rest: Whether the input was zero before the recording.
        state_only: Whether the history only stands for a free first state, so that no term acts on it.
        arrival: In a stream, what earlier samples said of the history.
        past: In a stream, which samples of each signal's history were recorded.
        level: The input's mean, if a term sets that since the signals leave it open.
    """

    sampled: Mapping[str, SampledChannel]
    responses: Mapping[str, Array]
    basis: Basis
    rest: bool = False
    state_only: bool = False
    arrival: Arrival | None = None
    past: Mapping[str, Array] | None = None
    level: float | None = None
    hessians: Cache = field(default_factory=Cache)

    @classmethod
    def of(
        cls, recording: Recording, plant: Plant, periodic: bool, rest: bool = False, smooth: bool = False
    ) -> "ConvolutionModel":
        """An input that is not `smooth` may be a spike at the first sample, and gets no samples before it."""
        length, rest = len(recording), rest and not periodic
        sampled = {name: channel.sample(recording.fs) for name, channel in plant.as_channels().items()}
        kernels = {name: channel.kernel() for name, channel in sampled.items()}
        lead = max(own for _, own in kernels.values())
        responses = {
            name: np.pad(taps, (lead - own, max(own + 1 - len(taps), 0)))
            for name, (taps, own) in kernels.items()
        }
        for name, taps in responses.items():
            if not taps.any():
                raise InputError(f"The channel of {name!r} passes nothing. Leave it out of channels.")
        # Behind a high-pass filter, free samples would stand in for any level.
        may_jump = rest and smooth and plant.band_limited
        jump = JUMP_SAMPLES * (may_jump and any(map(_shows_level, responses.values())))
        if periodic:
            grid = Grid(length, 0, True)
            if lead:
                responses = {
                    name: np.roll(wrapped(np.pad(taps, (0, length)), length), -lead)
                    for name, taps in responses.items()
                }
        else:
            history = jump if rest else max(0, max(map(len, responses.values())) - 1 - lead)
            grid = Grid(length, history, False, lead)
            responses = {name: taps[: grid.size] if lead else taps for name, taps in responses.items()}
        return cls(
            recording=recording,
            plant=plant,
            grid=grid,
            inputs=plant.unknown,
            sampled=sampled,
            responses=responses,
            basis=Basis.plain(responses) if lead else Basis.narrowest(sampled, responses),
            rest=rest,
            state_only=bool(jump),
        )

    def reused_for(self, recording: Recording) -> "ConvolutionModel | None":
        """This model with other samples, if they fit its grid."""
        same = (recording.fs, len(recording)) == (self.recording.fs, self.grid.length)
        return replace(self, recording=recording) if same else None

    @property
    def starts_quietly(self) -> bool:
        """Whether long responses would still ring in the first samples, had there been an earlier input."""
        if self.grid.history <= LONG_KERNEL or self.grid.length <= LONG_KERNEL:
            return False

        def quiet(name: str, taps: Array) -> bool:
            after, power = taps[self.grid.future + 1 :] ** 2, self.signal(name)[:LONG_KERNEL] ** 2
            blocks = np.add.reduceat(np.append(after, 0), np.arange(0, len(after) + 1, 3 * _QUIET_SAMPLES))
            # A delay or an echo could hide that input until later.
            fades = np.all(blocks[1:] <= 10 * np.minimum.accumulate(blocks)[:-1] + 1e-4 * blocks.max())
            return bool(fades and power[:_QUIET_SAMPLES].mean() < _QUIET * power.mean())

        return all(quiet(*each) for each in self.responses.items())

    @property
    def first_row(self) -> int:
        return self.grid.history if self.state_only or self.arrival else 0

    def first_own(self, on: int) -> int:
        return self.grid.history if self.state_only else super().first_own(on)

    @property
    def delay_samples(self) -> float:
        return max(channel.delay_samples for channel in self.sampled.values())

    def rows(self, on: int) -> slice:
        return slice(self.grid.size - self.grid.length, None) if on else self.grid.recorded

    def taps(self, on: int, taps: Array) -> Array:
        """A filter of a variable as a filter of w (see `recursion`)."""
        own = self.basis.numerators[self.labels[on]] if on else self.basis.denominator
        return taps[0] * own if len(taps) == 1 else np.convolve(taps, own)

    def fraction(self, name: str) -> tuple[Array, Array]:
        """The channel of a signal as b / a."""
        causal = not any(channel.lead for channel in self.sampled.values())
        return (
            fraction(self.sampled[name], self.responses[name])
            if causal
            else (self.responses[name], UNFILTERED)
        )

    def response(self, frequencies: Array) -> ComplexArray:
        # A measured response is far quicker to look up than to sum from its taps.
        given = ((name, (self.plant.channels or {}).get(name)) for name in self.recording.names)
        gains = [
            (own if isinstance(own, FrequencyResponse) else self.sampled[name]).frequency_response(
                frequencies
            )
            for name, own in given
        ]
        return np.stack(gains, axis=-1)[..., None]

    def plant_states(self, variables: Array) -> Array:
        if not self.plant.states:
            return np.zeros((0, self.grid.length))
        step, z = self.plant.sample(self.recording.fs), variables[0]
        if self.grid.periodic:
            shifts = np.exp(2j * np.pi * np.fft.rfftfreq(len(z)))
            system = replace(step.system, C=np.eye(len(step.A)), D=step.B_next)
            return np.fft.irfft(system.at(shifts)[..., 0].T * np.fft.rfft(z), len(z))
        own = zip(np.eye(len(step.A)), step.B_next[:, 0], strict=True)
        states = [
            as_recursion(Matrices(step.A, step.system.B[:, 0], row, direct)).filter(z) for row, direct in own
        ]
        return np.array(states)[:, self.grid.recorded]

    def scales(self, fits: Sequence[Squares]) -> Scales:
        own = [(fit, self.responses[str(fit.signal)]) for fit in fits]
        power = sum(fit.weights @ np.square(fit.target) for fit in fits)
        gain = sum(fit.weights.sum() * max(taps @ taps, taps.sum() ** 2) for fit, taps in own)
        return Scales(
            float(sum(fit.weights.max() * (taps @ taps) for fit, taps in own)),
            float(np.sqrt(power / gain)) or 1.0,
            np.array([1.0, *(np.linalg.norm(self.responses[name]) for name in self.recording.names)]),
        )

    def arrival_cost(self, fits: Sequence[Squares], scales: Scales) -> Arrival | None:
        return self.arrival

    def open_levels(
        self, fits: Sequence[Squares], offsets: Collection[int], fixed: Collection[int]
    ) -> list[str]:
        held = [fit.on for fit in fits if fit.on not in offsets] + [*fixed]
        passed = any(not on or self._relative_dc_gain(self.labels[on]) >= 1e-6 for on in held)
        return [] if passed or self.rest else [*self.inputs]

    def time_seen(self, name: str) -> Array:
        if self._relative_dc_gain(name) <= _PASSES_MEAN or self.state_only:
            return super().time_seen(name)
        # A plain mean would be met by moving the last samples, which no signal holds in place.
        present = self.grid.placed(~np.isnan(self.signal(name)) * 1.0, self.rows(1))
        return self.grid.adjoint(self.responses[name] / self.responses[name].sum(), present)

    def constant_input(self, fits: Sequence[Squares]) -> float:
        """`level`, or the constant input that fits the signals best; near 0 if the channels block it."""
        if self.level is not None:
            return self.level
        own = [(fit, self.responses[str(fit.signal)]) for fit in fits]
        matched = sum(taps.sum() * np.sum(fit.weights * fit.target) for fit, taps in own)
        gain = sum(
            taps.sum() ** 2 * fit.weights.sum() + (taps @ taps) * fit.weights.max() for fit, taps in own
        )
        return float(matched / gain)

    def share_seen(self, fits: Sequence[Squares]) -> Array:
        return np.max([self._share_seen(fit, alone=len(fits) == 1) for fit in fits], axis=0)

    def ties(
        self, fits: Sequence[Squares], held: Mapping[int, float], repeats: bool, offsets: bool
    ) -> list[Squares]:
        """Squared first differences, whose weight is inverse to how well a sample is seen.

        The signals leave open the last samples, whose effect has not arrived; those in long gaps; and the
        history and first ones, where an earlier echo could stand in for them.
        """
        grid, start = self.grid, self.grid.history
        seen = np.maximum(self.share_seen(fits), 1.0 if repeats else _UNSEEN)
        energy = min(fit.weights.max() * np.sum(self.responses[str(fit.signal)] ** 2) for fit in fits)
        weights = WEAKEST_TIE / np.minimum(seen, np.roll(seen, 1))
        if start and not self.arrival and self.plant.band_limited and not repeats:
            # The inverse reads a few earlier samples of the signal. The history stands in, and may jump.
            weights[max(start - JUMP_SAMPLES, 0) : start + 1] = WEAKEST_TIE
            weights[start + 1 : start + 1 + 3 * JUMP_SAMPLES] = STRONGEST_TIE
        smoothing = held.get(0) if held.get(0) or not offsets else None
        firm, anchors = self._far_ties(fits, energy, smoothing, repeats)
        weights = np.maximum(
            energy * np.where(firm | (offsets & (anchors.weights > 0)), _FIRM_TIE, weights)
            - held.get(0, 0.0),
            WEAKEST_TIE * energy,
        )
        ties = [Squares.on_every_row(grid, difference_taps(1), weights)]
        if start and not self.arrival and (self.rest or (0 in held and not self.state_only)):
            # No more than keeps the history's level and slope from being lost in rounding.
            weight = _ROUNDING * (energy + 100 * held.get(0, 0.0)) / self.basis.flatness**2
            level = 0.0 if self.rest else self.constant_input(fits)
            ties.append(Squares(UNFILTERED, weight * (np.arange(grid.size) < start), level))
        return ties + [anchors] * (bool(anchors.weights.any()) and not offsets)

    def _far_ties(
        self, fits: Sequence[Squares], energy: float, smoothing: float | None, repeats: bool
    ) -> tuple[Mask, Squares]:
        """The samples far outside the recording that are tied firmly, and anchors that hold them at a level.

        Hundreds of loose samples would drift together, and stall an iterative solver. But holding them bends
        an input that a term continues, with the weight `smoothing`, so then only the farthest are held.
        """
        grid, distant = self.grid, self._distant(fits) & (not repeats)
        long = grid.size - grid.length > LONG_KERNEL
        if not long and (smoothing is not None or not distant.any()):
            return np.zeros(grid.size, bool), Squares(UNFILTERED, np.zeros(grid.size))
        typical, rows = self._typical_gain(fits), np.arange(grid.size)
        if not long and typical >= _EVEN_GAIN * energy:
            # The near history can leave a recursion in any state, so there the mean level will do.
            levels = self.constant_input(fits) if len(self.basis.denominator) > 1 else self._end_levels(fits)
            return np.zeros(grid.size, bool), Squares(
                UNFILTERED, np.where(distant, ANCHOR * energy, 0.0), levels
            )
        # An anchor at a wrong level would be magnified where the gain is low, so ties do its work.
        away = np.maximum((grid.history - rows) * (not self.first_row), rows + 1 - grid.recorded.stop)
        free = 0 if smoothing is None else max(_FREE_SAMPLES, _FREE_SPANS * (smoothing / typical) ** 0.25)
        anchored = away > free if long else distant
        weights = np.where(anchored, ANCHOR * typical, 0.0)
        return distant & anchored, Squares(UNFILTERED, weights, self._end_levels(fits))

    def extrapolated(self, fits: Sequence[Squares]) -> Mask:
        grid, rows = self.grid, np.arange(self.grid.size)
        outside = (rows < grid.history - max(self.delay_samples, 0)) | (rows >= grid.recorded.stop)
        return outside & self._distant(fits).any()

    def _distant(self, fits: Sequence[Squares]) -> Mask:
        """The samples outside the recording that reach it only faintly."""
        if self.arrival or self.grid.size == self.grid.length:
            return np.zeros(self.grid.size, bool)
        distant = (self.share_seen(fits) <= _UNSEEN) & (self._echo(fits) < _FAINT_ECHO)
        distant[: self.first_row] = False
        return distant

    def _typical_gain(self, fits: Sequence[Squares]) -> float:
        """The geometric mean of a channel's weighted power gain, for the channel with the least."""

        def typical(taps: Array) -> float:
            powers = np.abs(np.fft.rfft(taps, scipy.fft.next_fast_len(2 * len(taps), real=True))) ** 2
            return float(np.exp(np.log(powers + 1e-12 * powers.max()).mean()))

        return float(min(fit.weights.max() * typical(self.responses[str(fit.signal)]) for fit in fits))

    def _end_levels(self, fits: Sequence[Squares]) -> Array:
        """Over the history and the future, the constant input that fits that end of the signals."""
        grid = self.grid
        levels, count = np.zeros(grid.size), max(grid.length // 20, 1)
        sides = (slice(grid.history), slice(count)), (slice(grid.recorded.stop, None), slice(-count, None))
        for outside, end in sides[self.rest : 1 + bool(grid.future)]:
            ends = [(fit, np.flatnonzero(fit.weights)[end]) for fit in fits]
            levels[outside] = self.constant_input(
                [replace(fit, weights=fit.weights[at], target=np.asarray(fit.target)[at]) for fit, at in ends]
            )
        return levels

    def _echo(self, fits: Sequence[Squares]) -> Array:
        """For each sample outside the recording, the largest share of a channel's energy that falls in it."""
        grid, echo = self.grid, np.zeros(self.grid.size)
        for fit in fits:
            power = self.responses[str(fit.signal)] ** 2
            to_come = np.cumsum(power[: grid.future : -1])[-grid.history or len(power) :] / power.sum()
            earlier = echo[grid.history - len(to_come) : grid.history]
            np.maximum(earlier, to_come, out=earlier)
            later = echo[grid.recorded.stop :]
            np.maximum(later, np.cumsum(power[: grid.future])[::-1] / power.sum(), out=later)
        echo[grid.recorded] = 1.0
        return echo

    def _share_seen(self, fit: Squares, *, alone: bool) -> Array:
        name, grid, present = str(fit.signal), self.grid, np.sign(fit.weights)
        sampled, taps = self.sampled[name], self.responses[name]
        if self.past is not None:
            present[: grid.history] = self.past[name]
        if sampled.delay_samples < 0 or grid.future:
            return grid.placed(present[self.rows(fit.on)])
        delay = round(sampled.delay_samples)
        finite = all(isinstance(stage, Rational) and len(stage.a) == 1 for stage in sampled.stages)
        if finite and not alone:
            # Taps ahead of the delay only interpolate it, and cannot be inverted.
            power = np.where(np.arange(len(taps)) < delay, 0.0, taps**2)
            # Rounded so that FFT noise does not make the weights ragged where they should be constant.
            return np.round(grid.adjoint(power / (power.sum() or 1.0), present), 12)
        if self.rest or self.state_only:  # no earlier input has left an echo
            present[: grid.history] = 1.0
            return np.append(present[delay:], np.zeros(min(delay, grid.size)))
        # Over one round trip after a start or a gap, the signal is spent on the unknown echo.
        return scipy.ndimage.minimum_filter1d(
            present, 2 * delay + 1, mode="wrap" if grid.periodic else "constant"
        )

    def _relative_dc_gain(self, name: str) -> float:
        """From 0 for a channel that blocks the mean to 1 for one whose taps share a sign."""
        taps = self.responses[name]
        return float(abs(taps.sum()) / np.abs(taps).sum())


def _shows_level(taps: Array) -> bool:
    return bool(abs(taps.sum()) > _PASSES_MEAN * np.median(np.abs(np.fft.rfft(taps))))
