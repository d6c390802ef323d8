"""`live`, and the monitor that it gives."""

import inspect
import math
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cbp_opt import checks, dsp
from cbp_opt.checks import Array
from cbp_opt.cuff_readings import CUFF_SD_MMHG, Readings, checked_sd
from cbp_opt.deconvolution.spectral import SpectralFilter
from cbp_opt.errors import InputError
from cbp_opt.findings import Finding, caution, gathered, sentences
from cbp_opt.identification.known import known
from cbp_opt.methods.configuring import configure
from cbp_opt.methods.method import Method
from cbp_opt.methods.table import DEFAULT_METHOD
from cbp_opt.pipeline import inputs
from cbp_opt.pipeline.live.beats import Beat, BeatFinder
from cbp_opt.pipeline.live.handover import Handover
from cbp_opt.pipeline.live.model import Model, Reach
from cbp_opt.pipeline.live.tracking import LONGEST_S, SHORTEST_S, Tracker
from cbp_opt.pipeline.window import WindowStep, track_sensors
from cbp_opt.pulse.beats import observed_beats
from cbp_opt.pulse.uncertainty import Z90, at_phase
from cbp_opt.recording import Recording, arterial_rate
from cbp_opt.result import Estimate
from cbp_opt.sensors.screening.history import Log
from cbp_opt.sensors.screening.watch import Watch
from cbp_opt.simulation import simulate
from cbp_opt.sites import site_of
from cbp_opt.steps import Identification, Identifier

if TYPE_CHECKING:
    from cbp_opt.problems.parts import Part

_RATES_HZ = (20.0, 10_000.0)
_LATENCIES_S = (0.1, 2.0)
_STEP_S, _CONSTRAINED_STEP_S = 0.05, 0.08  # the samples of one step are handled together
_MEMORY_S, _HORIZON_S = 1.5, 4.0  # of the filter, and of the constraints
_LEAST_LAG_S = 0.12  # after the wave has reached the nearest sensor
_FADE_S, _SETTLE_S = 1.0, 0.15
_POOR_RECOVERY = 0.3  # of the pulse's RMS
_SHORTFALL = caution(
    "poor recovery",
    "Much of the pulse cannot be recovered: the signals are too noisy, or reach the sensors too late for "
    "this latency. Try a longer latency.",
)


def live(
    sites: str | Iterable[str] | Recording,
    fs: float | None = None,
    *,
    identifier: str | Identifier | None = None,
    channels: Any = None,
    constraints: "Sequence[Part] | Part | None" = None,
    cuff: Mapping[str, Any] | None = None,
    cuff_sd: float = CUFF_SD_MMHG,
    calibration: str | None = None,
    cuff_scale: str | None = None,
    sensors: Mapping[str, str] | None = None,
    screen: bool = True,
    latency: float = 0.3,
    **options: Any,
) -> "Monitor":
    """A monitor that gives the central pressure while the peripheral signals arrive.

    Args:
        sites: The names of the signals, each of which gives its site unless `channels` are known. Or a
            recording of the first samples, of which only the names, units and kinds of sensor are taken.
        fs: Their sampling rate in hertz.
        identifier: What finds the channels, by name or as an object. By default the atlas.
        channels: Known channels by signal name, or an `Identification`, in place of an identifier.
        constraints: Parts of `cbp_opt.problems` about the central wave, imposed on a moving horizon.
        cuff: A reading taken at the start, as for `estimate`. `Monitor.calibrate` takes later ones.
        cuff_sd: The standard deviation of the error of each cuff value, in mmHg.
        calibration: How a reading is applied, as for `estimate`.
        cuff_scale: Whether a reading is corrected for a cuff's bias, as for `estimate`.
        sensors: By signal or site, its kind of sensor, as for `estimate`.
        screen: Whether to leave out artefacts and correct sensor faults. Gaps are always left out.
        latency: The most seconds by which the results may trail the newest sample.
        options: Those of the identifier, such as `age`, `height` and `model`; and `bounds` and `solver`.

    Returns:
        The monitor, with the atlas loaded.

    Raises:
        InputError: A name or an option is wrong.

    Example:
        >>> import numpy as np
        >>> from cbp_opt import live
        >>> from cbp_opt.simulation import simulate
        >>> recording = simulate(duration=8).recording
        >>> monitor = live(["radial", "femoral"], fs=125.0)
        >>> central = np.append(monitor.push(recording), monitor.finish())
        >>> len(central), bool(np.isnan(central[0])), bool(np.isfinite(central[625:]).all())
        (1000, True, True)
    """
    if not isinstance(sites, Recording):
        sites = Recording(dict.fromkeys(_names(sites), (0.0,)), fs)
    names, rate = sites.names, sites.fs if fs is None else arterial_rate(fs)
    for name, value, (low, high) in (("fs", rate, _RATES_HZ), ("latency", latency, _LATENCIES_S)):
        if not low <= checks.number(name, value) <= high:
            raise InputError(f"A monitor's {name} must be from {low:g} to {high:g}, not {value:g}.")
    options["constraints"] = constraints
    if channels is not None and identifier is not None:
        raise InputError("identifier finds the channels, and channels= gives them. Leave one out.")
    method = configure(DEFAULT_METHOD, identifier if channels is None else known(channels), options, _OPTIONS)
    if method.needs.raw_cuffs:
        raise InputError(f"The identifier {identifier!r} needs whole cuff recordings. Use it with estimate.")
    used, choices = inputs.choose_signals(sites.cut(0, 1), method, names, sensors)
    used = replace(used, fs=rate)
    monitor = Monitor(used, method, checks.flag("screen", screen), float(latency), checked_sd(cuff_sd))
    monitor._log.hold("signals", choices, 0)
    # A user's own identifier sees only the user's signals.
    _warm_up(identifier if isinstance(identifier, str) else None, used.names, rate)
    if cuff is not None or calibration is not None or cuff_scale is not None:
        monitor.calibrate(cuff, calibration=calibration, cuff_scale=cuff_scale)
    return monitor


_OPTIONS = [p.name for p in inspect.signature(live).parameters.values() if p.kind is p.KEYWORD_ONLY]


@lru_cache(maxsize=1)
def _warm_up(identifier: str | None, names: tuple[str, ...], fs: float) -> None:
    """Monitor a simulated subject, so that no push waits for a module to load or a cache to fill."""
    if not (places := {name: site for name in names if (site := site_of(name))}):
        return
    subject = simulate(duration=6, fs=fs, sites=sorted(set(places.values()))).recording
    sound = Recording({name: subject[site] for name, site in places.items()}, fs)
    # A cubed pulse fits no site, so every rival account of a sensor is looked at.
    odd = Recording({name: (x - x.min()) ** 3 / np.ptp(x) ** 2 + 80 for name, x in sound.signals.items()}, fs)
    trials = [odd, *(sound.select(name) for name in places if len(places) > 1), sound]
    for trial in trials if identifier in (None, DEFAULT_METHOD) else [sound]:
        monitor = Monitor(trial.cut(0, 1), configure(DEFAULT_METHOD, identifier, {}), True, 0.3, CUFF_SD_MMHG)
        if trial is sound:
            monitor.calibrate({"brachial": (120, 80)})
        monitor.push(trial)


def _names(sites: Any) -> tuple[str, ...]:
    names = (sites,) if isinstance(sites, str) else tuple(sites) if isinstance(sites, Iterable) else ()
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(
            f"sites must name each signal once, such as ['radial', 'femoral'], not be {sites!r}."
        )
    return names


class Monitor:
    """Central pressure from signals that are pushed in chunks; get one from `cbp_opt.live`.

    Nothing that it gives depends on the sizes of the chunks, and its memory use is constant.

    Args:
        signals: Their names, rate, units and kinds of sensor.
        method: Its identifier is used, and the constraints of its deconvolver.
        screen: Whether to look for artefacts and sensor faults.
        latency: The longest wait for a result, in seconds.
        cuff_sd: The error of a cuff value in mmHg, unless its reading comes with one.

    Attributes:
        sites: The names of the signals.
        fs: Their sampling rate in hertz.
        latency: The most seconds by which the results trail the newest sample, and so look ahead.
        band: The lower and upper edge of the 90% band in mmHg, for the samples that the last call gave. NaN
            if the identifier gives no uncertainty.
        beats: The beats that the last call finished.
        in_use: The signals behind the latest result; none while it is NaN.
    """

    def __init__(
        self, signals: Recording, method: Method, screen: bool, latency: float, cuff_sd: float
    ) -> None:
        names, fs = signals.names, signals.fs
        wait = int(latency * fs + 1e-9)
        self.sites, self.fs, self.latency = names, fs, wait / fs
        self.band = (np.zeros(0), np.zeros(0))
        self.beats: tuple[Beat, ...] = ()
        self.in_use: tuple[str, ...] = ()

        knowledge = method.deconvolver
        assert isinstance(knowledge, SpectralFilter)
        parts, method = knowledge.parts, replace(method, deconvolver=SpectralFilter())
        step = max(1, min(int((_CONSTRAINED_STEP_S if parts else _STEP_S) * fs), wait // 3))
        self._step, self._cuff_sd, self._log = step, cuff_sd, Log(fs)
        self._reach = Reach(round(_MEMORY_S * fs), wait - step + 1, round(_LEAST_LAG_S * fs))
        sensors = track_sensors(signals, method.needs, correct=screen)
        self._watches = [Watch(name, fs, step, LONGEST_S, self._log, screen=screen) for name in names]
        for watch in self._watches:
            watch.any_unit = watch.name in sensors.calibrator.uncalibrated
            watch.channel = (method.fixed_channels or {}).get(watch.name)
        window_step = WindowStep(method, sensors, sharp=False)
        self._tracker = Tracker(window_step, signals, self._reach, self._log)
        self._handover = Handover(round(_FADE_S * fs), _SETTLE_S * fs)
        self._finder = BeatFinder(fs)
        self._constraints = None
        if parts:
            from cbp_opt.pipeline.live.constraints import Constraints

            example = Estimate(pressure=simulate(duration=5, fs=fs).reference, fs=fs)
            self._constraints = Constraints(knowledge, example, _HORIZON_S, step, self._log)
        self._pending = np.zeros((len(names), 0))
        self._taken = self._sent = 0
        self._running = self._finished = False

    @property
    def findings(self) -> tuple[Finding, ...]:
        """All that was found, in seconds from the first sample. Of those that have ended, the latest."""
        return tuple(
            sorted([*self._log.findings, *self._tracker.sensor_findings], key=lambda each: each.span)
        )

    @property
    def current_findings(self) -> tuple[Finding, ...]:
        """Those that hold for the newest samples."""
        return (*self._log.current, *(each for each in self._tracker.sensor_findings if each.stop is None))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What has gone wrong so far, each with its times."""
        now = self._taken / self.fs
        findings = [
            replace(each, start=each.start or 0.0, stop=min(each.span[1], now)) for each in self.findings
        ]
        return sentences(gathered(findings), "caution", "omission")

    @property
    def cautions(self) -> tuple[str, ...]:
        """The warnings that hold for the newest samples."""
        return sentences(self.current_findings, "caution", "omission")

    @property
    def identification(self) -> Identification | None:
        """The latest identification, if there is one to trust."""
        return self._tracker.model.found if self._tracker.model else None

    def push(self, chunk: Recording | Mapping[str, ArrayLike]) -> Array:
        """Take the next samples.

        Args:
            chunk: Equally many samples of each signal, by name, perhaps none. NaN marks a missing one.

        Returns:
            The central samples that are now complete, in mmHg. They are NaN before the first identification,
            and where no signal is usable.

        Raises:
            InputError: The chunk is malformed, which leaves the monitor as it was; or it has finished.
        """
        samples = np.hstack([self._pending, self._rows(chunk)])
        whole = samples.shape[1] - samples.shape[1] % self._step
        rows, beats = [np.zeros((3, 0))], []
        for start in range(0, whole, self._step):
            self._take(samples[:, start : start + self._step])
            if (count := self._taken - self._reach.ahead - self._sent) > 0:
                rows.append(self._estimates(count, self._usable(count)))
                beats += self._finder.take(rows[-1], self.current_findings)
        self._pending = samples[:, whole:].copy()
        return self._handed(np.hstack(rows), beats)

    def finish(self) -> Array:
        """The remaining samples in mmHg, so that in all there is one for each sample pushed.

        They rest on signals that are continued by their last beat. Nothing can be pushed afterwards.
        """
        if self._pending.size:
            self._take(self._pending)
        self._finished, self._pending = True, self._pending[:, :0]
        if not (count := self._taken - self._sent):
            return self._handed(np.zeros((3, 0)), [])
        signals = self._usable(count - self._reach.ahead)
        if usable := [watch for watch in self._watches if watch.usable]:
            length = min(self._taken - max(w.clean_since for w in usable), round(SHORTEST_S * self.fs))
            cycle = dsp.LastCycle.of(np.array([watch.history.last(length) for watch in usable]), self.fs)
            future = cycle.repeated(self._reach.ahead)
            signals = {name: np.append(signals[name], row) for name, row in zip(signals, future, strict=True)}
        rows = self._estimates(count, signals)
        return self._handed(rows, self._finder.take(rows, self.current_findings, last=True))

    def calibrate(
        self,
        cuff: Any,
        *,
        cuff_sd: float | None = None,
        calibration: str | None = None,
        cuff_scale: str | None = None,
    ) -> None:
        """Take a cuff reading of this moment, in place of any earlier one. It acts within a few seconds.

        Args:
            cuff: Per site, (systolic, mean, diastolic) or (systolic, diastolic) in mmHg.
            cuff_sd: The standard deviation of each value's error in mmHg; by default as given to `live`.
            calibration: How the reading is applied, as for `estimate`; by default as the one before.
            cuff_scale: Likewise, whether it is corrected for a cuff's bias.

        Raises:
            InputError: The reading is malformed; the one before stays in use.
        """
        cuff = {} if cuff is None and calibration is None and cuff_scale is None else cuff
        sd = self._cuff_sd if cuff_sd is None else cuff_sd
        before = self._tracker.readings if cuff else Readings()
        calibration, cuff_scale = calibration or before.scheme, cuff_scale or before.scale
        self._tracker.calibrate(Readings.of(cuff, sd, calibration, cuff_scale, self.sites), self._taken)
        for watch in self._watches:
            watch.any_unit = True

    def __repr__(self) -> str:
        seconds = (self._taken + self._pending.shape[1]) / self.fs
        return f"<Monitor of {', '.join(self.sites)} at {self.fs:g} Hz: {seconds:.1f} s pushed>"

    def _rows(self, chunk: Any) -> Array:
        if self._finished:
            raise InputError("This monitor has finished. Start another with cbp_opt.live.")
        if isinstance(chunk, Recording) and not math.isclose(chunk.fs, self.fs, rel_tol=1e-6):
            raise InputError(f"The monitor runs at {self.fs:g} Hz, and this chunk at {chunk.fs:g} Hz.")
        signals = chunk.signals if isinstance(chunk, Recording) else chunk
        if not hasattr(signals, "keys") or any(name not in signals for name in self.sites):
            raise InputError(
                f"A chunk must map each of {', '.join(self.sites)} to its samples. Give NaN for a lost one."
            )
        rows = [_samples(name, signals[name]) for name in self.sites]
        if len({len(row) for row in rows}) > 1:
            lengths = ", ".join(f"{name} has {len(row)}" for name, row in zip(self.sites, rows, strict=True))
            raise InputError(f"The signals of a chunk must be equally long ({lengths}). Fill up with NaN.")
        return np.array(rows)

    def _take(self, samples: Array) -> None:
        for watch, row in zip(self._watches, samples, strict=True):
            watch.take(row)
        self._taken += samples.shape[1]
        self._tracker.update([watch for watch in self._watches if watch.usable], self._taken)

    def _usable(self, count: int) -> dict[str, Array]:
        length = self._reach.behind + self._reach.ahead + count + 1
        return {watch.name: watch.history.last(length) for watch in self._watches if watch.usable}

    def _estimates(self, count: int, signals: Mapping[str, Array]) -> Array:
        """The next `count` samples of the wave, and of the lower and upper edge of its band."""
        model, start = self._tracker.model, self._sent
        self._sent += count
        self.in_use = tuple(name for name in model.names if name in signals) if model else ()
        wanted = model.filter(self.in_use) if model and self.in_use else None
        rows = np.full((3, count), np.nan)
        rows[0] = pressure = self._handover.run(wanted, signals, count)
        if model is None or wanted is None:
            self._running = False
            return rows
        if not self._running:
            self._start(model)
        self._finder.detail = model.detail
        self._log.hold("filter", [_SHORTFALL] * (wanted.shortfall > _POOR_RECOVERY * model.pulse_rms), start)
        if (margins := model.margins) is not None:
            phase = self._finder.phase(start, count)
            margins = margins.max(axis=1, keepdims=True) if phase is None else at_phase(margins, phase)
            below, above = np.hypot(margins, Z90 * math.hypot(wanted.noise, wanted.shortfall))
            rows[1], rows[2] = pressure - below, pressure + above
        if self._constraints:
            return self._constraints.imposed(rows, model, start, last=self._finished)
        return rows

    def _start(self, model: Model) -> None:
        self._running, wave = True, model.central.pressure
        self._finder.keep_time(observed_beats(model.central), model.stop - len(wave), len(wave))
        if self._constraints:
            self._constraints.interrupt()

    def _handed(self, rows: Array, beats: list[Beat]) -> Array:
        self.band, self.beats = (rows[1], rows[2]), tuple(beats)
        return np.asarray(rows[0])


def _samples(name: str, values: Any) -> Array:
    if np.isscalar(values) or getattr(values, "ndim", None) == 0:
        values = [values]
    elif isinstance(values, Sized) and not len(values):
        return np.zeros(0)
    return checks.vector(f"Signal {name!r}", values, allow_nan=True)
