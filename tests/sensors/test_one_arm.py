"""One arm signal and a cuff reading, when either is not what it should be."""

import numpy as np
import pytest
from scipy import signal as dsp

from cbp_opt import Recording, estimate, live
from cbp_opt.simulation import simulate, simulate_cuffs

pytestmark = pytest.mark.filterwarnings("ignore::cbp_opt.CbpWarning", "error::RuntimeWarning")

FS, TIME = 125.0, np.arange(7500) / 125
TONOMETER = {"radial": "tonometer"}


@pytest.fixture(scope="module")
def subject():
    return simulate(3, duration=60, sites=("brachial", "radial", "femoral"), snr_db=35)


@pytest.fixture(scope="module")
def cuff(subject):
    return {"brachial": simulate_cuffs(subject.clean).readings["brachial"]}


def cautions(findings):
    return {(each.kind, each.corrected) for each in findings if each.severity == "caution"}


def pulse(wave, start):
    return np.nanstd(wave[125 * start : 125 * (start + 12)])


@pytest.mark.parametrize("sensors", [{"radial": "line"}, None])
@pytest.mark.parametrize("off", [10, 15, 20])
def test_a_high_reading_never_moves_a_signal_in_mmhg_silently(subject, cuff, off, sensors):
    radial = subject.recording.select("radial").cut(0, 2000)
    result = estimate(radial, cuff={"brachial": tuple(np.add(cuff["brachial"], off))}, sensors=sensors)
    assert abs(result.systolic - estimate(radial).systolic) < 5.5 or (result.cautions and not sensors)


@pytest.mark.parametrize("gain", [0.5, 1.8])
def test_a_probe_that_is_set_down_anew_keeps_its_calibration(subject, cuff, gain):
    radial = subject.recording["radial"]
    volts = np.where(TIME > 25, radial.mean() + gain * (radial - radial.mean()), radial) / 50
    volts[3000:3400] = np.nan
    result = estimate(Recording({"radial": volts}, FS), cuff=cuff, sensors=TONOMETER)
    monitor = live("radial", FS, cuff=cuff, sensors=TONOMETER)
    for wave in (result.pressure, monitor.push({"radial": volts})):
        for start in (8, 47):
            assert pulse(wave, start) == pytest.approx(pulse(subject.reference, start), rel=0.1)
    assert ("pulse gain", True) in cautions(result.findings) & cautions(monitor.findings)
    assert ("pulse gain", False) in cautions(estimate(Recording({"radial": volts}, FS), cuff=cuff).findings)


def test_a_high_pass_filter_is_undone_and_a_lost_mean_is_none(subject, cuff):
    centred = (subject.recording["radial"] - subject.recording["radial"].mean()) / 50
    filtered = dsp.lfilter(*dsp.butter(1, 0.5, "high", fs=FS), centred)
    plain, undone, left = (
        estimate(Recording({"radial": each[3750:]}, FS), cuff=cuff)
        for each in (centred, filtered, filtered + 1)
    )
    assert not plain.cautions
    assert cautions(undone.findings) == {("high-pass", False)}
    assert np.nanstd(undone.pressure - plain.pressure) < 0.5 * np.nanstd(left.pressure - plain.pressure)


def test_a_mayer_wave_is_no_wandering_baseline(subject, cuff):
    volts, monitor = (
        (subject.recording["radial"] + 8 * np.sin(0.6 * TIME)) / 50,
        live("radial", FS, cuff=cuff),
    )
    monitor.push({"radial": volts})
    assert not any(each.kind == "baseline" and each.span[1] > 30 for each in monitor.findings)
    assert not estimate(Recording({"radial": volts}, FS), cuff=cuff, sensors=TONOMETER).cautions


def test_a_step_is_named_across_the_gap_in_which_a_line_is_zeroed(subject):
    radial = subject.recording["radial"] + 30 * (TIME > 25)
    radial[3000:4500] = np.nan
    assert cautions(estimate(Recording({"radial": radial}, FS)).findings) == {("level step", False)}


def test_a_new_reading_is_applied_as_the_one_before(subject, cuff):
    volts, found = subject.recording["radial"][:3750] / 50, []
    for again in ({}, {"calibration": "form-factor-33"}, {"calibration": "model"}):
        monitor = live("radial", FS, cuff=cuff, calibration="form-factor-33")
        monitor.push({"radial": volts[:1875]})
        monitor.calibrate(cuff, **again)
        found.append(monitor.push({"radial": volts[1875:]}))
    np.testing.assert_array_equal(found[0], found[1])
    assert np.abs(found[0] - found[2]).max() > 1


def test_a_reading_from_before_an_outage_is_doubted_until_the_next(subject, cuff):
    volts, monitor = subject.recording["radial"] / 50, live("radial", FS, cuff=cuff)
    volts[1250:3000] = 0.0
    monitor.push({"radial": volts[:5000]})
    assert monitor.beats[-1].quality == "doubtful"
    assert cautions(monitor.current_findings) == {("old reading", False)}
    monitor.calibrate(cuff)
    monitor.push({"radial": volts[5000:]})
    assert monitor.beats[-1].quality == "good"


def test_a_signal_that_its_file_does_not_give_in_mmhg_is_doubted(subject):
    recording = Recording({"radial": subject.recording["radial"][:2000]}, FS, uncalibrated=("radial",))
    assert cautions(estimate(recording).findings) == {("no scale", False)}
    monitor = live(recording)
    monitor.push(recording)
    assert cautions(monitor.current_findings) == {("no scale", False)}


def test_an_identification_that_is_handed_on_still_has_its_zeros_followed(subject):
    sound = subject.recording.select(["radial", "femoral"])
    slipped = Recording({"radial": sound["radial"], "femoral": sound["femoral"] + 30 * (TIME > 40)}, FS)
    plain = estimate(sound)
    result = estimate(slipped, identifier=plain.identification)
    assert ("zero", True) in cautions(result.findings)
    assert np.nanmean(result.pressure[5500:] - plain.pressure[5500:]) == pytest.approx(0, abs=1)


def test_slow_waves_speak_against_a_high_pass_filter(subject, cuff):
    centred = subject.recording["radial"] - subject.recording["radial"].mean()
    odd = dsp.lfilter(*dsp.butter(1, 0.5, "high", fs=FS), centred) + 3 * np.sin(0.4 * TIME)
    assert not estimate(Recording({"radial": odd[3750:] / 50}, FS), cuff=cuff).cautions


def test_each_change_of_gain_has_its_own_size_and_outlives_a_new_reading(subject, cuff):
    radial, time = np.tile(subject.recording["radial"], 2), np.arange(15000) / FS
    volts = (
        radial.mean() + np.select([time < 30, time < 70], [1, 0.7], 0.45) * (radial - radial.mean())
    ) / 50
    monitor = live("radial", FS, cuff=cuff, sensors=TONOMETER)
    wave = monitor.push({"radial": volts[:13000]})
    assert pulse(wave, 90) == pytest.approx(pulse(subject.reference, 30), rel=0.1)
    monitor.calibrate(cuff)
    monitor.push({"radial": volts[13000:]})
    offline = estimate(Recording({"radial": volts}, FS), cuff=cuff, sensors=TONOMETER)
    for findings, first in ((monitor.findings, 0.7), (offline.findings, 1)):
        sizes = [each.size for each in findings if each.kind == "pulse gain"]
        assert sizes[-1] / sizes[0] == pytest.approx(0.45 / first, rel=0.1)


def test_a_reading_long_before_the_first_signal_is_doubted(subject, cuff):
    monitor = live("radial", FS, cuff=cuff)
    monitor.push({"radial": np.append(np.full(2500, np.nan), subject.recording["radial"][:1500] / 50)})
    assert cautions(monitor.current_findings) == {("old reading", False)}


def test_a_monitor_keeps_the_finding_of_a_correction_that_it_no_longer_makes(subject, cuff):
    time = np.arange(22500) / FS
    volts = (np.tile(subject.recording["radial"], 3) + 20 * np.exp(-(((time - 35) / 8) ** 2))) / 50
    monitor = live("radial", FS, cuff=cuff, sensors=TONOMETER)
    monitor.push({"radial": volts})
    assert ("baseline", True) in cautions(monitor.findings) - cautions(monitor.current_findings)


def test_a_monitor_does_not_chase_a_level_that_scatters_as_in_fibrillation(subject, cuff):
    errors = []
    for seed in range(4):
        scatter = np.interp(TIME, np.arange(0, 62, 2), np.random.default_rng(seed).normal(0, 6, 31))
        volts = (subject.recording["radial"] + scatter) / 50
        wave = live("radial", FS, cuff=cuff, sensors=TONOMETER).push({"radial": volts})
        error = (wave - (subject.reference + scatter)[: len(wave)])[3000:]
        errors.append(np.nanstd(np.convolve(error, np.ones(250) / 250, "valid")))
    assert np.mean(errors) < 1
