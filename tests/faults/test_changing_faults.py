"""Faults that start part-way or grow, and the times that their warnings give."""

import numpy as np
import pytest
from scipy import interpolate
from scipy import signal as dsp

from cbp_opt.findings import quality_at
from cbp_opt.simulation import simulate

FS = 125.0


@pytest.fixture(scope="module")
def subject():
    return simulate(2, duration=180, spread=0.5)


def spoiled(subject, change):
    return dict(subject.recording.signals) | {
        "femoral": change(subject.recording["femoral"], subject.recording.time)
    }


def test_a_zero_that_slips_is_taken_off_and_timed(subject, run, rmse):
    result = run(spoiled(subject, lambda x, t: x + 40 * (t > 125.4)), start_time=1000.0)
    (fault,) = result.details["faults"]
    assert (fault["kind"], fault["signal"], fault["corrected"]) == ("zero", "femoral", True)
    assert fault["size"][0] == pytest.approx(40, abs=1)
    assert (fault["start_s"], fault["stop_s"]) == pytest.approx((1125, 1180), abs=4)
    assert any(f"(At {fault['start_s']:.0f}-1180 s.)" in warning for warning in result.warnings)
    assert np.nanmax(np.abs(result.pressure - run(subject.recording.signals).pressure)[250:-250]) < 4
    assert np.isnan(result.pressure).sum() < 7 * FS
    assert quality_at(result.findings, np.array([1060.0, 1150.0])).tolist() == ["good", "corrected"]


def test_a_zero_that_is_mended_part_way_is_corrected_before(subject, run, rmse):
    result = run(spoiled(subject, lambda x, t: x - 25 * (t < 150)))
    assert rmse(result, subject.reference) < 2.5
    assert result.details["faults"][0]["start_s"] == 0


def test_a_slow_parting_of_the_means_is_timed_but_not_blamed(subject, run):
    result = run(spoiled(subject, lambda x, t: x + 18 * np.clip((t - 60) / 100, 0, 1)))
    assert not any(fault["corrected"] for fault in result.details["faults"])
    assert quality_at(result.findings, np.array([30.0, 170.0])).tolist() == ["good", "doubtful"]


def test_a_change_that_both_sites_share_is_no_fault(subject, run):
    rise = 30 * np.clip((subject.recording.time - 60) / 30, 0, 1)
    assert not run({site: x + rise for site, x in subject.recording.signals.items()}).warnings


def test_one_signal_shows_a_step_of_its_level(subject, run):
    result = run({"radial": subject.recording["radial"] + 25 * (subject.recording.time > 100)})
    (fault,) = result.details["faults"]
    assert fault["size"][0] == pytest.approx(25, abs=3)
    assert fault["start_s"] < 100 < fault["stop_s"]


@pytest.mark.parametrize("ppm", [-1000, 600])
def test_a_drifting_clock_is_measured_and_resampled(subject, run, rmse, ppm):
    result = run(
        spoiled(subject, lambda x, t: interpolate.CubicSpline(t, x)((t * (1 - ppm * 1e-6)).clip(0, t[-1])))
    )
    (fault,) = result.details["faults"]
    assert fault["kind"] == "drift"
    assert fault["size"][0] == pytest.approx(ppm * 1e-6, rel=0.05)
    assert rmse(result, subject.reference) < rmse(run(subject.recording.signals), subject.reference) + 0.2


def test_a_clock_that_jumps_is_corrected_from_then_on(subject, run, rmse):
    result = run(spoiled(subject, lambda x, t: np.where(t > 100, np.roll(x, 25), x)))
    (jump,) = (fault for fault in result.details["faults"] if fault["kind"] == "clock jump")
    assert jump["start_s"] <= 100 <= jump["stop_s"]
    assert quality_at(result.findings, np.array([80.0, 120.0])).tolist() == ["good", "corrected"]
    assert rmse(result, subject.reference) < 2.5


def test_a_swap_during_a_gap_is_found_by_the_beat_before_it(run, rmse):
    subject = simulate(4, duration=40)  # whose swapped signals would pass for another person's sound ones
    radial, femoral, time = *subject.recording.to_array(), subject.recording.time
    radial, femoral = np.where(time > 20, [femoral, radial], [radial, femoral])
    result = run({"radial": np.where(np.abs(time - 20) < 2, np.nan, radial), "femoral": femoral})
    assert [(fault["kind"], fault["corrected"]) for fault in result.details["faults"]] == [("swap", True)]
    assert rmse(result, subject.reference) < 1


@pytest.mark.parametrize("after", [{"heart_rate": 110}, {"ectopic_rate": 0.3}, {"seed": 12}])
def test_a_body_that_changes_during_a_gap_is_no_fault(run, after):
    first, second = (simulate(**{"seed": 2, "duration": 15} | each).recording for each in ({}, after))
    signals = {
        site: np.concatenate([first[site], np.full(250, np.nan), second[site]]) for site in first.names
    }
    assert run(signals).sensors == ()


@pytest.mark.parametrize("seed", [0, 6])
def test_a_line_that_stops_ringing_has_not_moved_to_another_site(run, seed):
    sound, omega = simulate(seed, duration=42).recording, 2 * np.pi * 7
    radial, line = sound["radial"], dsp.bilinear([omega**2], [1, 0.24 * omega, omega**2], FS)
    radial = np.where(sound.time < 20.3, radial[0] + dsp.lfilter(*line, radial - radial[0]), radial)
    assert "site" not in [each.kind for each in run({**sound.signals, "radial": radial}).findings]


def test_a_line_that_clots_is_timed(subject, run):
    def clotted(x, t):
        return np.where(t > 70, x[0] + dsp.lfilter(*dsp.butter(1, 1.5, fs=FS), x - x[0]), x)

    quality = quality_at(run(spoiled(subject, clotted)).findings, np.array([60.0, 80.0, 170.0]))
    assert (quality == "good").tolist() == [True, False, False]


def test_a_line_measured_by_a_flush_is_part_of_the_channel(run, rmse):
    subject = simulate(1, sites=("radial",), snr_db=None, spread=0.5)
    omega, fine = 2 * np.pi * 6, dsp.resample_poly(subject.clean["radial"], 8, 1, padtype="line")
    fine[14_000:15_300] = 300
    b, a = dsp.bilinear([omega**2], [1, 0.4 * omega, omega**2], 1000)
    result = run({"radial": (fine[0] + dsp.lfilter(b, a, fine - fine[0]))[::8]})
    assert rmse(result, subject.reference) < rmse(run(subject.clean.signals), subject.reference) + 0.3
    line = result.channels["radial"].parts[1]
    assert abs(line.frequency_response(np.array([6.0]))[0]) == pytest.approx(1 / 0.4, rel=0.1)
