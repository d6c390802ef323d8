from dataclasses import replace
from itertools import cycle

import numpy as np
import pytest

from cbp_opt import Estimate, EstimationError, InputError, Recording, SignalWarning, estimate
from cbp_opt.pipeline import steady
from cbp_opt.resampling import advance
from cbp_opt.simulation import simulate

FS = 125.0

pytestmark = pytest.mark.filterwarnings("ignore::cbp_opt.SignalWarning")


def spoilt(recording, *edits):
    """`recording` with each (signal, start, stop, value) written into it."""
    signals = {name: samples.copy() for name, samples in recording.signals.items()}
    for name, start, stop, value in edits:
        signals[name][start:stop] = value
    return replace(recording, signals=signals)


def test_windows_that_assume_different_delays_end_on_one_clock(register, long_subject):
    delays = cycle([10.0, 14.3, 4.6, 21.0])

    def recipe(recording):
        delay = next(delays)
        return Estimate(pressure=advance(recording["radial"], delay), fs=FS, assumed_delay=delay / FS)

    result = estimate(long_subject.clean, register(recipe), window=15)
    expected = advance(long_subject.clean["radial"], 10)
    assert len(result.details["windows"]) == 8
    assert result.pressure[:-40] == pytest.approx(expected[:-40], abs=0.3)


def test_levels_fade_into_each_other_and_bands_and_intervals_follow(register, long_subject):
    levels = cycle([0.0, 6.0])

    def recipe(recording):
        pressure = recording["radial"] + next(levels)
        systolic = estimate(Recording({"radial": pressure}, FS), "scaled").systolic
        band, interval = (pressure - 2, pressure + 3), (systolic - 4, systolic + 5)
        return Estimate(pressure=pressure, fs=FS, band=band, systolic_interval=interval)

    result = estimate(long_subject.recording, register(recipe), window=30)
    level = result.pressure - long_subject.recording["radial"]
    assert level[[0, 5000, 9000, -1]] == pytest.approx([0, 6, 0, 6])
    assert np.abs(np.diff(level)).max() < 0.05
    assert result.band[1] - result.pressure == pytest.approx(3)
    assert np.subtract(result.systolic_interval, result.systolic) == pytest.approx([-4, 5], abs=0.3)
    assert result.pulse_pressure_interval is None


def test_joining_keeps_the_bounds(register, long_subject):
    delays = cycle([10.0, 12.5])

    def recipe(recording, *, bounds):
        pressure = np.clip(advance(recording["radial"], delay := next(delays)), *bounds)
        return Estimate(pressure=pressure, fs=FS, assumed_delay=delay / FS)

    bounds = np.percentile(long_subject.recording["radial"], [20, 80])
    pressure = estimate(long_subject.recording, register(recipe), window=30, bounds=bounds).pressure
    assert [pressure.min(), pressure.max()] == bounds.tolist()


@pytest.mark.parametrize("error", [EstimationError("No fit."), ZeroDivisionError("No fit.")])
def test_a_failed_window_costs_only_itself(register, long_subject, error):
    def recipe(recording):
        if 20 < recording.start_time < 40:
            raise error
        return Estimate(
            pressure=recording["radial"], fs=FS, warnings=(f"Off by {recording.start_time:.0f}.",)
        )

    calls = []
    with pytest.warns(UserWarning, match="estimation failed.*No fit|Off by"):
        result = estimate(
            long_subject.recording, register(recipe), window=30, progress=lambda *a: calls.append(a)
        )
    (lost,) = result.excluded
    assert (lost.start, lost.stop) == (3750, 7500)
    assert "No fit." in lost.cause
    expected = spoilt(long_subject.recording, ("radial", 3750, 7500, np.nan))["radial"]
    assert result.pressure == pytest.approx(expected, nan_ok=True)
    assert calls == [(done, 4) for done in range(5)]
    assert result.warnings[1:] == ("Off by 0. (At 0-30 s, and alike in 2 more of 3 windows.)",)


def test_if_every_window_fails_the_cause_is_raised(long_subject):
    with pytest.raises(InputError, match="order"):
        estimate(long_subject.recording, "ls", order=-1)


@pytest.mark.parametrize("method", ["atlas", "skf", "gtf"])
def test_an_artefact_does_not_ring_into_its_neighbours(long_subject, method):
    recording = long_subject.recording.cut(0, 7500)
    with pytest.warns(SignalWarning, match="flush in radial"):
        result = estimate(spoilt(recording, ("radial", 3700, 3900, 300.0)), method)
    blank = np.zeros(len(recording), dtype=bool)
    for stretch in result.excluded:
        blank[stretch.start : stretch.stop] = True
    assert np.array_equal(np.isnan(result.pressure), blank)
    assert blank[3700:3900].all()
    assert blank.sum() < 200 + 1.5 * FS
    assert np.nanmax(np.abs(result.pressure - estimate(recording, method).pressure)[3400:4200]) < 2.5


def test_dropped_samples_are_blank_but_do_not_split_the_recording(subject):
    dropped = range(50, 3700, 100)
    result = estimate(spoilt(subject.recording, *(("radial", at, at + 1, np.nan) for at in dropped)))
    clean = estimate(subject.recording)
    assert np.flatnonzero(np.isnan(result.pressure)).tolist() == list(dropped)
    assert np.nanmax(np.abs(result.pressure - clean.pressure)) < 1
    assert result.systolic == pytest.approx(clean.systolic, abs=0.3)


def test_gaps_are_left_out_without_screening_too(register, subject):
    recording = spoilt(subject.recording, ("radial", 1000, 1200, np.nan), ("radial", 2000, 2200, 300.0))
    result = estimate(recording, register(), signals="radial", screen=False)
    assert np.array_equal(result.pressure, recording["radial"], equal_nan=True)


@pytest.fixture
def island(long_subject):
    """Four good seconds between two gaps."""
    return spoilt(
        long_subject.recording.cut(0, 6000), ("radial", 4000, 4300, np.nan), ("radial", 4800, 5900, np.nan)
    )


def test_a_short_stretch_borrows_its_neighbours_channels(long_subject, island):
    result = estimate(island)
    assert [window["source"] for window in result.details["windows"]] == ["own", "borrowed"]
    error = (result.pressure - estimate(long_subject.recording.cut(0, 6000)).pressure)[4300:4770]
    assert np.sqrt(np.mean(error**2)) < 1.5
    assert np.all(result.band[0][4300:4770] < result.pressure[4300:4770])
    assert result.excluded[-1].reason == "too short"


@pytest.mark.filterwarnings("ignore::cbp_opt.EstimateWarning")
def test_channels_that_no_longer_fit_are_not_borrowed(island):
    late = island["femoral"][4285:4785]
    result = estimate(spoilt(island, ("femoral", 4300, 4800, late)))
    assert [window["source"] for window in result.details["windows"]] == ["own", "own"]


def test_without_a_window_a_clean_recording_is_estimated_whole(register, long_subject):
    assert "windows" not in estimate(long_subject.recording, register(), window=None).details


@pytest.mark.filterwarnings("ignore::cbp_opt.SignalWarning")
def test_a_steps_interval_keeps_its_place_beside_a_gap(register, subject):
    def recipe(recording):
        systolic = estimate(recording, "scaled").systolic
        return Estimate(pressure=recording["radial"], fs=FS, systolic_interval=(systolic - 1, systolic + 1))

    time = subject.recording.time
    rising = np.where(time < 11, subject.recording["radial"] + 3 * time, np.nan)
    result = estimate(Recording({"radial": rising}, FS), register(recipe))
    assert np.mean(result.systolic_interval) == pytest.approx(result.systolic, abs=0.3)


def test_kept_channels_serve_a_pulse_that_only_swells(monkeypatch):
    cycle = simulate(1, duration=20, periodic=True, sites=["radial"]).recording["radial"]
    radial = np.concatenate(
        [cycle.mean() + 40 * (size - 1) + size * (cycle - cycle.mean()) for size in (1, 1.1, 0.9)]
    )
    kept = estimate(Recording({"radial": radial}, FS), window=20)
    assert [window["source"] for window in kept.details["windows"]] == ["own", "kept", "kept"]
    monkeypatch.setattr(steady, "_LONGEST_S", 0)
    assert np.std(kept.pressure - estimate(Recording({"radial": radial}, FS), window=20).pressure) < 0.3


def test_channels_are_kept_while_the_mean_beat_stays_and_change_little(monkeypatch):
    cycle = simulate(1, duration=20, periodic=True, snr_db=None).recording
    noise = np.random.default_rng(0).standard_normal((2, 5 * len(cycle))) / 2
    signals = {name: np.tile(cycle[name], 5) + row for name, row in zip(cycle.names, noise, strict=True)}
    signals = {name: x + 24 * (np.arange(len(x)) / len(x) - 0.6).clip(0) * 5 for name, x in signals.items()}
    kept = estimate(Recording(signals, FS), window=20)
    sources = [window["source"] for window in kept.details["windows"]]
    assert sources == ["own", "kept", "kept", "own", "own"]  # the level rises in the last two

    monkeypatch.setattr(steady, "_LONGEST_S", 0)
    each = estimate(Recording(signals, FS), window=20)
    assert np.std(kept.pressure - each.pressure) < 0.2
    assert kept.systolic_interval == pytest.approx(each.systolic_interval, abs=0.3)
