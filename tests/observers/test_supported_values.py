"""An observer gives no value that the signals do not support: at its start, in gaps and at jumps."""

import json

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbp_opt import EstimateWarning, Recording
from cbp_opt.channels import Delay, Series
from cbp_opt.observers import (
    DesignError,
    SignalModel,
    inverse_filter,
    kalman_smoother,
    uio_kalman,
    unknown_input_observer,
    wiener,
)
from cbp_opt.simulation import simulate

s = control.tf("s")
CART = control.ss([[0, 1], [0, -3]], [[0, 0], [-12, 6]], np.eye(2), 0, inputs=["load", "drive"])


def steady(plant, fs, count, cycles=0.004):
    """A sinusoid on the first input: the states, that input, the outputs and the other inputs."""
    wave = np.exp(2j * np.pi * cycles * np.arange(count) + 1j)
    point = np.exp(2j * np.pi * cycles) if plant.dt else 2j * np.pi * cycles * fs
    states = (np.linalg.solve(point * np.eye(plant.nstates) - plant.A, plant.B[:, :1]) * wave).real
    others = np.zeros((plant.ninputs - 1, count))
    return states, wave.real, plant.C @ states + plant.D[:, :1] * wave.real, others


def streamed(observer, outputs, known, cuts=()):
    stream = observer.stream(test=False)
    chunks = zip(*(np.split(rows, sorted(cuts), axis=1) for rows in (outputs, known)), strict=True)
    return np.concatenate([*(stream.push(*chunk) for chunk in chunks), stream.finish()])


@pytest.mark.parametrize("plant", [CART, CART.sample(0.02)], ids=["continuous", "discrete"])
def test_a_plant_that_is_already_running_is_right_from_its_first_value(plant):
    states, load, outputs, drive = steady(plant, 50, 400)
    states[0] += 5000
    outputs[0] += 5000
    observer = unknown_input_observer(plant, 50)
    found, live = observer.run(outputs, drive), streamed(observer, outputs, drive)
    assert found[3:-3] == pytest.approx(load[3:-3], abs=1e-6)
    assert found.states[:, 3:-3] == pytest.approx(states[:, 3:-3], abs=1e-6)
    assert np.isfinite(live[50:-3]).all()
    assert np.nanmax(np.abs(live - load)) < 1e-6


@pytest.mark.parametrize("as_channel", [False, True])
def test_a_slow_zero_is_settled_by_steady_signals_and_left_open_by_others(as_channel):
    plant = control.ss((s + 0.3) / (s**2 + 4 * s + 3))
    observer = unknown_input_observer({"y": plant} if as_channel else plant, 50)
    assert observer.run(np.full(300, 7.0))[3:-3] == pytest.approx(70, rel=1e-6)
    states, u, outputs, _ = steady(plant, 50, 3000)
    with pytest.warns(EstimateWarning, match="Give initial="):
        found = observer.run(outputs)
    assert np.isnan(found[:500]).all()
    assert np.isfinite(found[2500:-3]).all()
    assert np.nanmax(np.abs(found - u)) < 1e-3
    if not as_channel:
        assert observer.run(outputs, initial=states[:, 0])[3:-3] == pytest.approx(u[3:-3], abs=1e-6)


def test_delayed_channels_leave_open_what_a_slow_zero_remembers_of_the_past():
    channel = Series(Delay(0.04), (s + 0.1) / (s**2 + 4 * s + 3))
    observer, wave = uio_kalman({"y": channel}, 50), np.exp(1j * np.arange(4000) / 50)
    assert observer.run(np.full(600, 2.0)) == pytest.approx(60)
    with pytest.warns(EstimateWarning, match="those are NaN"):
        found = observer.run((channel.frequency_response([0.5 / np.pi]) * wave).real)
    assert np.isfinite(found[3000:]).all()
    assert np.nanmax(np.abs(found - wave.real)[:-50]) < 0.02


def test_noise_does_not_blank_a_start_that_the_outputs_show():
    _, load, outputs, drive = steady(CART, 50, 600)
    outputs = outputs + 1e-3 * np.random.default_rng(0).standard_normal(outputs.shape) + [[900], [0]]
    observer = unknown_input_observer(CART, 50)
    assert np.abs(observer.run(outputs, drive) - load)[5:-3].max() < 5e-3 * observer.noise_gain


@pytest.mark.filterwarnings("ignore::cbp_opt.EstimateWarning")
def test_benchmark_plants_are_right_or_open_or_refused(shared_data):
    given_values = 0
    for path in sorted((shared_data / "plants").glob("*.json")):
        facts = json.loads(path.read_text())
        plant = control.ss(*(facts[name] for name in "ABCD"))
        _, u, outputs, known = steady(plant, facts["fs"], 1500)
        try:
            errors = np.abs(unknown_input_observer(plant, facts["fs"]).run(outputs, known) - u)
        except DesignError:
            continue
        assert not np.any(errors > 1e-3), path.name
        given_values += np.isfinite(errors).mean() > 0.9
    assert given_values >= 7


@pytest.mark.parametrize("every", [2, 7])
@pytest.mark.parametrize("plant", [CART, CART.sample(0.02)], ids=["continuous", "discrete"])
def test_a_slow_sensor_does_no_harm(plant, every):
    _, load, outputs, drive = steady(plant, 50, 900)
    noisy = outputs + 1e-5 * np.random.default_rng(0).standard_normal(outputs.shape)
    for signals in (outputs, noisy):
        alone = unknown_input_observer(plant, 50, outputs=[0]).run(signals[:1], drive)
        signals[1, np.arange(900) % every > 0] = np.nan
        both = unknown_input_observer(plant, 50).run(signals, drive)
        assert np.isfinite(both[10:][np.isfinite(alone[10:])]).all()
        assert np.nanstd((both - load)[10:]) <= 1.01 * np.nanstd((alone - load)[10:]) + 1e-9


def test_a_slow_channel_does_no_harm(liu, pulse):
    truth, recording = pulse(liu, 100)
    slow = {**recording.signals, "femoral": np.where(np.arange(800) % 5, np.nan, recording["femoral"])}
    assert np.abs(uio_kalman(liu, 100).run(slow) - truth)[20:-30].max() < 0.02


@settings(max_examples=8)
@given(st.lists(st.integers(0, 900), max_size=8), st.booleans())
def test_gaps_give_right_values_whatever_the_chunks(cuts, discrete):
    plant = control.ss([[-20, 20], [0, -3]], [[0], [4]], np.eye(2), 0)
    plant = plant.sample(0.02) if discrete else plant
    _, u, outputs, none = steady(plant, 50, 900)
    outputs[0, 100:300] = outputs[:, 600:660] = outputs[:, 800] = np.nan
    observer = unknown_input_observer(plant, 50)
    found = streamed(observer, outputs, none, cuts)
    np.testing.assert_allclose(found, streamed(observer, outputs, none), atol=1e-8)
    assert np.isnan(found[600:659]).all()
    assert np.isfinite(found[np.r_[50:590, 720:790, 880:897]]).all()
    assert np.nanmax(np.abs(found - u)) < 0.01


@pytest.mark.parametrize("outputs", [[0, 1], [0]])
def test_a_jump_in_a_known_input_leaves_the_nearest_estimates_open(outputs):
    drive = np.where(np.arange(600) % 300 < 150, 0.0, 2.0)
    held = control.forced_response(CART.sample(0.01), U=[np.full(600, 0.4), drive]).outputs
    found = unknown_input_observer(CART, 100, outputs=outputs).run(held[outputs], drive)
    assert np.isfinite(found).mean() > 0.85
    assert np.nanmax(np.abs(found - 0.4)) < 1e-3


def test_a_jump_leaves_open_all_that_a_slow_zero_remembers():
    plant, drive = (
        control.ss([[-2, 1], [0, -0.3]], [[1, 0], [0.4, 1]], [[1, 0]], 0),
        1.0 * (np.arange(900) > 99),
    )
    held = control.forced_response(plant.sample(0.05), U=[0 * drive, drive]).outputs
    found = unknown_input_observer(plant, 20).run(held, drive, initial="rest")
    assert np.isfinite(found[np.r_[3:90, 500:897]]).all()
    assert np.nanmax(np.abs(found)) < 1e-3


@pytest.mark.parametrize("design", [wiener, kalman_smoother])
@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize("first", [0, 4])
def test_a_smoother_is_right_from_the_start_after_any_past(design, measured, first):
    plant, time = control.ss(-3, 3, 1, 0), np.arange(400) / 10
    u = 2 + np.sin(0.4 * time)
    y = control.forced_response(plant, time, u, X0=first).outputs
    recording = Recording({"y": y + 0.002 * np.random.default_rng(0).standard_normal(400)}, 10)
    given = control.frd(plant, np.linspace(0, 10 * np.pi, 60)) if measured else plant
    errors = np.abs(design(given, recording).run(recording) - u)
    assert np.isfinite(errors[2:-2]).all()
    assert np.nanmax(errors) < 0.03


def test_a_smoother_leaves_open_what_a_slow_zero_hides_of_the_start():
    plant = control.ss((s + 0.4) / (s**2 + 4 * s + 3))
    _, u, outputs, _ = steady(plant, 50, 1500, 0.008)
    outputs += 2e-4 * np.random.default_rng(0).standard_normal(1500) + 0.3 * np.exp(-np.arange(1500) / 50)
    observer = kalman_smoother(plant, Recording({"y": outputs[0]}, 50))
    with pytest.warns(EstimateWarning, match="those are NaN"):
        found = observer.run(outputs)
    assert np.isnan(found[:100]).all()
    assert np.isfinite(found[900:-10]).all()
    assert np.nanmax(np.abs(found - u)) < 0.1


@pytest.mark.parametrize("start", ["rest", "steady"])
def test_two_channels_are_right_from_the_start_and_leave_their_last_inputs_open(liu, start):
    aortic = simulate(duration=8, fs=100).reference
    signals = {name: channel.simulate(aortic, 100, start=start) for name, channel in liu.items()}
    observer = uio_kalman(liu, 100)
    errors, guessed = (np.abs(observer.run(signals, edges=edges) - aortic) for edges in ("fit", "guess"))
    assert np.isfinite(guessed).all()
    assert np.isfinite(errors[20:-10]).all()
    assert np.nanmax(errors) < 1


def test_an_upstroke_behind_the_delay_is_never_given_wrong(liu):
    aortic, rng = simulate(seed=1, duration=20).reference, np.random.default_rng(0)
    signals = {name: rng.normal(channel.simulate(aortic, 125), 0.3) for name, channel in liu.items()}
    recording = Recording(signals, 125)
    for observer in (uio_kalman(liu, 125), kalman_smoother(liu, recording)):
        for stop in range(2000, 2120, 6):
            errors = np.abs(observer.run(recording.cut(0, stop)) - aortic[:stop])
            assert np.nanmax(errors[-20:]) < 2


def test_two_channels_leave_open_what_a_slow_zero_that_they_share_remembers():
    shared = (s + 0.1) / (s**2 + 4 * s + 3)
    channels = {"a": Series(Delay(0.04), shared), "b": Series(Delay(0.1), shared * 9 / (s + 9))}
    wave = np.exp(1j * np.arange(4000) / 50)
    signals = {name: (c.frequency_response([0.5 / np.pi]) * wave).real for name, c in channels.items()}
    with pytest.warns(EstimateWarning, match="those are NaN"):
        found = inverse_filter(channels, 50).run(signals)
    assert np.isfinite(found[3000:]).all()
    assert np.nanmax(np.abs(found - wave.real)[:-10]) < 0.03


def test_a_lone_miss_is_interpolated_if_the_signal_is_smooth_and_else_left_open():
    plant, noise = control.tf([1, -0.3], [1, -0.8], 1), np.random.default_rng(0).standard_normal(300)
    for u, is_open in ((np.sin(np.arange(300) / 9), False), (noise, True)):
        y = np.array(control.forced_response(plant, U=u).outputs)
        y[150] = np.nan
        errors = np.abs(unknown_input_observer(plant).run(y, initial="rest") - u)
        assert np.isnan(errors[150]) == is_open
        assert np.isfinite(errors[np.r_[:150, 170:300]]).all()
        assert np.nanmax(errors) < 1e-3


def test_a_slow_sensor_that_no_observer_can_spare_still_gives_right_values(dzx):
    _, u, outputs, _ = steady(dzx, 20, 500)
    outputs[1, np.arange(500) % 6 > 0] = np.nan
    errors = np.abs(unknown_input_observer(dzx, 20).run(outputs) - u)
    assert np.isfinite(errors[40:-20]).all()
    assert np.nanmax(errors) < 1e-4


def test_dropouts_bring_in_no_observer_that_is_far_noisier():
    _, load, outputs, drive = steady(CART, 200, 2000, 0.002)
    rng, observer = np.random.default_rng(0), unknown_input_observer(CART, 200)
    outputs = outputs + 1e-3 * rng.standard_normal(outputs.shape)
    errors = np.abs(observer.run(np.where(rng.random((2, 2000)) < 0.01, np.nan, outputs), drive) - load)
    assert np.isfinite(errors[50:]).mean() > 0.99  # an early dropout leaves the first state open
    assert np.nanmax(errors) < 0.02 * observer.noise_gain
    outputs[1, np.arange(2000) % 10 > 0] = np.nan
    with pytest.warns(EstimateWarning, match="Noise swamps"):
        observer.run(outputs, drive)


def test_a_smoother_goes_on_right_after_a_gap_in_a_known_input():
    _, load, outputs, drive = steady(CART, 50, 600)
    model = SignalModel(50, {"a": 1e-3, "b": 1e-3}, poles=(1, 0.95), drive=1e-3)
    drive[0, 300:330] = np.nan
    errors = np.abs(kalman_smoother(CART, model, lag=0.2, unknown="load").run(outputs, drive) - load)
    assert np.isfinite(errors[np.r_[5:295, 340:590]]).all()
    assert np.nanmax(errors) < 0.03
