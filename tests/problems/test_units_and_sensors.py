"""Results that must not depend on units, on a far level, or on when a slow sensor reports."""

import control
import numpy as np
import pytest
from scipy import signal

from cbp_opt import InputError, Recording
from cbp_opt.channels import FIR, TubeLoad
from cbp_opt.problems import (
    Box,
    DataFit,
    MeanMatch,
    Offset,
    Problem,
    SlopeLimit,
    Smoothness,
    Sparsity,
    TotalVariation,
)

pytestmark = pytest.mark.filterwarnings("error::cbp_opt.EstimateWarning")

FS, AUTO = 100, Smoothness("auto")
LAG, HIGH_PASS = control.tf(10, [1, 10]), control.tf([1, 0], [1, 3])
MASS = control.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0], [0, 0]], [[0], [1]], outputs=["place", "push"])


def smooth(count, seed=0):
    noise = np.random.default_rng(seed).normal(size=count + 2000)
    wave = signal.sosfiltfilt(signal.butter(3, 0.01, output="sos"), noise)[1000:-1000]
    return (wave - wave.mean()) / wave.std()


def measured(plant, inputs, noise, seed=1):
    clean = control.forced_response(plant, np.arange(np.shape(inputs)[-1]) / FS, inputs).outputs
    return np.random.default_rng(seed).normal(clean, noise)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def streamed(problem, **options):
    stream = problem.stream(**options)
    return np.append(stream.push(problem.recording), stream.finish())


@pytest.mark.parametrize("seed", range(6))
def test_a_drifting_sensor_beside_a_quick_one_counts_by_its_noise(seed):
    u = smooth(3000, seed)
    recording = Recording(
        dict(zip(MASS.output_labels, measured(MASS, u, [[1], [0.1]], seed), strict=True)), FS
    )
    found, told = (Problem(recording, MASS, DataFit(noise=n), AUTO).solve() for n in (None, "auto"))
    np.testing.assert_allclose(found.waveform, told.waveform, atol=1e-3)


@pytest.mark.parametrize("jitter", [2, 10])
def test_a_slow_sensor_may_report_at_uneven_times(jitter):
    u, rng = smooth(6000), np.random.default_rng(0)
    even, errors = np.arange(0, 5990, 10), []
    for times in (even, even + rng.integers(0, jitter, len(even))):
        samples = np.full(len(u), np.nan)
        samples[times] = measured(LAG, u, 0.03)[times]
        errors.append(rms(Problem(Recording({"y": samples}, FS), LAG, DataFit(), AUTO).solve().waveform - u))
    assert errors[1] < 1.3 * errors[0]


def test_a_cutoff_gives_one_answer_in_any_unit_of_a_second_sensor():
    A, B, found = [[-10, 3], [2, -20]], [[10, 3], [0, 20]], []
    signals = measured(control.ss(A, B, np.eye(2), 0), [smooth(1000), smooth(1000, 1)], 0.02)
    for unit in (1, 1e4):
        plant = control.ss(A, B, np.diag([1, unit]), 0, outputs=["y", "z"])
        recording = Recording({"y": signals[0], "z": unit * signals[1]}, FS)
        found.append(Problem(recording, plant, DataFit(), Smoothness(cutoff=2)).solve().inputs)
    np.testing.assert_allclose(*found, atol=1e-3)


@pytest.mark.parametrize("noise", [None, "auto"])
@pytest.mark.parametrize(("plant", "parts"), [(LAG, [Offset()]), (HIGH_PASS, [])])
def test_a_stated_mean_and_its_band_hold_in_any_unit(plant, parts, noise):
    u, found = smooth(600), []
    for given, wanted in ((1, 1), (1e-6, 1e-6), (1e6, 1)):
        recording = Recording({"y": given * measured(plant, u, 0.03)}, FS)
        terms = DataFit(noise=noise), AUTO, MeanMatch(2 * wanted), *parts
        solution = Problem(recording, plant * given / wanted, *terms).solve()
        assert rms(solution.waveform / wanted - 2 - u) < 0.05
        found.append(np.diff(solution.band(count=20), axis=0).mean() / wanted)
    np.testing.assert_allclose(found, found[0], rtol=0.05)


@pytest.mark.parametrize("plant", [HIGH_PASS, {"y": HIGH_PASS}])
def test_a_stated_mean_is_that_of_the_whole_stream_however_far_from_zero(plant):
    u = smooth(3000)
    problem = Problem(
        Recording({"y": measured(HIGH_PASS, u, 0.02)}, FS), plant, DataFit(), AUTO, MeanMatch(100)
    )
    assert rms(problem.solve().waveform - 100 - u) < 0.03
    so_far = (np.cumsum(u) / np.arange(1, len(u) + 1))[1000:]
    assert rms((streamed(problem, step=0.5) - 100 - u)[1000:]) < 1.5 * rms(so_far)


def test_a_stream_keeps_its_slope_limit_from_one_step_to_the_next():
    u = smooth(400)
    most = 0.8 * FS * np.abs(np.diff(u)).max()
    problem = Problem(
        Recording({"y": measured(LAG, u, 0.05)}, FS), LAG, DataFit(), SlopeLimit(most), Box(-3, 3)
    )
    found = streamed(problem, step=0.03)
    assert FS * np.abs(np.diff(found)).max() == pytest.approx(most, rel=1e-5)
    assert rms(found - u) < 0.2


def test_a_kernel_may_only_look_ahead():
    u = smooth(503)
    recording = Recording({"y": np.random.default_rng(0).normal(u[3:] + 0.5 * u[2:-1], 0.01)}, FS)
    solution = Problem(recording, {"y": FIR([1, 0.5, 0, 0], FS, origin=3)}, DataFit(), AUTO).solve()
    assert rms(solution.waveform - u[:500]) < 0.01


def test_a_new_recording_may_not_silently_keep_the_old_known_input():
    plant, known = control.ss(-1, [[1, 1]], 1, 0, inputs=["d", "c"], outputs="y"), smooth(50)
    problem = Problem(Recording({"y": known}, FS), plant, DataFit(), known={"c": known})
    other = Recording({"y": known, "c": -known}, FS)
    with pytest.raises(InputError, match="Say which to use"):
        problem.replace(recording=other)
    change = (
        problem.replace(recording=other, known={"c": other["c"]}).solve().waveform - problem.solve().waveform
    )
    np.testing.assert_allclose(change[5:-5], 2 * known[5:-5], atol=0.05)


def test_a_problem_with_states_says_that_it_does_not_join_a_cycle():
    recording, plant = Recording({"y": smooth(50)}, FS, periodic=True), control.ss(-1, 1, 1, 1, states="x")
    assert "not joined" in " ".join(Problem(recording, plant, DataFit(), Box(-99, 99, on="x")).solve().notes)


@pytest.mark.parametrize("fast", [False, True])
def test_a_cutoff_halves_the_response_with_a_slow_sensor_too(fast):
    u = np.sin(2 * np.pi * np.arange(4000) / FS)
    signals = {"slow": np.where(np.arange(4000) % 10, np.nan, measured(LAG, u, 0.005))}
    signals |= {"fast": measured(LAG, u, 0.05, 2)} if fast else {}
    problem = Problem(Recording(signals, FS), dict.fromkeys(signals, LAG), DataFit(), Smoothness(cutoff=1))
    assert rms(problem.solve().waveform[500:-500]) / rms(u) == pytest.approx(0.5, abs=0.01)


def test_a_few_spot_readings_count_alike_in_any_unit():
    u, found = smooth(1000), []
    spots = np.where(np.arange(1000) % 200 == 7, measured(LAG, u, 0.05, 2), np.nan)
    for unit in (1, 1e4):
        recording = Recording({"y": measured(LAG, u, 0.05), "spots": unit * spots}, FS)
        problem = Problem(recording, {"y": LAG, "spots": unit * LAG}, DataFit(), Smoothness(cutoff=3))
        found.append(problem.solve().waveform)
    np.testing.assert_allclose(*found, atol=1e-4)


def test_true_weights_for_each_sample_do_no_harm():
    u, noise = smooth(1000), np.repeat([0.05, 0.5], 500)
    problem = Problem(Recording({"y": measured(LAG, u, noise)}, FS), LAG, DataFit({"y": noise**-2}), AUTO)
    best = min(rms(problem.replace(Smoothness(w)).solve().waveform - u) for w in np.geomspace(1e2, 1e8, 13))
    assert rms(problem.solve().waveform - u) < 1.3 * best


def test_channels_are_refined_in_any_unit():
    true = {"a": TubeLoad(0.087, 94.6, 16.6), "b": TubeLoad(0.064, 82.5, 40.6)}
    u, rng = signal.resample_poly(smooth(8000), 1, 10), np.random.default_rng(0)
    signals = {name: 1e-4 * rng.normal(each.simulate(u, FS)[200:], 0.03) for name, each in true.items()}
    guess = true | {"a": TubeLoad(0.095, 94.6, 16.6)}
    refined = Problem(Recording(signals, FS), guess, DataFit(), AUTO).refine_channels().channels
    assert refined["a"].transit_time == pytest.approx(0.087, abs=0.002)


def test_steps_are_found_alike_on_any_level():
    plant, u = (
        control.tf([0.2, 0], [1, -0.8], 1 / FS),
        np.repeat(np.random.default_rng(0).uniform(0, 5, 10), 50),
    )
    for level in (0, 1e6):
        recording = Recording({"y": level + measured(plant, u, 0.05)}, FS)
        found = Problem(recording, plant, DataFit(), TotalVariation("auto")).solve().waveform
        assert rms((found - level - u)[5:]) < 0.05


def test_a_stream_does_not_take_an_offset_for_spikes():
    plant, u = control.tf([0.2, 0], [1, -0.8], 1 / FS), 8.0 * (np.arange(300) % 37 == 20)
    recording = Recording({"y": 1e4 + measured(plant, u, 0.05)}, FS)
    problem = Problem(recording, {"y": plant}, DataFit(), Sparsity("auto"), Offset())
    assert np.abs(streamed(problem, horizon=0.5, step=0.05) - u).max() < 1


def test_a_mode_that_fades_before_its_sensor_starts_stays_small():
    plant, u = control.ss(np.diag([-20, -5]), [[20], [5]], np.eye(2), 0, outputs=["a", "b"]), smooth(2000)
    signals = measured(plant, u, 0.02)
    signals[0, 1000:] = signals[1, :1000] = np.nan
    solution = Problem(Recording({"a": signals[0], "b": signals[1]}, FS), plant, DataFit(), AUTO).solve()
    assert np.abs(solution.states).max() < 1.2 * np.abs(u).max()
    assert "leave the start of 'x[1]' open" in " ".join(solution.notes)


def test_a_slow_sensor_alone_gives_one_answer_in_any_unit():
    samples, found = np.where(np.arange(900) % 3, np.nan, measured(LAG, smooth(900), 0.03)), []
    for gain in (1, 1e8):
        solution = Problem(Recording({"y": gain * samples}, FS), gain * LAG, DataFit(), AUTO).solve()
        found.append([solution.waveform, *solution.band(count=9)])
    np.testing.assert_allclose(*found, atol=1e-3)


def test_a_record_may_begin_with_a_gap_in_which_its_first_state_fades():
    plant, u = control.tf([0.3, 0], [1, -1, 0.3], 1 / FS), smooth(400)
    samples = np.where(np.arange(400) < 80, np.nan, measured(plant, u, 0.01))
    problem = Problem(
        Recording({"y": samples}, FS), plant, DataFit(), Smoothness(30), Offset(), MeanMatch(u[80:].mean())
    )
    assert rms((problem.solve().waveform - u)[90:]) < 0.02


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.parametrize("missing", [0, 40])
def test_the_weight_for_steps_is_sought_where_the_first_state_shows_faintly(seed, missing):
    u, plants = np.repeat([1.0, -1.5, 0], 100), {"y": control.tf([0.22, -0.12], [1, -0.9], 1 / FS)}
    plants |= {} if missing else {"z": control.tf([0.3, 0], [1, -0.7], 1 / FS)}
    signals = {name: measured(plant, u, 0.02, [seed, ord(name)]) for name, plant in plants.items()}
    signals["y"][:missing] = np.nan
    problem = Problem(
        Recording(signals, FS), plants["y"] if missing else plants, DataFit(), TotalVariation("auto")
    )
    errors = [
        rms((problem.replace(TotalVariation(w)).solve().waveform - u)[55:]) for w in ("auto", 0.05, 0.2)
    ]
    assert errors[0] < 1.5 * min(errors)


def test_a_first_order_solver_does_not_stop_early_on_a_far_level():
    recording = Recording({"y": 1e3 + measured(LAG, np.repeat([1.0, 4, 2, 3], 40), 0.05)}, FS)
    problem = Problem(recording, {"y": LAG}, DataFit(), TotalVariation(0.2))
    np.testing.assert_allclose(problem.solve("scs").waveform[5:-5], problem.solve().waveform[5:-5], atol=2e-3)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_contradiction_is_in_deviations_of_the_noise_in_any_unit(unit):
    recording, parts = Recording({"y": unit * measured(LAG, smooth(400), 0.05)}, FS), (AUTO, Box(None, 0))
    found, told = (Problem(recording, LAG, DataFit(noise=n), *parts).solve() for n in (None, 0.05 * unit))
    assert found.contradictions()["box"] == pytest.approx(told.contradictions()["box"], rel=0.2)


def test_second_order_sections_are_not_read_as_polynomials():
    with pytest.raises(InputError, match="second-order sections"):
        Problem(Recording({"y": smooth(50)}, FS), signal.butter(4, 0.2, output="sos").tolist(), DataFit())
