"""Faults that last a whole window: each is planted at a known size, and must be named at that size."""

import numpy as np
import pytest
from scipy import signal as dsp

import cbp_opt
from cbp_opt.errors import EstimateWarning, SignalWarning
from cbp_opt.pulse import find_beats
from cbp_opt.sensors.faults.clocks import matching_lags
from cbp_opt.simulation import simulate

FS = 125.0


def pair(subject):
    return {site: subject.recording[site] for site in ("radial", "femoral")}


def through_line(samples, hertz, damping):
    omega = 2 * np.pi * hertz
    line = ([omega**2], [1, 2 * damping * omega, omega**2])
    return samples[0] + dsp.lsim(line, samples - samples[0], np.arange(len(samples)) / FS)[1]


def covers(result, subject):
    beats = find_beats(subject.reference, FS)
    return result.systolic_interval[0] < beats.average(beats.systolic) < result.systolic_interval[1]


def test_sound_signals_are_left_alone(subjects, run):
    for subject in subjects:
        result = run(pair(subject))
        assert not result.warnings
        assert result.details["faults"] == []
        np.testing.assert_array_equal(result.pressure, run(pair(subject), screen=False).pressure)


@pytest.mark.parametrize("seconds", [-0.304, 0.2, 0.504, 1.6])
def test_a_clock_offset_is_measured_and_undone(subjects, run, rmse, seconds):
    late, kept = round(seconds * FS), slice(250, -250)
    for subject in subjects:
        signals = pair(subject)
        result = run({"radial": signals["radial"][kept], "femoral": np.roll(signals["femoral"], late)[kept]})
        (fault,) = result.details["faults"]
        assert (fault["kind"], fault["signal"], fault["corrected"]) == ("clock", "femoral", True)
        assert fault["size"][0] == pytest.approx(seconds, abs=0.04)
        assert f"'femoral' {'lags' if seconds > 0 else 'leads'} by about" in result.warnings[0]
        assert rmse(result, subject.reference[kept]) < 3


@pytest.mark.parametrize("late", [-200, 130, 250])
def test_an_offset_of_whole_beats_is_undone_although_the_rhythm_varies(run, late):
    signals = simulate(2, duration=36, variability=3).recording
    result = run(
        {"radial": signals["radial"][400:4000], "femoral": signals["femoral"][400 - late : 4000 - late]}
    )
    (clock,) = (each for each in result.findings if each.kind == "clock")
    assert clock.corrected
    assert clock.size == pytest.approx(late / FS, abs=0.04)


def test_of_two_zeros_neither_is_trusted(subjects, run):
    for subject in subjects:
        for shift in ({"radial": 14}, {"femoral": -14}):  # which look the same
            result = run({site: x + shift.get(site, 0) for site, x in pair(subject).items()})
            assert {fault["signal"] for fault in result.details["faults"]} == {"radial", "femoral"}
            assert not any(fault["corrected"] for fault in result.details["faults"])
            assert covers(result, subject)


def test_of_three_zeros_the_odd_one_is_corrected(subjects, run, rmse):
    for subject in subjects:
        result = run(dict(subject.recording.signals) | {"femoral": subject.recording["femoral"] + 20})
        (fault,) = result.details["faults"]
        assert (fault["kind"], fault["signal"], fault["corrected"]) == ("zero", "femoral", True)
        assert fault["size"][0] == pytest.approx(20, abs=3)
        assert rmse(result, subject.reference) < 2.5


def test_a_wrong_gain_is_named_and_covered(subjects, run):
    for subject in subjects:
        femoral = subject.recording["femoral"]
        result = run(pair(subject) | {"femoral": femoral.mean() + 0.6 * (femoral - femoral.mean())})
        (fault,) = (
            f for f in result.details["faults"] if (f["kind"], f["signal"]) == ("pulse gain", "femoral")
        )
        assert fault["size"][0] == pytest.approx(0.6, abs=0.08)
        assert covers(result, subject)


def test_a_cuff_leaves_no_zero_or_gain_to_doubt(subjects, run):
    signals = {
        "radial": 0.02 * subjects[0].recording["radial"],
        "femoral": subjects[0].recording["femoral"] + 15,
    }
    cuff = {"radial": (125, None, 70)}
    assert run(signals, cuff=cuff).details["faults"] == []


def test_a_ringing_line_is_measured_and_divided_out(subjects, run, rmse):
    for subject in subjects:
        result = run(pair(subject) | {"radial": through_line(subject.recording["radial"], 6, 0.12)})
        (fault,) = result.details["faults"]
        assert (fault["kind"], fault["signal"], fault["corrected"]) == ("ringing", "radial", True)
        assert fault["size"][0] == pytest.approx(6, rel=0.12)
        assert rmse(result, subject.reference) < 3


def test_a_damped_line_is_named_and_covered(subjects, run):
    for subject in subjects:
        result = run(pair(subject) | {"radial": through_line(subject.recording["radial"], 4, 1.2)})
        (fault,) = (f for f in result.details["faults"] if (f["kind"], f["signal"]) == ("damping", "radial"))
        hertz, damping = fault["size"]
        assert damping / hertz == pytest.approx(1.2 / 4, rel=0.35)
        assert covers(result, subject)


def test_one_signal_mostly_shows_a_line_that_rings_badly(subjects, run):
    results = [run({"radial": through_line(each.recording["radial"], 6, 0.12)}) for each in subjects]
    assert sum("'radial' rings" in " ".join(result.warnings) for result in results) >= 2


def test_swapped_sites_are_exchanged(run):
    recording = simulate(4, sites=("brachial", "ankle"), duration=15).recording
    result = run({"brachial": recording["ankle"], "ankle": recording["brachial"]})
    assert any("swapped" in warning for warning in result.warnings)
    np.testing.assert_allclose(result.pressure, run(recording.signals).pressure, atol=1e-6)


def test_a_mislabelled_site_is_named(run):
    named = covered = 0
    for seed in range(8):
        subject = simulate(seed, sites=("carotid", "ankle"), duration=15)
        result = run({"radial": subject.recording["carotid"], "ankle": subject.recording["ankle"]})
        low, high = result.systolic_interval
        named += any("carotid site" in warning for warning in result.warnings)
        covered += (
            bool(result.warnings) or low < find_beats(subject.reference, FS).systolic[1:-1].mean() < high
        )
    # A stiff arm's pulse is much like a carotid one, so that the mistake is then unseen but does little harm.
    assert named >= 3
    assert covered >= 7


@pytest.mark.parametrize("cuff", [None, {"brachial": (110, 65)}])
def test_a_filtered_signal_is_left_out(subjects, run, cuff):
    signals = pair(subjects[0])
    result = run(signals | {"radial": dsp.filtfilt(*dsp.butter(2, 3, fs=FS), signals["radial"])}, cuff=cuff)
    assert [(fault["kind"], fault["corrected"]) for fault in result.details["faults"]] == [("filter", True)]
    assert result.signals == ("femoral",)
    assert result.systolic == pytest.approx(run({"femoral": signals["femoral"]}, cuff=cuff).systolic, abs=1.5)


def test_two_faults_are_both_found(subjects, run):
    signals = pair(subjects[0])
    result = run({"radial": signals["radial"][25:] + 15, "femoral": signals["femoral"][:-25]})
    assert {"clock", "zero"} <= {fault["kind"] for fault in result.details["faults"]}


@pytest.mark.parametrize("cut", ["tangents", "minimum"])
def test_beats_cut_at_their_own_feet_are_read_by_their_shapes(run, rmse, cut):
    for seed in range(3):
        subject = simulate(seed, sites=("brachial", "ankle"), periodic=True, duration=0.1, snr_db=None)
        signals = subject.recording.signals
        starts = {
            site: x.argmin() if cut == "minimum" else find_beats(x, FS, periodic=True).onsets[0]
            for site, x in signals.items()
        }
        result = run({site: np.roll(x, -starts[site]) for site, x in signals.items()}, periodic=True)
        assert "own foot" in result.warnings[0]
        assert rmse(result, np.roll(subject.reference, -starts["brachial"])) < 3
        shared = {site: np.roll(x, -starts["brachial"]) for site, x in signals.items()}
        assert not run(shared, periodic=True).warnings


def test_signals_of_different_heartbeats_are_doubted(run):
    first, second = (simulate(1, heart_rate=rate).recording for rate in (70, 76))
    assert "no shared clock" in run({"radial": first["radial"], "femoral": second["femoral"]}).warnings[0]


@pytest.mark.parametrize("method", ["wiener", "ls", "tube-load"])
@pytest.mark.parametrize("category", [SignalWarning, EstimateWarning])
def test_other_blind_methods_are_warned(subjects, method, category):
    signals = pair(subjects[0])
    recording = cbp_opt.Recording(
        {"radial": signals["radial"][25:1500], "femoral": signals["femoral"][:1475]}, FS
    )
    with pytest.warns(cbp_opt.CbpWarning) as caught:
        cbp_opt.estimate(recording, method)
    assert any(
        "'femoral' lags" in str(each.message) and issubclass(each.category, category) for each in caught
    )


def test_without_screening_a_fault_is_named_but_left_in(subjects, run):
    signals = pair(subjects[0])
    result = run({"radial": signals["radial"][25:], "femoral": signals["femoral"][:-25]}, screen=False)
    assert [(fault["kind"], fault["corrected"]) for fault in result.details["faults"]] == [("clock", False)]
    assert covers(result, subjects[0])


def test_beats_that_never_vary_give_the_shortest_lag():
    time = np.arange(7500) / FS
    signals = np.array([np.exp(3 * np.cos(2 * np.pi * (time - lag) / 0.803)) for lag in (0, 0.1)])
    assert matching_lags(signals, FS, 0.803)[0][1] == pytest.approx(0.1, abs=0.005)


def test_the_interval_allows_for_either_of_two_zeros_that_differ_a_little(subjects, run):
    for subject in subjects:
        signals = pair(subject)
        assert covers(run({**signals, "femoral": signals["femoral"] + 6}), subject)
        assert covers(run({**signals, "radial": signals["radial"] + 5}), subject)
