import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import signal

from cbp_opt import EstimationError, InputError, Recording, estimate, live
from cbp_opt.channels import TubeLoad
from cbp_opt.pulse import analyse, find_beats, screen, upstrokes
from cbp_opt.pulse.beats import beats_of
from cbp_opt.pulse.bigeminy import with_coupled_beats
from cbp_opt.simulation import simulate, simulate_cohort
from cbp_opt.validation.scoring import score

SITES = ("carotid", "brachial", "radial", "finger", "femoral", "ankle")


def sawtooth(time, period=0.8, rise=0.1):
    """From 80 to 120 along straight lines, so that the foot, extremes and mean are known exactly."""
    return np.interp(time % period, [0, rise, period], [80, 120, 80])


def detection_counts(subject, site):
    """True, missed and false beats. The truth lacks a beat ejected before the record began."""
    fs, end = subject.recording.fs, subject.recording.duration - 0.1
    feet = find_beats(subject.recording[site], fs).feet
    true = subject.onsets + subject.channels[site].arrival_time(fs)
    if subject.heart_rate > 400:  # the pulse can be a sinusoid, whose foot is not where the wave arrives
        turns = np.exp(2j * np.pi * np.interp(feet, true, np.arange(len(true))))
        true = true + np.angle(turns.mean()) / (2 * np.pi) * 60 / subject.heart_rate
    apart = np.abs(feet[:, None] - true) > min(0.1, 0.3 * 60 / subject.heart_rate)
    missed, false = (
        apart.all(axis=0)[(true > 0.5) & (true < end)],
        apart.all(axis=1)[(feet > 0.5) & (feet < end)],
    )
    return np.array([(~missed).sum(), missed.sum(), false.sum()])


@pytest.mark.parametrize(
    "options",
    [{}, {"ectopic_rate": 0.1}, {"heart_rate": 30}, {"heart_rate": 180}, {"heart_rate": 450}, {"snr_db": 10}],
    ids=str,
)
def test_sensitivity_and_precision_on_simulated_recordings(options):
    subjects = [simulate(seed, sites=SITES, **options) for seed in range(100, 108)]
    true, missed, false = sum(detection_counts(subject, site) for subject in subjects for site in SITES)
    print(f"{true + missed} beats: {missed} missed, {false} false")
    assert true / (true + missed) >= 0.995
    assert true / (true + false) >= 0.995


def test_values_of_a_known_wave():
    beats = find_beats(sawtooth(np.arange(4000) / 500 + 0.5), 500)
    assert beats.feet == pytest.approx(0.3 + 0.8 * np.arange(10), abs=0.003)
    assert beats.complete.tolist() == [True] * 9 + [False]
    assert beats.heart_rate == pytest.approx(75, abs=0.01)
    assert beats.systolic == pytest.approx(120)
    assert beats.diastolic == pytest.approx(80)
    assert beats.mean_pressure == pytest.approx(100, abs=0.01)


def test_beats_cut_by_the_ends_keep_only_what_was_seen():
    beats = find_beats(sawtooth(np.arange(1610) / 500 + 0.03), 500)
    assert len(beats) == 5
    assert np.isnan([beats.diastolic[0], beats.durations[0], beats.systolic[-1]]).all()
    assert (beats.systolic[0], beats.diastolic[-1]) == pytest.approx((120, 80))


@given(st.integers(0, 399))
def test_one_periodic_beat_may_start_anywhere(shift):
    beats = find_beats(np.roll(sawtooth(np.arange(400) / 500), shift), 500, periodic=True)
    assert len(beats) == 1
    assert (beats.onsets[0] - shift + 2) % 400 <= 4
    assert (beats.heart_rate, beats.systolic[0], beats.mean[0]) == pytest.approx((75, 120, 100), abs=0.01)


def test_one_beat_from_foot_to_foot_is_complete_without_the_flag():
    assert find_beats(sawtooth(np.arange(400) / 500), 500).heart_rate == pytest.approx(75)


def test_a_long_record_with_a_changing_rate_has_each_beat_once():
    time = np.arange(200 * 125) / 125
    cycles = 0.5 + time + time**2 / 400  # 60 to 120 beats/min
    beats = find_beats(sawtooth(cycles, 1.0, 0.15), 125)
    assert np.interp(beats.feet, time, cycles) == pytest.approx(np.arange(1, 301), abs=0.02)


def test_no_beat_spans_a_gap_but_a_dropped_sample_is_bridged():
    pressure = sawtooth(np.arange(2500) / 125 + 0.5)
    pressure[1000:1200] = pressure[300] = np.nan
    beats = find_beats(pressure, 125)
    assert beats.durations[beats.complete] == pytest.approx(0.8, abs=0.01)
    assert beats.complete[beats.onsets < 900].all()


def test_a_contraction_without_a_pulse_counts_towards_a_regular_rate():
    time = np.arange(5000) / 125 + 0.5
    pressure = np.where((time > 16) & (time < 16.8), 80, sawtooth(time))
    beats = find_beats(pressure, 125)
    assert np.nanmax(beats.durations) == pytest.approx(1.6, abs=0.01)
    assert beats.heart_rate == pytest.approx(75, abs=0.05)


@pytest.mark.parametrize(
    "samples", [np.full(999, 90.0), np.full(99, np.nan), np.arange(3.0), np.arange(999.0, 0, -1)]
)
def test_no_pulse_gives_no_beats(samples):
    beats = find_beats(samples, 125)
    assert len(beats) == len(beats.to_frame()) == 0
    assert np.isnan(beats.heart_rate)


@pytest.mark.filterwarnings("error")
@given(
    arrays(float, st.integers(1, 400), elements=st.integers(-300, 300).map(float) | st.just(np.nan)),
    st.sampled_from([1.0, 20.0, 125.0, 1000.0]),
    st.booleans(),
)
def test_any_samples_give_ordered_beats(samples, fs, periodic):
    beats = analyse(samples, fs, periodic=periodic).beats
    assert np.all(np.diff(beats.onsets) > 0)
    assert np.all((beats.onsets >= 0) & (beats.onsets <= beats.peaks) & (beats.peaks < beats.stops))


def test_an_estimate_detects_the_beats_once(monkeypatch):
    recording, runs, detect = (
        simulate(1, sites=["carotid", "radial", "femoral"]).recording,
        [],
        upstrokes._detected,
    )
    monkeypatch.setattr(upstrokes, "_detected", lambda *given: runs.append(1) or detect(*given))
    result = estimate(recording)
    beats = analyse(result).beats
    assert len(runs) == 1
    anew = find_beats(np.where(result.extrapolated, np.nan, result.pressure), 125)
    assert beats.feet[beats.complete] == pytest.approx(anew.feet[anew.complete], abs=1e-3)


def test_beats_of_another_heart_are_not_followed():
    own, other = (simulate(1, heart_rate=rate).recording["radial"] for rate in (70, 76))
    for known in (
        find_beats(other, 125),
        find_beats(own, 125).chosen(np.arange(len(find_beats(own, 125))) != 9),
    ):
        np.testing.assert_array_equal(beats_of(own, 125, False, known=known).feet, find_beats(own, 125).feet)


def test_a_ramp_has_no_complete_beat():
    assert not find_beats(np.linspace(0, 1, 50), 50).complete.any()


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="one-dimensional"):
        find_beats(np.ones((3, 3)), 125)
    with pytest.raises(InputError, match="sampling rate"):
        analyse(np.ones(9))


def two_peaks(subject, apart, dome, runoff):
    """The aortic wave, if the heart ejects a second peak of `dome` mmHg `apart` seconds later."""
    since = subject.recording.time[:, None] - subject.onsets
    peaks = 38 * np.exp(-(((since - 0.07) / 0.04) ** 2))
    peaks += dome * np.exp(-(((since - 0.07 - apart) / 0.06) ** 2))
    tail = runoff * -np.expm1(-since.clip(0) / 0.1) * np.exp(-since.clip(0) / 0.6)
    return 70 + (peaks + tail).sum(axis=1)


def spike_and_dome(subject, *shape):
    aortic = two_peaks(subject, *shape)
    return {site: path.simulate(aortic, 125, start="steady") for site, path in subject.channels.items()}


@pytest.mark.filterwarnings("ignore::cbp_opt.CbpWarning")
@pytest.mark.parametrize(("apart", "dome"), [(0.16, 24), (0.2, 27)])
def test_two_ejection_peaks_and_their_echoes_are_one_beat(apart, dome):
    for seed in (0, 1, 5, 11):
        subject = simulate(seed, duration=15, sites=["radial"])
        radial = spike_and_dome(subject, apart, dome, 30)["radial"]
        feet, arrivals = (
            find_beats(radial, 125).feet,
            subject.onsets + subject.channels["radial"].arrival_time(125),
        )
        assert feet[(feet > 1.5) & (feet < 14)] == pytest.approx(
            arrivals[(arrivals > 1.5) & (arrivals < 14)], abs=0.05
        )
        assert np.isfinite(estimate(Recording({"radial": radial}, 125)).systolic)


@pytest.mark.filterwarnings("ignore::cbp_opt.CbpWarning")
@pytest.mark.parametrize("seed", [3, 4, 8, 14, 19, 21, 22])
def test_two_ejection_peaks_keep_their_heart_rate_however_the_waves_ring(seed):
    subject = simulate(seed, duration=20)
    signals, rate = spike_and_dome(subject, 0.21, 34, 12), 60 / np.diff(subject.onsets).mean()
    for samples in signals.values():
        assert find_beats(samples, 125).heart_rate == pytest.approx(rate, rel=0.02)
    assert estimate(Recording(signals, 125)).heart_rate == pytest.approx(rate, rel=0.02)


@pytest.mark.parametrize(("hertz", "damping"), [(7, 0.12), (7, 0.06), (5, 0.12)])
def test_the_ringing_of_a_line_is_not_counted(flushed, hertz, damping):
    subject = simulate(3, spread=0.5, snr_db=None, sites=["radial"])
    beats = find_beats(flushed(3, hertz, damping, subject=subject)[: 13 * 125], 125)
    assert beats.durations[1:][beats.complete[1:]] == pytest.approx(60 / subject.heart_rate, rel=0.1)


@pytest.mark.filterwarnings("ignore::cbp_opt.CbpWarning")
@pytest.mark.parametrize(("sites", "bound"), [(["radial", "femoral"], 2.5), (["radial"], 6.0)])
def test_two_ejection_peaks_do_not_mislead_the_atlas_about_the_channels(sites, bound):
    errors = []
    for seed in range(8):
        subject = simulate(seed, duration=15, sites=sites)
        aortic = two_peaks(subject, 0.21, 34, 12)
        result = estimate(Recording(spike_and_dome(subject, 0.21, 34, 12), 125))
        errors.append(score(result.pressure, aortic, 125).rmse)
        assert result.systolic_interval[0] < aortic[500:].max() < result.systolic_interval[1]
    assert np.mean(errors) < bound


def ringing_channel(seed):
    rng = np.random.default_rng(seed)
    load = rng.uniform(30, 90)
    return TubeLoad(rng.uniform(0.12, 0.16), load, 0.78 * load)


@pytest.mark.filterwarnings("ignore::cbp_opt.CbpWarning")
def test_a_pulse_is_found_behind_a_known_channel_that_rings():
    hidden = 0
    for seed in range(12):
        aortic, channel = simulate(seed, duration=20).reference, ringing_channel(seed)
        noise = np.random.default_rng(seed).normal(0, 0.3, 2500)
        recording = Recording({"radial": channel.simulate(aortic, 125, start="steady") + noise}, 125)
        hidden += not screen(recording).usable.any()
        result = estimate(recording, "wiener", channels={"radial": channel})
        assert np.isfinite(result.pressure).mean() > 0.85  # ringing may make an odd beat look like noise
        assert np.nanmean(np.abs(result.pressure - aortic)[125:-125]) < 1
        if seed == 4:
            monitor = live(["radial"], 125, channels={"radial": channel})
            assert np.abs(np.append(monitor.push(recording), monitor.finish()) - aortic)[1250:-125].mean() < 1
    assert hidden


@pytest.mark.filterwarnings("ignore::cbp_opt.CbpWarning")
def test_artefacts_are_still_left_out_behind_a_channel_that_rings():
    aortic, channel = simulate(4, duration=30).reference, ringing_channel(4)
    radial = channel.simulate(aortic, 125, start="steady")
    radial[1000:1250], radial[2500:2800] = 300, radial[2500]
    result = estimate(Recording({"radial": radial}, 125), "wiener", channels={"radial": channel})
    assert np.isnan(result.pressure[np.r_[1000:1250, 2500:2780]]).all()
    assert np.nanmax(np.abs(result.pressure - aortic)[~result.extrapolated]) < 2.5
    assert np.isfinite(result.pressure).mean() > 0.6
    noise = np.random.default_rng(0).normal(80, 3, 2500)
    with pytest.raises(EstimationError, match="no usable pulse"):
        estimate(Recording({"radial": noise}, 125), "wiener", channels={"radial": channel})


def test_a_dicrotic_wave_that_only_part_of_the_record_has_is_no_beat():
    *_, subject = simulate_cohort(21, seed=3, duration=42, sites=("radial", "femoral", "carotid"))
    signals = subject.recording
    for other in ("femoral", "carotid"):
        beats = find_beats(np.where(signals.time > 20.3, signals[other], signals["radial"]), 125)
        assert beats.durations[beats.complete] == pytest.approx(60 / subject.heart_rate, rel=0.2)


@pytest.mark.parametrize("seed", range(12))
def test_ringing_does_not_halve_the_rate_of_bigeminy(seed):
    subject, omega = (
        simulate(seed, duration=30, heart_rate=70, ectopic_rate=0.5, sites=["radial"]),
        14 * np.pi,
    )
    radial = subject.recording["radial"]
    rung = signal.lsim(([omega**2], [1, 0.24 * omega, omega**2]), radial - radial[0], subject.clean.time)[1]
    assert find_beats(rung, 125).heart_rate > 0.75 * 60 / np.diff(subject.onsets).mean()


def test_no_coupled_beat_is_sought_where_too_few_samples_show_a_shape():
    upstrokes = np.arange(0, 80, 4)
    found = with_coupled_beats(np.tile([0.0, 10, 0, 9], 20), upstrokes, 2)
    assert found.tolist() == upstrokes.tolist()
