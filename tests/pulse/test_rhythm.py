import numpy as np
import pytest

from cbp_opt import OmissionWarning, Recording, estimate
from cbp_opt.pulse import find_beats, trend
from cbp_opt.pulse.rhythm import classify_rhythm
from cbp_opt.simulation import simulate

FS = 125.0


def test_breathing_and_a_changing_rate_are_regular():
    beats = np.arange(200)
    for durations in (
        1 + 0.1 * np.sin(beats * np.pi / 2.2),
        np.interp(beats, [90, 96, 110, 116], [1, 0.5, 0.5, 1]),
    ):
        assert classify_rhythm(durations).kind == "regular"
    assert classify_rhythm(np.ones(5)).kind == "unknown"


@pytest.mark.parametrize(
    "pattern", [(0.65, 1.35), (0.7, 1.05), (0.6, 0.6, 1.4)], ids=["ventricular", "atrial", "couplet"]
)
def test_premature_beats_are_marked_wherever_they_fall(pattern):
    for first in range(24, 40):
        durations = np.ones(96)
        durations[first : first + len(pattern)] = pattern
        rhythm = classify_rhythm(durations)
        assert rhythm.kind == "ectopic"
        assert np.flatnonzero(rhythm.ectopic).tolist() == list(range(first + 1, first + len(pattern)))


def test_a_spell_of_fibrillation_is_marked():
    durations = np.ones(320)
    durations[128:192] = np.random.default_rng(0).uniform(0.4, 1.1, 64)
    irregular = classify_rhythm(durations).irregular
    assert np.flatnonzero(irregular).tolist() == list(range(128, 192))


def test_the_rate_counts_frequent_contractions_that_give_no_pulse():
    lengths = np.random.default_rng(1).choice([1, 2], 60, p=[0.55, 0.45])
    feet, time = np.cumsum(lengths) - 0.5, np.arange(round(lengths.sum() * FS)) / FS
    since = time - feet[(np.searchsorted(feet, time, side="right") - 1).clip(0)]
    beats = find_beats(np.interp(since, [0, 0.1, 1, 2], [80, 120, 80, 75]), FS)
    assert (beats.rhythm.kind, beats.heart_rate) == ("ectopic", pytest.approx(60, abs=0.2))


@pytest.mark.parametrize("seed", range(4))
def test_three_ectopic_beats_in_ten_are_found_and_counted(seed):
    subject = simulate(seed, ectopic_rate=0.3, heart_rate=60, duration=40, sites=["radial"])
    result = estimate(subject.recording)
    assert (result.rhythm, result.heart_rate) == ("ectopic", pytest.approx(60, abs=1.5))
    true, found = subject.onsets[subject.ectopic], np.array(result.details["rhythm"]["ectopic_s"])
    apart = np.abs(found[:, None] - true) > 0.1
    assert not apart.all(axis=1).any()
    assert not apart.all(axis=0)[(true > 1.5) & (true < 38)].any()
    table = trend(result)
    assert table["time_s"][table["rhythm"] == "ectopic"].tolist() == pytest.approx(found)


def test_fibrillation_is_reported_and_its_systolic_pressure_unbiased(fibrillating):
    errors, covered = [], 0
    for seed in range(8):
        subject = fibrillating(seed)
        result, beats = estimate(subject.recording), find_beats(subject.reference, FS)
        assert (result.rhythm, result.warnings) == ("irregular", ())
        assert any("irregular" in note for note in result.notes)
        truth = beats.average(beats.systolic)
        errors.append(result.systolic - truth)
        covered += result.systolic_interval[0] < truth < result.systolic_interval[1]
    assert abs(np.mean(errors)) < 1.5
    assert covered >= 7


def test_a_stretch_left_out_is_no_caution():
    radial = simulate(2).recording["radial"].copy()
    radial[1000:1250] = np.nan
    with pytest.warns(OmissionWarning, match="left out"):
        result = estimate(Recording({"radial": radial}, FS))
    assert (result.rhythm, result.cautions, result.omissions) == ("regular", (), result.warnings)


@pytest.mark.parametrize("rate", [55, 70, 85])
def test_bigeminy_has_its_rate_and_its_waveform(rate):
    errors = []
    for seed in range(4):
        subject = simulate(seed, duration=20, heart_rate=rate, ectopic_rate=0.5)
        result = estimate(subject.recording)
        assert (result.rhythm, result.heart_rate) == ("ectopic", pytest.approx(rate, rel=0.1))
        misses = [np.roll(result.pressure, lag) - subject.reference for lag in range(-9, 10)]
        errors.append(np.std(np.array(misses)[:, 100:-100], axis=1).min())
    assert np.mean(errors) < 1.6


def test_a_pause_of_twice_the_coupling_hides_no_beat():
    rhythm = classify_rhythm(np.tile([0.57, 1.14], 12))
    assert (rhythm.kind, rhythm.ectopic.sum(), rhythm.skipped.sum()) == ("ectopic", 12, 0)
