"""What every design returns."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cbp_opt import checks, outputs
from cbp_opt.channels import Channel
from cbp_opt.checks import Array, ComplexArray
from cbp_opt.errors import EstimateWarning, InputError
from cbp_opt.observers import c_export, stored
from cbp_opt.observers.certificate import Certificate, read_only
from cbp_opt.observers.errors import DesignError
from cbp_opt.observers.noise import warn_if_swamped
from cbp_opt.observers.runtime import Runtime
from cbp_opt.observers.signals import PlantEstimate, signal_rows
from cbp_opt.observers.stream import Pass, Stream
from cbp_opt.outputs import PathLike
from cbp_opt.recording import FrozenMapping, Recording

if TYPE_CHECKING:
    import control

_SETTLED = 0.02
_LARGEST_STATE_SPACE = 5000
_MOSTLY_OPEN, _FEW_OPEN = 0.25, 32  # the share and the number of estimates that may be NaN without a word


@dataclass(frozen=True, eq=False, repr=False)
class Observer:
    """A linear estimator of unknown inputs and, for a plant, of its states. Get one from a design or `load`.

    Attributes:
        design: The name of the method that made it, such as "uio-lmi".
        gain: The matrix L that feeds the innovations back to the state; it has no columns if there are none.
            For an exact observer, the state is that of `augmented_plant`.
        certificate: Proof that the error decays. No observer is made without verifying it.
        settings: The design's options, with defaults filled in, and any figures that it guarantees.
    """

    design: str
    gain: Array
    certificate: Certificate
    settings: Mapping[str, Any]
    _runtime: Runtime = field(kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", _frozen(self.settings))
        object.__setattr__(self, "gain", read_only(self.gain))
        self.error_dynamics.flags.writeable = False
        if not self.verify():
            raise DesignError("The certificate does not prove that this observer's error decays.")

    @property
    def fs(self) -> float:
        """The sampling rate in hertz; 1 for a discrete plant without a sampling interval."""
        return self._runtime.model.rate

    @property
    def signals(self) -> tuple[str, ...]:
        """The names of the outputs and then of the known inputs."""
        return self._runtime.model.plant.signals

    @property
    def channels(self) -> Mapping[str, Channel]:
        """The path from the input to each output, by name; empty for a plant of several inputs."""
        model = self._runtime.model
        return FrozenMapping(model.paths if len(model.plant.inputs) == 1 else {})

    @property
    def error_dynamics(self) -> Array:
        """The matrix that takes the state's error from one sample to the next (Ghasemi, Eq. 4-18).

        It is A - L C of `augmented_plant`, in other states where those are too ill-conditioned for a proof.
        """
        return self._runtime.filter.system.A

    def verify(self) -> bool:
        """Check the certificate against the error dynamics, in NumPy."""
        return self.certificate.verify(self.error_dynamics)

    @property
    def poles(self) -> ComplexArray:
        """The achieved poles in the z-plane, slowest first."""
        poles = np.linalg.eigvals(self.error_dynamics).astype(complex)
        return poles[np.argsort(-np.abs(poles), kind="stable")]

    @property
    def delay(self) -> int:
        """The later samples that an estimate of the inputs waits for, channel delays included."""
        return self._runtime.plain.delay

    @property
    def state_delay(self) -> int:
        """The later samples that an estimate of the states waits for."""
        return self.delay - self._runtime.filter.state_lead

    @property
    def latency(self) -> float:
        """`delay` in seconds."""
        return self.delay / self.fs

    @cached_property
    def settling_time(self) -> float:
        """The seconds after which at most 2% of the inputs' error is left, whatever the wrong start was."""
        return self._runtime.filter.samples_to_forget(self._runtime.inputs, _SETTLED) / self.fs

    def error_decay(self, seconds: float) -> Array:
        """The share of the inputs' error that is still to come at each sample, after the worst wrong start.

        The error is the root of its sum of squares. A filter without states has only the samples before the
        start to be wrong about, and gives the share of its taps that still reach them.

        Args:
            seconds: For how long.
        """
        count = max(1, round(checks.number("seconds", seconds, above=0) * self.fs))
        return self._runtime.filter.decay(self._runtime.inputs, count)

    @property
    def state_covariance(self) -> Array:
        """The steady covariance of the states' error under the noise of the design."""
        return self._runtime.errors[self._runtime.states, self._runtime.states].copy()

    @property
    def input_covariance(self) -> Array:
        """The steady covariance of the unknown inputs' error under the noise of the design."""
        return self._runtime.errors[self._runtime.inputs, self._runtime.inputs].copy()

    @property
    def noise_gains(self) -> dict[str, float]:
        """The RMS length of the inputs' error for white noise of RMS 1 on one output at a time."""
        gains = np.sqrt(self._runtime.noise_variances.sum(axis=0)).tolist()
        return dict(zip(self.signals, gains, strict=False))

    @property
    def noise_gain(self) -> float:
        """The same when every output carries such noise."""
        return float(np.sqrt(self._runtime.noise_variances.sum()))

    def frequency_response(self, frequencies: ArrayLike) -> dict[str, ComplexArray]:
        """The complex gain from each signal to the input. That of a plant has a row for each unknown input.

        Args:
            frequencies: In hertz.
        """
        hertz = checks.vector("frequencies", np.ravel(frequencies))
        gains = self._runtime.plain.response(hertz / self.fs)[:, self._runtime.inputs].transpose(2, 1, 0)
        shape = gains.shape[1:] if self._runtime.model.channels is None else np.shape(frequencies)
        return {name: gain.reshape(shape) for name, gain in zip(self.signals, gains, strict=True)}

    def state_space(self, *, aligned: bool = False) -> "control.StateSpace":
        """The causal system from `signals` to any states, late by `state_delay`, and the inputs, by `delay`.

        Args:
            aligned: Leave out the filters that advance each signal by its channel's delay, which leaves an
                unknown-input observer as Ghasemi's Eq. 4-3 writes it.
        """
        shaped, model = self._runtime.filter, self._runtime.model
        states = (shaped.lag + shaped.width * (not shaped.system.order)) * shaped.estimates
        if states > _LARGEST_STATE_SPACE:
            raise InputError(
                f"This offline filter would need {states} states. Use its frequency_response, or design "
                "kalman_smoother with a lag."
            )
        system = shaped.as_system(aligned=checks.flag("aligned", aligned))
        system = system.pick(slice(len(system.C) - len(model.results), None))
        return replace(system, fs=self.fs).to_control(inputs=self.signals, outputs=model.results)

    def run(
        self, signals: Any, known: Any = None, *, edges: str = "fit", initial: Any = None
    ) -> PlantEstimate:
        """The unknown inputs and the states, sample for sample, with NaN where the signals leave them open.

        Args:
            signals: The outputs, as a recording, by name or as (signals, samples). NaN marks a missing one.
            known: The known inputs, likewise, unless `signals` holds them by name.
            edges: What lay beyond the ends. "fit" fits a plant's first state, and continues the signals of
                channels as the nearest samples suggest. "guess" does the same, but gives the likeliest value
                where that leaves an estimate open. "hold" repeats the end values, and "rest" is zero. A
                periodic `Recording` has no ends.
            initial: The plant's state at sample 0, or "rest". By default it is free.

        Raises:
            InputError: The signals do not fit the observer.
        """
        runtime, lead = self._runtime, self._runtime.filter.state_lead
        samples = signal_rows(runtime.model.plant, self.fs, signals, known)
        running = Pass(runtime, edges, initial, False, samples)
        if not (isinstance(signals, Recording) and signals.periodic):
            rows = running.advance(samples, last=True)
        elif np.isnan(samples).any():
            raise InputError("A periodic recording cannot miss samples. Fill them, or leave out periodic.")
        else:
            rows = np.pad(runtime.plain.cyclic(samples), ((0, 0), (lead, 0)), mode="wrap")
        inputs = rows[runtime.inputs, lead:]
        if not runtime.modelled:
            warn_if_swamped(runtime, samples)
        probed = np.isnan(inputs[:, :: 1 + inputs.shape[1] // 4096].sum(axis=0))
        if (probed.size and probed.all()) or probed.sum() > max(_MOSTLY_OPEN * len(probed), _FEW_OPEN):
            other = "" if self.design == "kalman-smoother" else ", or use kalman_smoother"
            message = (
                f"The signals leave {probed.mean():.0%} of the estimates open, so those are NaN. This "
                f"observer takes {self.settling_time:.3g} s to forget 98% of a wrong start or a gap. Give "
                f"initial= if you know the first state, or a longer record{other}."
            )
            warnings.warn(message, EstimateWarning, stacklevel=2)
        return PlantEstimate(inputs, rows[runtime.states, : samples.shape[1]])

    def stream(self, *, edges: str = "fit", initial: Any = None, test: bool = True) -> Stream:
        """Run on chunks as they arrive.

        Args:
            edges: As for `run`. With "hold" the first estimate waits for `latency` alone.
            initial: As for `run`.
            test: Whether to test the innovations, against `measurement_noise` if that was declared.
        """
        return Stream(Pass(self._runtime, edges, initial, checks.flag("test", test), None))

    def to_c(
        self,
        folder: PathLike | None = None,
        *,
        name: str = "observer",
        precision: str = "double",
        ranges: Mapping[str, float] | None = None,
    ) -> dict[str, str]:
        """The observer as C99 that needs no library and allocates nothing, with test vectors.

        Args:
            folder: An existing folder to write the files to.
            name: The prefix of the files and of every C name.
            precision: "double" or "single".
            ranges: The largest magnitude of each signal and each unknown input, by name. Single precision is
                checked for these, and the C gives no result from a signal beyond its range. By default it is
                checked for what slow inputs cause, which a drifting plant takes beyond any range.

        Returns:
            The text of NAME.h, NAME.c and NAME_test.c, by file name. The last is a program that runs the
            vectors, and fails if the results differ from Python's.

        Raises:
            DesignError: Single precision would put a result off by more than 0.1% of its size.
            InputError: `name` is no C identifier, the folder cannot be written to, or it holds a file of one
                of these names that is no unchanged earlier export. No file has been touched by then.
        """
        files = c_export.c_files(self._runtime, f"{self.design} at {self.fs:g} Hz", name, precision, ranges)
        if folder is not None:
            with outputs.replacing(*(Path(folder, file) for file in files), is_own=outputs.is_sealed) as new:
                for draft, text in zip(new, files.values(), strict=True):
                    draft.write_text(text, encoding="ascii")
        return files

    def save(self, path: PathLike) -> None:
        """Write a versioned JSON file.

        Args:
            path: Where to.
        """
        stored.save(self, path)

    @classmethod
    def load(cls, path: PathLike) -> "Observer":
        """Read what `save` wrote, and verify the certificate again.

        Args:
            path: The file.

        Raises:
            InputError: It is of another kind, or damaged.
        """
        fields, runtime = stored.load(path)
        return cls(*fields, _runtime=runtime)

    def __repr__(self) -> str:
        return (
            f"<Observer by {self.design} of {', '.join(self._runtime.model.plant.unknown)} from "
            f"{', '.join(self.signals)} at {self.fs:g} Hz: {len(self.error_dynamics)} states, "
            f"noise gain {self.noise_gain:.3g}, latency {self.latency:.3g} s>"
        )


def _frozen(value: Any) -> Any:
    if isinstance(value, Mapping):
        return FrozenMapping({key: _frozen(item) for key, item in value.items()})
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value
