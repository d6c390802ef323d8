"""Automatic weights on inputs and noise that a smooth spectrum describes badly. SciPy simulates them."""

import warnings

import control
import numpy as np
import pytest
from scipy import signal

from cbp_opt import EstimateWarning, InputError, Recording
from cbp_opt.channels import FIR, Delay, TubeLoad
from cbp_opt.observers import SignalModel, kalman_smoother
from cbp_opt.problems import Constraint, DataFit, Problem, Smoothness, Sparsity, TotalVariation
from cbp_opt.problems.outliers import outliers
from cbp_opt.simulation import simulate

pytestmark = pytest.mark.filterwarnings("error::cbp_opt.EstimateWarning")

FS, NOISE = 200, 0.004
TIME = np.arange(1200) / FS
LAG = signal.lti([8], [1, 8])
SLOW = signal.sosfilt(signal.butter(3, 0.03, output="sos"), np.random.default_rng(3).normal(size=1500))[300:]
SLOW /= SLOW.std()


def tones(*hertz):
    return np.sin(2 * np.pi * np.multiply.outer(hertz, TIME)).sum(axis=0)


def recorded(u, added=0, plant=LAG):
    return Recording(
        {"y": np.random.default_rng(0).normal(signal.lsim(plant, u, TIME)[1] + added, NOISE)}, FS
    )


def error(found, u):
    return np.sqrt(np.nanmean((found - u)[60:-60] ** 2)) / u.std()


def solved(recording, fit=None, plant=LAG):
    return Problem(recording, plant, fit or DataFit(), Smoothness()).solve()


def least_error(recording, u, fit=None):
    problems = (Problem(recording, LAG, fit or DataFit(), Smoothness(w)) for w in np.logspace(-5, 9, 29))
    return min(error(problem.solve().waveform, u) for problem in problems)


@pytest.mark.parametrize(
    "u", [tones(2, 5, 17), tones(3.3, 23), SLOW + tones(19), signal.chirp(TIME, 0.2, 6, 21), TIME**2]
)
def test_tones_sweeps_and_trends_are_kept(u):
    recording = recorded(u)
    best = least_error(recording, u)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A line at .* part of the input")
        solution, smoother = solved(recording), kalman_smoother(LAG, recording)
    assert error(solution.waveform, u) < max(1.3 * best, 1e-3)
    assert error(smoother.run(recording), u) < max(2.5 * best, 2e-3)
    lower, upper = solution.band(count=40)
    assert np.mean((lower < u) & (u < upper)) > 0.8


def test_a_ramp_through_taps_is_kept():
    taps = np.hanning(31) / 15
    y = np.random.default_rng(0).normal(np.convolve(np.arange(-30, 1200) / FS, taps, "valid"), NOISE)
    assert error(solved(Recording({"y": y}, FS), plant={"y": FIR(taps, FS)}).waveform, TIME) < 1e-3


@pytest.mark.parametrize("hertz", [50, 60, 80])
def test_mains_and_other_fast_lines_are_interference(hertz):
    recording = recorded(SLOW, 0.03 * tones(hertz))
    assert error(solved(recording).waveform, SLOW) < 1.3 * least_error(recording, SLOW)


def test_a_line_that_is_dropped_is_named():
    with pytest.warns(EstimateWarning, match="line at 66"):
        solution = solved(recorded(SLOW, 0.1 * tones(66.3)))
    assert error(solution.waveform, SLOW) < 0.2


def test_a_lone_line_that_is_kept_is_named():
    with pytest.warns(EstimateWarning, match="line at 19 Hz is taken for part of the input"):
        solved(recorded(SLOW + 0.5 * tones(19)))


@pytest.mark.parametrize("hertz", [30, 40.3, 55])
def test_interference_that_stands_out_in_the_signal_is_dropped_too(hertz):
    with pytest.warns(EstimateWarning, match="taken for interference"):
        assert error(solved(recorded(SLOW, 0.2 * tones(hertz))).waveform, SLOW) < 0.05


@pytest.mark.parametrize("step", [0.1, 0.2, 0.4])
def test_the_steps_of_a_converter_are_no_input(step):
    plant, u = signal.lti([100], [1, 100, 0]), 1 + TIME / 3
    levels = step * np.round(signal.lsim(plant, u, TIME)[1] / step)
    assert error(solved(Recording({"y": levels}, FS), plant=plant).waveform, u) < 0.05


def test_red_noise_behind_an_integrator_is_no_input():
    plant, errors = signal.lti([], [0, -0.3], 0.01), []
    for rng in map(np.random.default_rng, range(20)):
        u = np.cumsum(rng.normal(size=400))
        y = signal.lsim(plant, u, np.arange(400))[1]
        y += 0.12 * signal.detrend(y).std() * signal.lfilter([1], [1, -0.5], rng.normal(size=400))
        errors.append(error(solved(Recording({"y": y}, 1), plant=plant).waveform, u))
    assert max(errors) < 1.5


def test_total_variation_does_not_stop_at_a_weight_that_fits_filtered_noise():
    plant, errors = signal.lti([0.16], [1, 0.3, 0.16]), []
    for rng in map(np.random.default_rng, range(10)):
        u = np.repeat(rng.normal(size=5), 80)
        noise = signal.sosfilt(signal.cheby1(8, 0.05, 0.4, output="sos"), rng.normal(size=400))
        recording = Recording({"y": signal.lsim(plant, u, np.arange(400))[1] + 0.04 * noise}, 1)
        errors.append(error(Problem(recording, plant, DataFit(), TotalVariation("auto")).solve().waveform, u))
    assert max(errors) < 0.05


@pytest.mark.parametrize("noise", [None, NOISE])
@pytest.mark.parametrize("size", [0.5, 20])
def test_outliers_of_a_huber_loss_do_not_choose_the_weight(size, noise):
    recording = recorded(SLOW, size * (np.random.default_rng(1).random(1200) < 0.01))
    found = solved(recording, DataFit(huber=0.01, noise=noise)).waveform
    assert error(found, SLOW) < 1.3 * least_error(recording, SLOW, DataFit(huber=0.01))


def test_an_understated_noise_is_no_input():
    recording = recorded(SLOW, np.random.default_rng(1).normal(0, 0.05, 1200))
    best = least_error(recording, SLOW)
    assert error(solved(recording, DataFit(noise=0.04)).waveform, SLOW) < 1.3 * best
    with pytest.warns(EstimateWarning, match="times the stated noise"):
        assert error(solved(recording, DataFit(noise=0.01)).waveform, SLOW) < 1.3 * best


def test_two_automatic_terms_are_no_worse_than_smoothing_alone():
    recording = recorded(SLOW)
    both = Problem(recording, LAG, DataFit(), Smoothness(), TotalVariation("auto")).solve()
    assert error(both.waveform, SLOW) < 1.1 * error(solved(recording).waveform, SLOW)


@pytest.mark.parametrize("zero", [-0.01, -0.1, -0.5, 0.5])
def test_what_a_slow_zero_hides_stays_near_the_mean_and_in_the_band(zero):
    plant = signal.lti([zero], [-2, -6], 8)
    with pytest.warns(EstimateWarning, match="only held near its mean"):
        solution = solved(recorded(SLOW, plant=plant), plant=plant)
    assert error(solution.waveform, SLOW) < 1.5
    lower, upper = solution.band(0.95, count=60)
    assert np.mean((lower < SLOW) & (upper > SLOW)) > 0.8


@pytest.mark.parametrize("zero", [-0.01, -0.1, -0.5])
@pytest.mark.parametrize("cutoff", [3, 6])
def test_a_hidden_input_does_not_mend_the_misfit_of_a_low_cutoff(zero, cutoff):
    plant = signal.lti([zero], [-2, -6], 8)
    with pytest.warns(EstimateWarning, match="only held near its mean"):
        solution = Problem(recorded(SLOW, plant=plant), plant, DataFit(), Smoothness(cutoff=cutoff)).solve()
    assert error(solution.waveform, SLOW) < 1.5


@pytest.mark.parametrize("zero", [-0.5, -2.5, 0.5, 5])
def test_a_stream_does_not_run_away_with_a_slow_zero(zero):
    plant = signal.lti([zero], [-2, -6], 8)
    recording = recorded(SLOW, plant=plant)
    with pytest.warns(EstimateWarning, match="only held near its mean|mostly guesses") as caught:
        stream = Problem(recording, plant, DataFit(), Smoothness()).stream(horizon=1, lag=0.2)
    assert len(caught) == 1 + (zero > 0)
    assert error(np.append(stream.push(recording), stream.finish()), SLOW) < 0.4


@pytest.mark.parametrize("term", [TotalVariation("auto"), Smoothness(cutoff=12)])
@pytest.mark.parametrize("as_channel", [False, True])
def test_a_stream_waits_until_an_unstable_zero_has_shown_the_input(term, as_channel):
    plant = signal.lti([5], [-2, -6], 8)
    u = SLOW if isinstance(term, Smoothness) else np.repeat([0, 1, -0.5, 0.7, -1, 0.2], 200)
    recording = recorded(u, plant=plant)
    with warnings.catch_warnings(action="ignore"):  # of the end of the problem's own recording
        stream = Problem(recording, {"y": plant} if as_channel else plant, DataFit(), term).stream()
    # The step response of (5 - s) / (5 + s) is 1 - 2 exp(-5 t), and a step adds 0.1 s.
    assert stream.latency > np.log(2 / 0.05) / 5 + 0.1 - 0.02
    if isinstance(term, Smoothness):  # the weight of steps calls for a longer wait than the zero does
        assert stream.latency == pytest.approx(np.log(2 / 0.05) / 5 + 0.1, abs=0.02)
    found = stream.push(recording)
    assert error(found, u[: len(found)]) < 0.15


def test_a_stream_waits_for_a_delay_in_the_states_but_not_for_a_zero_of_one_output():
    recording = Recording({"y": np.append(np.zeros(60), SLOW[:-60])}, FS)
    late = control.tf([1], np.eye(1, 61)[0], dt=1 / FS)
    found = Problem(recording, late, DataFit(), Smoothness(1e-6)).stream().push(recording)
    np.testing.assert_allclose(found, SLOW[: len(found)], atol=0.01)
    recording = Recording({"a": SLOW, "b": SLOW}, FS)
    for second, latency in (([1, -5], 0.835), ([1, -3], 0.195)):
        plant = control.tf([[[1, -5]], [second]], [[[1, 8, 12]], [[1, 5, 4]]])
        stream = Problem(recording, plant, DataFit(), Smoothness(1e-3)).stream()
        assert stream.latency == pytest.approx(latency, abs=0.02)


@pytest.mark.parametrize("seed", range(8))
def test_a_steady_input_is_not_held_at_its_level_in_a_stream(seed):
    quiet = Recording({"y": np.random.default_rng(seed).normal(1, NOISE, 1200)}, FS)
    stream = Problem(quiet, LAG, DataFit(), Smoothness()).stream(horizon=1)
    found = stream.push({"y": np.random.default_rng(seed).normal(3, NOISE, 600)})
    np.testing.assert_allclose(found[300:], 3, atol=0.02)


def test_a_level_that_two_inputs_leave_open_together_is_named():
    plant = control.tf([[[1, 1.001], [0.5, 1]], [[2], [2]]], [[[1, 3], [1, 3]], [[1, 5], [1, 5]]])
    rows = [
        sum(signal.lsim((n, d), u, TIME)[1] for n, d, u in zip(*own, (SLOW, SLOW[::-1]), strict=True))
        for own in zip(plant.num_list, plant.den_list, strict=True)
    ]
    noisy = np.random.default_rng(0).normal(rows, NOISE)
    with pytest.warns(EstimateWarning, match="100% of .* open"):
        solved(Recording(dict(zip(plant.output_labels, noisy, strict=True)), FS), plant=plant)


def test_the_samples_behind_a_delay_do_not_run_away():
    y = np.random.default_rng(0).normal(SLOW[:-200], NOISE)
    with pytest.warns(EstimateWarning, match="only held near its mean"):
        solution = solved(Recording({"y": y}, FS), plant={"y": Delay(1)})
    assert np.abs(solution.waveform).max() < 1.1 * np.abs(SLOW).max()
    np.testing.assert_allclose(solution.waveform[:780], SLOW[200:980], atol=0.02)


def test_refusals_name_their_cause():
    recording = recorded(SLOW)
    with pytest.raises(InputError, match="unstable pole at 1e"):
        solved(recording, plant=control.ss(1e5, 1, 1, 0))
    with pytest.raises(InputError, match=r"output of the plant needs a signal.* 'z'"):
        solved(recording, plant=control.ss(-1, 1, 1, 0, outputs="z"))
    with pytest.raises(InputError, match=r"write cvxpy\.max"):
        Problem(recording, LAG, DataFit(), Constraint(lambda x: np.max(x) <= 1)).solve()


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize("options", [{}, {"snr_db": 43, "ectopic_rate": 0.1, "variability": 3}])
def test_the_upper_harmonics_of_a_pulse_are_no_noise(seed, options):
    subject = simulate(seed, duration=20, sites=["radial"], **options)
    noise = SignalModel.fit(subject.channels, subject.recording).noise["radial"]
    assert noise == pytest.approx(np.std(subject.recording["radial"] - subject.clean["radial"]), rel=0.5)


def test_the_band_of_steps_allows_for_red_noise_that_the_spectrum_hides():
    covered = []
    for rng in map(np.random.default_rng, range(12)):
        u, noise = np.repeat(rng.normal(size=12), 100), signal.lfilter([1], [1, -0.6], rng.normal(size=1200))
        problem = Problem(recorded(u, 0.01 * noise), LAG, DataFit(), TotalVariation("auto"))
        lower, upper = problem.solve().band(count=19)
        covered.append((lower <= u) & (u <= upper))
    assert 0.8 < np.mean(covered) < 0.98


@pytest.mark.parametrize("term", [TotalVariation, Sparsity])
@pytest.mark.parametrize("u", [tones(5, 8.3), signal.chirp(TIME, 1, 6, 9)], ids=["tones", "sweep"])
def test_an_input_that_is_not_sparse_is_not_flattened(term, u):
    echo, noise = FIR([1, 0.3, 0, 0, 0.6], FS), np.random.default_rng(0).normal(0, 0.003, 1200)
    y = echo.simulate(u, FS) + signal.sosfilt(signal.butter(4, 0.5, output="sos"), noise)
    found = Problem(Recording({"y": y}, FS), {"y": echo}, DataFit(), term("auto")).solve().waveform
    assert np.std((found - u)[60:-60]) < 0.02


@pytest.mark.parametrize("seed", [0, 1, 3])  # no weight resolves the spikes of seed 2
def test_spikes_are_found_through_a_blur_that_looks_like_the_filter_on_the_noise(seed):
    rng, taps = np.random.default_rng(seed), signal.windows.gaussian(21, 2.6)
    u = rng.normal(size=1200) * (rng.random(1200) < 0.01)
    noise = signal.sosfilt(signal.cheby1(8, 0.05, 0.42, output="sos"), rng.normal(0, 1e-3, 1200))
    recording = Recording({"y": np.convolve(u, taps)[:1200] + noise}, FS)
    found = Problem(recording, {"y": FIR(taps, FS)}, DataFit(), Sparsity("auto")).solve().waveform
    assert np.std((found - u)[60:-60]) < 0.03 * u.std()


def test_the_band_of_a_sparse_input_covers_the_spikes_themselves():
    covered = []
    for rng in map(np.random.default_rng, range(4)):
        u = rng.uniform(1, 2, 1200) * (np.arange(1200) % 60 == 30)
        problem = Problem(recorded(u, rng.normal(0, NOISE, 1200)), LAG, DataFit(), Sparsity("auto"))
        lower, upper = problem.solve().band(count=19)
        covered.append(((lower <= u) & (u <= upper))[u > 0])
    assert 0.75 < np.mean(covered) < 0.98


@pytest.mark.parametrize("seed", range(4))
def test_a_signal_whose_noise_is_misjudged_does_not_overrule_the_other(seed):
    rng, plant = np.random.default_rng(seed), control.ss(np.diag([-60, -110]), [[60], [3]], np.eye(2), 0)
    u = rng.normal(size=1200) * (rng.random(1200) < 0.01)
    clean = control.forced_response(plant, TIME, u).outputs
    noise = signal.sosfilt(signal.butter(7, 0.45, output="sos"), rng.normal(size=(2, 1200)))
    signals = dict(zip("ab", clean + 0.07 * clean[0].std() * noise, strict=True))
    found = Problem(Recording(signals, FS), plant, DataFit(), Sparsity("auto")).solve().waveform
    assert np.std((found - u)[60:-60]) < 0.06 * u.std()


@pytest.mark.parametrize("weight", ["auto", 1e8, 1e13])
def test_total_variation_of_the_slope_takes_any_weight(weight):
    u = np.interp(TIME, [0, 2, 3, 6], [0, 1, -1, 0])
    recording = recorded(u, np.random.default_rng(0).normal(0, NOISE, 1200))
    found = Problem(recording, LAG, DataFit(), TotalVariation(weight, order=2)).solve().waveform
    assert np.std(found - u) < 0.003 if weight == "auto" else np.ptp(np.diff(found)) < 1e-6


def test_filtered_noise_in_a_short_record_is_no_input():
    plant, time, errors = signal.lti([1], [1, 1, 0]), np.arange(120), []
    for rng in map(np.random.default_rng, range(10)):
        u = np.sin(time / 12 + rng.uniform(0, 6))
        noise = signal.sosfilt(signal.cheby1(8, 0.05, 0.45, output="sos"), rng.normal(0, 0.2, 220))[100:]
        recording = Recording({"y": signal.lsim(plant, u, time)[1] + noise}, 1)
        found = Problem(recording, plant, DataFit(), Smoothness("auto")).solve().waveform
        errors.append(np.std((found - u)[6:-6]))
    assert np.quantile(errors, 0.8) < 0.05  # so few samples leave some records ambiguous; the noise gives 0.2


def test_spikes_that_look_like_outliers_are_not_all_dropped():
    rng, echo = np.random.default_rng(0), FIR([1, 0.3, 0, 0, 0.6], FS)
    u = rng.normal(size=1200) * (rng.random(1200) < 0.02)
    recording = Recording({"y": echo.simulate(u, FS) + rng.normal(0, 1e-3, 1200)}, FS)
    found = Problem(recording, {"y": echo}, DataFit(huber=2e-3), Sparsity("auto")).solve().waveform
    assert np.std((found - u)[60:-60]) < 0.03 * u.std()


@pytest.mark.parametrize("huber", [None, 2e-5])
@pytest.mark.parametrize("seed", range(4))
def test_smoothing_does_not_blunt_spikes_that_stand_far_above_the_noise(seed, huber):
    rng, echo = np.random.default_rng(seed), FIR([1, 0.5, 0.25, 0.1, 0.6, 0.3, 0.15], FS)
    u = rng.normal(size=1200) * (rng.random(1200) < 0.008)
    recording = Recording({"y": echo.simulate(u, FS) + rng.normal(0, 1e-5, 1200)}, FS)
    assert error(solved(recording, DataFit(huber=huber), {"y": echo}).waveform, u) < 0.01


@pytest.mark.parametrize("spell", [slice(0, 150), slice(500, 650), slice(1050, None)])
def test_a_loud_spell_of_noise_is_no_input_wherever_it_lies(spell):
    added = np.zeros(1200)
    added[spell] = np.random.default_rng(1).normal(0, 10 * NOISE, 150)
    recording = recorded(SLOW, added)
    assert error(solved(recording).waveform, SLOW) < 1.5 * least_error(recording, SLOW)


def test_outliers_are_told_from_responses_and_found_on_a_steep_slope():
    rng, kernel = np.random.default_rng(0), np.append(0.5 ** np.arange(20), np.zeros(44))
    samples = 5 * np.arange(400.0) + rng.normal(0, 0.01, 400)
    samples[100:164] += kernel
    samples[[200, 300]] += [1, -2]
    found = outliers(samples, 0.03, np.roll(kernel, 16)[None])
    assert found[[200, 300]] == pytest.approx([0.97, -1.97], abs=0.1)
    assert np.abs(np.delete(found, [200, 300])).max() < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_a_single_blow_through_an_integrator_is_no_noise(seed):
    plant, t = signal.lti([100], [1, 100, 0]), (TIME - 2.5) * 30
    u, white = np.exp(-t * t / 2) * np.sin(2 * t), np.random.default_rng(seed).normal(0, 1e-5, 1200)
    y = signal.lsim(plant, u, TIME)[1] + signal.lfilter([1], [1, -0.5], white)
    assert error(solved(Recording({"y": y}, FS), plant=plant).waveform, u) < 0.15


@pytest.mark.parametrize("seed", range(4))
def test_a_band_limited_white_input_is_not_taken_for_filtered_noise(seed):
    rng, plant = np.random.default_rng(seed), signal.lti([], [-120, -300], 36_000)
    u = np.fft.irfft(np.fft.rfft(rng.normal(size=1200)) * (np.fft.rfftfreq(1200) < 0.065))
    y = signal.lsim(plant, u, TIME)[1] + signal.lfilter([1], [1, -0.8], rng.normal(0, 0.002, 1200))
    assert error(solved(Recording({"y": y}, FS), plant=plant).waveform, u) < 0.05


def test_outliers_are_no_noise_when_every_input_is_known():
    recording = recorded(SLOW, 1.0 * (np.arange(1200) % 100 == 50))
    problem = Problem(recording, LAG, DataFit(huber=2 * NOISE, noise="auto"), known={"u[0]": SLOW})
    assert problem._declaration.settings.estimated_noise["y"] == pytest.approx(NOISE, rel=0.3)


def test_signals_without_noise_count_alike_when_the_model_is_wrong():
    u = simulate(3, duration=10, fs=100).reference
    true = {"arm": TubeLoad(0.08, 90, 20), "leg": TubeLoad(0.07, 80, 35)}
    assumed = {"arm": TubeLoad(0.09, 95, 17), "leg": TubeLoad(0.065, 82, 40)}
    signals = {name: each.simulate(u, 100, start="steady") for name, each in true.items()}
    signals["leg"] += np.random.default_rng(0).normal(0, 0.02, len(u))
    noise = SignalModel.fit(assumed, Recording(signals, 100)).noise
    assert 0.5 < noise["arm"] / noise["leg"] < 2


def test_a_smooth_input_behind_an_integrator_is_not_taken_for_a_constant():
    plant = signal.lti([], [0, -300], 100**2)
    for seed in (11, 18):  # cross-validation leads these to a weight that leaves no step
        rng = np.random.default_rng(seed)
        u = np.fft.irfft(np.fft.rfft(rng.normal(size=1200)) * (np.arange(601) < 25))
        y, noise = signal.lsim(plant, u, TIME)[1], rng.normal(size=1200)
        y += 0.005 * y.std() * signal.sosfilt(signal.cheby1(8, 0.05, 0.5, output="sos"), noise)
        found = Problem(Recording({"y": y}, FS), plant, DataFit(), TotalVariation("auto")).solve().waveform
        assert error(found, u) < 0.2


@pytest.mark.parametrize("seed", [0, 7])
def test_a_huber_loss_does_not_excuse_the_loss_of_a_brief_pulse(seed):
    rng, blur = np.random.default_rng(seed), FIR([0.1, 0.25, 0.3, 0.25, 0.1], FS)
    u = np.repeat(rng.normal(size=6), 200) + np.isin(np.arange(1200), [500, 501, 502])
    noise = 0.003 * signal.lfilter([1], [1, -0.5], rng.normal(size=1200))
    y = blur.simulate(u, FS) + noise + (rng.random(1200) < 0.02) * rng.normal(0, 0.1, 1200)
    problem = Problem(Recording({"y": y}, FS), {"y": blur}, DataFit(huber=0.006), TotalVariation("auto"))
    np.testing.assert_allclose(problem.solve().waveform[500:503], u[500:503], atol=0.1)


@pytest.mark.parametrize("zero", [-0.05, -0.2, 0.2])
def test_the_band_holds_a_ramp_that_a_slow_zero_shows_as_a_level(zero):
    plant, u = signal.lti([zero], [-20, -60], 60), TIME / 6 + 0.05 * np.sin(10 * TIME)
    with pytest.warns(EstimateWarning, match="only held near its mean"):
        lower, upper = solved(recorded(20 * u, plant=plant), plant=plant).band(0.95, count=60)
    assert np.mean((lower < 20 * u) & (20 * u < upper)) > 0.9
