"""Observers side by side: how quick and how quiet each is, and its error in trials or on a recording."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cbp_opt import checks
from cbp_opt import observers as designs
from cbp_opt.channels.plant import Selection
from cbp_opt.channels.uncertainty import relative_error
from cbp_opt.checks import Array
from cbp_opt.errors import EstimateWarning, InputError
from cbp_opt.likelihood import Statistics
from cbp_opt.observers import DesignError, Observer, PlantEstimate
from cbp_opt.observers.model import Model, model_of
from cbp_opt.observers.signal_model import judged, recorded
from cbp_opt.recording import Recording
from cbp_opt.validation.observer_trials import Trials, reference_rows, rms_error

if TYPE_CHECKING:
    import pandas as pd

Entry = Observer | Callable[[Recording], Observer]

_SHOWN_SNR_DB = 20.0
_SMOOTHER_LAG = 5  # samples
_GRID = 512


@dataclass(frozen=True, eq=False, repr=False)
class ObserverComparison:
    """The outcome of `compare_observers`. Errors are in the input's unit, and those of trials are means.

    Attributes:
        observers: By name. In trials, one that adapts to the data is shown as designed at 20 dB.
        table: One row per design: its properties, its errors, and a `remark` that names the quickest and the
            quietest, or says why the design does not exist. `settling_s` is `settling_time` plus `latency`.
        noise: The RMSE of each observer (columns) at each signal-to-noise ratio in dB, with an exact model.
            Empty for a recording.
        model_error: The same at each largest relative error of the parameters, without noise.
        skipped: Why a design does not exist, by name.
        quickest: The design whose first settled estimate comes soonest.
        quietest: The design that passes the least noise.
        estimates: For a recording, what each observer made of it.
    """

    observers: Mapping[str, Observer]
    table: "pd.DataFrame"
    noise: "pd.DataFrame"
    model_error: "pd.DataFrame"
    skipped: Mapping[str, str]
    quickest: str = ""
    quietest: str = ""
    estimates: Mapping[str, PlantEstimate] = field(default_factory=dict)

    @property
    def verdict(self) -> str:
        """Which design is quickest and which quietest, as a sentence."""
        seconds, gain = self.table.settling_s[self.quickest], self.table.noise_gain[self.quietest]
        return (
            f"The quickest is {self.quickest}, settled after {seconds:.3g} s. "
            f"The quietest is {self.quietest}, with a noise gain of {gain:.3g}."
        )

    def __repr__(self) -> str:
        figures = self.table.drop(index=list(self.skipped), columns="remark")
        reasons = [f"No {name}: {reason}" for name, reason in self.skipped.items()]
        return "\n".join([figures.to_string(float_format="{:.3g}".format), self.verdict, *reasons])


def compare_observers(
    channels: Any,
    fs: float | Recording | None = None,
    observers: Mapping[str, Entry] | None = None,
    *,
    recording: Recording | None = None,
    reference: ArrayLike | None = None,
    snr_db: Sequence[float] = (40, 30, 20, 10),
    model_errors: Sequence[float] = (0.0, 0.05, 0.1, 0.2),
    trials: int = 10,
    seed: int = 0,
    unknown: Selection | None = None,
) -> ObserverComparison:
    """Compare observers of the unknown inputs, in Monte Carlo trials or on a recording of your own.

    For channels, each signal's inverse filter and their average are always in it. For a whole plant, the
    minimum-variance filter is.

    Args:
        channels: The channels by signal name, or a plant.
        fs: The sampling rate in hertz, or the recording that has it. A discrete plant has its own.
        observers: By name, an observer or a function that designs one from a `Recording`, which never
            holds the reference. By default every design, with its default options and a smoother's lag of
            five samples.
        recording: Measured signals, with any known inputs by name, to use instead of trials. The table then
            gives the noise in each estimate and its `expected_rmse`, from the statistics of these signals.
        reference: The true input, a row for each. With a recording it adds the actual `rmse`. Otherwise it is
            the input of the trials: by default 20 s of simulated aortic pressure through channels at 25 Hz to
            2 kHz, or else noise of RMS 1 up to fs / 20. A plant gets it less its mean. A tenth at each end is
            not scored.
        snr_db: White noise on each output, against its varying part.
        model_errors: The true model has each parameter off by a uniform fraction of at most this. A plant's
            parameters are the entries of B and of A, or of A - I if it is discrete.
        trials: The draws of the noise or of the parameters in each condition.
        seed: Of those draws, and of the default input.
        unknown: A plant's unknown inputs, by number or name. By default the first, or those that a recording
            does not hold.

    Returns:
        The observers, their errors, and the verdict.

    Raises:
        InputError: An observer is for another plant, or has the name of a baseline.
        DesignError: No observer exists to compare.
    """
    import pandas as pd

    trials, seed = checks.whole_number("trials", trials), checks.whole_number("seed", seed, at_least=0)
    ratios = checks.vector("snr_db", snr_db).tolist()
    errors = [relative_error("model_errors", e) for e in checks.vector("model_errors", model_errors)]
    fs, recording = (None, fs) if isinstance(fs, Recording) else (fs, recording)
    noise, wrong, estimates = pd.DataFrame(), pd.DataFrame(), {}
    with warnings.catch_warnings(action="ignore", category=EstimateWarning):  # the table says it all
        if recording is not None:
            model, samples = recorded(channels, recording, unknown, None, None)
            statistics, levels = judged(model, samples, recording.periodic)
            relative = dict(zip(model.plant.outputs, (levels / levels.min()).tolist(), strict=True))
            _, shown, skipped = _entries(model, observers, recording, relative)
            estimates = {name: observer.run(recording) for name, observer in shown.items()}
            scores = pd.DataFrame(_judged(model, statistics, levels, len(recording), shown), list(shown))
            if reference is not None:
                if (truth := reference_rows(model, reference, allow_nan=True)).shape[1] != len(recording):
                    raise InputError(f"reference must have the recording's {len(recording)} samples.")
                scores["rmse"] = [rms_error(found.inputs, truth) for found in estimates.values()]
        else:
            model = model_of(channels, fs, (0,) if unknown is None else unknown)
            bench = Trials.of(model, reference, seed)
            example = bench.recording(_SHOWN_SNR_DB, 0.0, np.random.default_rng(seed))
            entries, shown, skipped = _entries(model, observers, example)
            mean = partial(_mean_errors, bench, entries, trials, seed)
            noise = pd.DataFrame([mean(r, 0.0) for r in ratios], pd.Index(ratios, name="snr_db"), list(shown))
            wrong = pd.DataFrame(
                [mean(None, e) for e in errors], pd.Index(errors, name="model_error"), list(shown)
            )
            percent = wrong.T.rename(columns=lambda error: f"rmse_{100 * error:g}_percent")
            scores = pd.concat([noise.T.rename(columns="rmse_{:g}_db".format), percent], axis=1)
    table = pd.concat([pd.DataFrame(list(map(_properties, shown.values())), list(shown)), scores], axis=1)
    quickest = table.sort_values(["settling_s", "noise_gain"]).index[0]
    quietest = table.get("noise_rms", table.noise_gain).idxmin()
    titles = [(quickest, "quickest"), (quietest, "quietest")]
    remarks = [" and ".join(title for holder, title in titles if holder == name) for name in shown]
    table = (
        table.reindex([*shown, *skipped]).assign(remark=[*remarks, *skipped.values()]).rename_axis("observer")
    )
    return ObserverComparison(shown, table, noise, wrong, skipped, quickest, quietest, estimates)


def _designs(
    model: Model, noise: Mapping[str, float] | None, *, defaults: bool
) -> tuple[dict[str, Callable[[], Observer]], dict[str, Entry]]:
    """Those that need no data, and those that do."""
    given, fs, unknown = model.channels or model.plant, model.rate, model.plant.unknown
    exact: dict[str, Callable[..., Observer]]
    if model.channels is None:
        fixed = {"minimum variance": partial(designs.uio_kalman, given, fs, unknown=unknown, noise=noise)}
        exact = {"place": designs.uio_pp, "lmi": designs.uio_lmi}
    else:
        groups = {name: [name] for name in model.channels} | {"average": list(model.channels)}
        fixed = {
            f"inverse {name}": partial(designs.inverse_filter, given, fs, outputs=g)
            for name, g in groups.items()
        }
        exact = {"uio-pp": designs.uio_pp, "uio-lmi": designs.uio_lmi, "uio-kalman": designs.uio_kalman}
    if not defaults:
        return dict(fixed), {}
    return {
        **fixed,
        **{name: partial(design, given, fs, unknown=unknown, noise=noise) for name, design in exact.items()},
    }, {
        "kalman-smoother": partial(designs.kalman_smoother, given, lag=_SMOOTHER_LAG / fs, unknown=unknown),
        "wiener": partial(designs.wiener, given, unknown=unknown),
    }


def _entries(
    model: Model,
    given: Mapping[str, Entry] | None,
    example: Recording,
    noise: Mapping[str, float] | None = None,
) -> tuple[dict[str, Entry], dict[str, Observer], dict[str, str]]:
    if not isinstance(given, Mapping | None):
        raise InputError("observers must map a name to each observer: {'fast': uio_lmi(channels, fs)}.")
    fixed, adaptive = _designs(model, noise, defaults=given is None)
    if taken := [name for name in given or () if name in fixed]:
        raise InputError(f"observers[{taken[0]!r}] has the name of a baseline. Give it one of its own.")
    entries: dict[str, Entry] = {}
    shown, skipped = {}, {}
    for name, entry in [*dict.fromkeys(fixed).items(), *adaptive.items(), *(given or {}).items()]:
        try:
            observer = fixed[name]() if name in fixed else entry(example) if callable(entry) else entry
        except DesignError as error:
            skipped[name] = str(error)
            continue
        if not isinstance(observer, Observer):
            raise InputError(
                f"observers[{name!r}] is not an Observer. Give what a design returns for a rate."
            )
        if len(observer.input_covariance) != len(model.plant.unknown):
            raise InputError(f"observers[{name!r}] must estimate the inputs that unknown= names.")
        entries[name], shown[name] = entry if callable(entry) else observer, observer
    if not entries:
        raise DesignError(next(iter(skipped.values())))
    return entries, shown, skipped


def _mean_errors(
    bench: Trials, entries: Mapping[str, Entry], trials: int, seed: int, ratio: float | None, error: float
) -> list[float]:
    # Every condition sees the same draws, so its curve is smooth with few trials.
    rngs = [np.random.default_rng([seed, k]) for k in range(trials if error or ratio is not None else 1)]
    recordings = [bench.recording(ratio, error, rng) for rng in rngs]

    def mean(entry: Entry) -> float:
        try:
            return float(
                np.mean([bench.error(entry(r) if callable(entry) else entry, r) for r in recordings])
            )
        except DesignError:
            return np.nan

    return list(map(mean, entries.values()))


def _judged(
    model: Model, statistics: Statistics, noise: Array, length: int, shown: Mapping[str, Observer]
) -> list[dict[str, float]]:
    """The noise in each estimate, and its whole error if the fitted noise and spectra are true."""
    edges = np.geomspace(1 / length, 0.5, _GRID + 1)
    hertz, outputs, count = (
        np.sqrt(edges[1:] * edges[:-1]) * model.rate,
        model.plant.outputs,
        len(model.plant.unknown),
    )
    paths, power, rows = model.response(hertz), statistics.input_power(hertz), []
    for observer in shown.values():
        gains, used = (
            observer.frequency_response(hertz),
            [k for k, name in enumerate(outputs) if name in observer.signals],
        )
        passed = sum(np.atleast_2d(gains[outputs[k]]).T[..., None] * paths[:, None, k] for k in used)
        blur = np.einsum("fij,jf,f->", np.abs(passed - np.eye(count)) ** 2, power, 2 * np.diff(edges))
        variance = sum((observer.noise_gains[outputs[k]] * noise[k]) ** 2 for k in used)
        rows.append(
            {"noise_rms": np.sqrt(variance / count), "expected_rmse": np.sqrt((variance + blur) / count)}
        )
    return rows


def _properties(observer: Observer) -> dict[str, float]:
    return {
        "states": len(observer.error_dynamics),
        "slowest_pole": float(np.abs(observer.poles).max(initial=0)),
        "noise_gain": observer.noise_gain,
        "latency_s": observer.latency,
        "settling_s": observer.latency + observer.settling_time,
    }
