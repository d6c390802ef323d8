"""Records and models as loggers and analysers give them. python-control simulates each."""

import control
import numpy as np
import pytest
from scipy import signal

from cbp_opt import InputError, Recording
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


def test_one_sensor_may_take_over_from_another():
    plants, first = {"a": LAGS, "b": 1 / (s + 1)}, INDEX < 400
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
