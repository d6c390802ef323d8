"""Records and models as loggers and analysers give them. python-control simulates each."""

import control
import numpy as np
import pytest
from scipy import signal

from cbp_opt import InputError, Recording
from cbp_opt.channels import FIR, FrequencyResponse
from cbp_opt.problems import DataFit, Problem, Smoothness, TotalVariation

pytestmark = pytest.mark.filterwarnings("error::cbp_opt.EstimateWarning")

s, FS, INDEX = control.tf("s"), 100, np.arange(800)
LAGS = 1 / (0.2 * s + 1) ** 2
U = signal.sosfilt(signal.butter(4, 0.02, output="sos"), np.random.default_rng(1).normal(size=1200))[400:]
U *= signal.windows.tukey(800, 0.2) / U.std()


def response(plant, u=U, seed=0, fs=FS):
    clean = control.forced_response(plant, np.arange(len(u)) / fs, u).outputs
    return np.random.default_rng(seed).normal(clean, 0.01)


def problem(y, plant, term=None, fs=FS, **options):
    signals = y if isinstance(y, dict) else {"y": y}
    return Problem(Recording(signals, fs), plant, DataFit(), term or Smoothness("auto"), **options)


def error(found, u=U):
    return np.sqrt(np.mean((found - u)[:-40] ** 2)) / u.std()


def table(plant, hertz):
    return control.frd(plant(2j * np.pi * hertz), 2 * np.pi * hertz)


@pytest.mark.parametrize("stride", [2, 3, 5])
def test_samples_that_a_logger_filled_in_are_no_input(stride):
    measured = response(LAGS)[::stride]
    for y in (np.repeat(measured, stride)[:800], np.interp(INDEX, INDEX[::stride], measured).round(7)):
        assert error(problem(y, LAGS).solve().waveform) < 0.12


@pytest.mark.parametrize("change", [400, 760])
def test_one_sensor_may_take_over_from_another(change):
    plants, first = {"a": LAGS, "b": 1 / (s + 1)}, change > INDEX
    a, b = (response(each, seed=seed) for seed, each in enumerate(plants.values()))
    signals = {"a": np.where(first, a, np.nan), "b": np.where(first, np.nan, b)}
    assert error(problem(signals, plants).solve().waveform) < 0.06


@pytest.mark.parametrize(
    "hertz", [np.linspace(0, 50, 5001), np.linspace(0.05, 50, 1000), np.geomspace(1e-3, 50)]
)
def test_rest_sets_the_level_behind_a_measured_high_pass(hertz):
    plant = s / (s + 2)
    assert error(problem(response(plant), table(plant, hertz), initial="rest").solve().waveform) < 0.03


@pytest.mark.parametrize("plant", [1 / (10 * s + 1), 1 / s / (0.1 * s + 1), 1 / s**2])
def test_a_table_that_still_rises_towards_zero_is_refused(plant):
    with pytest.raises(InputError, match="still rises"):
        problem(response(plant), table(plant, np.linspace(0.05, 50, 1000)), initial="rest")


def test_steps_on_a_large_level_are_found():
    u, plant = np.repeat([0, 1, -0.5, 0.7, -1, 0.2, 1.5, 0], 100), 1 / (0.1 * s + 1)
    found = problem(response(plant, u) + 1e6, plant, TotalVariation("auto")).solve().waveform
    assert error(found - 1e6, u) < 0.05


@pytest.mark.parametrize("speed", [1e-10, 1e10])
def test_a_transfer_function_holds_at_any_rate(speed):
    plant = LAGS / (s**2 / 2500 + 0.01 * s + 1)
    y, denominator = response(plant), plant.den_list[0][0] / plant.num_list[0][0][0]
    faster = control.tf(1, denominator / speed ** np.arange(4.0, -1, -1))
    found = problem(y, faster, Smoothness(5), fs=FS * speed).solve().waveform
    np.testing.assert_allclose(found, problem(y, plant, Smoothness(5)).solve().waveform, atol=1e-4)


@pytest.mark.parametrize("order", [1, 3, 4])
def test_a_stream_of_a_slow_plant_is_right_by_default(order):
    plant, u = 1 / (10 * s + 1) ** order, U[::2]
    own = problem(y := response(plant, u, fs=1), plant, fs=1, initial="rest")
    stream = own.stream()
    found = np.append(stream.push({"y": y}), stream.finish())
    assert error(found, u) < 1.5 * error(own.solve().waveform, u)


@pytest.mark.parametrize("taps", [[1.0], [0.1] * 10])
def test_a_staircase_without_noise_is_not_taken_for_held_samples(taps):
    u, plant = np.repeat(np.random.default_rng(0).normal(size=80), 10), {"y": FIR(taps, FS)}
    y = signal.lfilter(taps, 1, u)
    assert error(problem(y, plant, TotalVariation("auto"), initial="rest").solve().waveform, u) < 0.01


@pytest.mark.parametrize("width", [3, 5])
def test_the_null_of_a_moving_average_is_not_the_level_of_the_noise(width):
    plant = 900 / (s**2 + 12 * s + 900)
    y = np.convolve(np.random.default_rng(2).normal(response(plant), 0.05), np.ones(width) / width, "same")
    assert error(problem(y, plant).solve().waveform) < 0.05


@pytest.mark.parametrize(
    ("plant", "hertz", "first"),
    [(1 / (s / 30 + 1), np.arange(0.25, 50, 0.25), gain) for gain in (0.7, 1.45)]
    + [(900 / (s**2 + 12 * s + 900), np.arange(2.0, 51, 2), 1), (1 / (s / 6 + 1), np.arange(51.0), 1)],
)
def test_a_coarse_or_noisy_table_keeps_its_gain_at_zero(plant, hertz, first):
    gains = plant(2j * np.pi * hertz) * np.append(first, np.ones(len(hertz) - 1))
    assert FrequencyResponse(hertz, gains).sample(FS).kernel()[0].sum() == pytest.approx(
        abs(gains[0]), rel=0.02
    )
