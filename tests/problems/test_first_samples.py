"""The ends of a recording, against inputs that python-control or a plain convolution simulated."""

import warnings

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cbp_opt import EstimateWarning, Recording
from cbp_opt.channels import FIR
from cbp_opt.problems import Box, DataFit, Problem, Smoothness, Sparsity, TotalVariation

FS, EARLIER = 10, 300
LAG = control.tf([3], [1, 3])
TAPS = np.hanning(15) / 7
TIME = np.arange(-EARLIER, 400) / FS
WAVE = 2 + np.cos(0.4 * TIME + 1)
PLANTS = {
    "states": LAG,
    "response": control.frd(LAG, np.linspace(0, FS * np.pi, 300)),
    "channel": {"y": LAG},
    "taps": {"y": FIR(TAPS, FS)},
}


def recorded(kind, before, noise=0.002):
    """`before` is the level from which the input jumps at the first sample. With None it does not jump."""
    if kind == "taps":
        y = np.convolve(WAVE if before is None else np.where(TIME < 0, before, WAVE), TAPS)[
            EARLIER : len(TIME)
        ]
    elif before is None:
        y = control.forced_response(LAG, TIME - TIME[0], WAVE).outputs[EARLIER:]
    else:
        y = control.forced_response(LAG, TIME[EARLIER:], WAVE[EARLIER:]).outputs
        y = y + before * np.exp(-3 * TIME[EARLIER:])
    return Recording({"y": np.random.default_rng(1).normal(y, noise)}, FS)


@pytest.mark.parametrize("kind", PLANTS)
@pytest.mark.parametrize(("before", "initial"), [(0, "rest"), (0, "free"), (5, "free"), (None, "free")])
@pytest.mark.parametrize("parts", [[Smoothness()], [Smoothness(), Box(-1, 6)], [TotalVariation(order=2)]])
def test_the_first_samples_are_right_whether_or_not_the_input_jumps(kind, before, initial, parts):
    with warnings.catch_warnings(action="error"):
        solution = Problem(recorded(kind, before), PLANTS[kind], DataFit(), *parts, initial=initial).solve()
    assert_allclose(solution.waveform[:-10], WAVE[EARLIER:-10], atol=0.1)
    jumped = kind != "states" and initial == "free" and before is not None
    assert ("The input jumps at the first sample." in solution.notes) == jumped


@pytest.mark.parametrize(("before", "initial"), [(0, "rest"), (5, "free")])
def test_a_measured_response_needs_no_smoothing_to_find_a_jump(before, initial):
    problem = Problem(recorded("response", before, 0), PLANTS["response"], DataFit(), initial=initial)
    assert_allclose(problem.solve().waveform, WAVE[EARLIER:], atol=0.1)


def test_a_measured_response_ends_as_its_states_do():
    found = [
        Problem(recorded("states", None), PLANTS[kind], DataFit(), Smoothness(10)).solve().waveform
        for kind in ("states", "response")
    ]
    assert_allclose(found[0][-50:], found[1][-50:], atol=2e-3)


@pytest.mark.parametrize("initial", ["rest", "free"])
def test_a_stream_keeps_the_jump(initial):
    recording = recorded("taps", 0)
    stream = Problem(recording, PLANTS["taps"], DataFit(), Smoothness(), initial=initial).stream(
        8, lag=3, step=1
    )
    assert_allclose(stream.push(recording)[:100], WAVE[EARLIER:][:100], atol=0.05)


@pytest.mark.parametrize("kind", ["states", "taps"])
def test_a_band_covers_what_smoothing_continues_into_a_gap(kind):
    y = recorded(kind, None)["y"].copy()
    y[:25], y[200:240], y[-20:] = np.nan, np.nan, np.nan
    solution = Problem(Recording({"y": y}, FS), PLANTS[kind], DataFit(), Smoothness()).solve()
    (lower, upper), errors = solution.band(0.95, count=60), np.abs(solution.waveform - WAVE[EARLIER:])
    assert ((lower <= WAVE[EARLIER:]) & (WAVE[EARLIER:] <= upper))[np.isnan(y)].all()
    assert (upper - lower).max() < 20 * errors.max()
    assert np.median(upper - lower) < 10 * np.median(errors)


@pytest.mark.parametrize(
    "plant", [LAG, control.tf(1, [1, 0]), control.tf([1, 0], [1, -0.9], 1 / FS), PLANTS["taps"]]
)
@pytest.mark.parametrize("parts", [[], [Smoothness()]])
def test_signals_that_do_not_start_from_rest_say_so(plant, parts):
    recording = Recording({"y": 1e3 + recorded("states", None)["y"]}, FS)
    with pytest.warns(EstimateWarning, match="do not start as initial= says"):
        Problem(recording, plant, DataFit(), *parts, initial="rest").solve()


def test_a_spike_at_the_first_sample_is_no_sign_of_a_wrong_start():
    decay = control.tf([1, 0], [1, -0.9], 1)
    recording = Recording({"y": np.random.default_rng(0).normal(5 * 0.9 ** np.arange(100), 0.01)}, 1)
    with warnings.catch_warnings(action="error"):
        solution = Problem(recording, decay, DataFit(), Sparsity(0.2), initial="rest").solve()
    assert_allclose(solution.waveform, 5 * np.eye(1, 100)[0], atol=0.05)


@pytest.mark.parametrize(("blow", "delay", "rests"), [(30, 0, True), (-200, 0, False), (-50, 100, False)])
def test_a_long_response_starts_at_rest_only_if_nothing_can_be_ringing(blow, delay, rests):
    structure, omega = control.tf([0.04], [1, 0.004, 0.04]), np.linspace(0, np.pi, 4097)
    time = np.arange(-400, 2000)
    force = np.exp(-(((time - blow) / 4) ** 2)) + np.exp(-(((time - 600) / 4) ** 2))
    y = control.forced_response(structure, time - time[0], force).outputs[400 - delay :][:2000]
    response = control.frd(structure(1j * omega) * np.exp(-1j * omega * delay), omega)
    recording = Recording({"y": np.random.default_rng(0).normal(y, 1e-4)}, 1)
    solution = Problem(recording, response, DataFit(), Smoothness()).solve()
    assert_allclose(solution.waveform[10:1800], force[410:2200], atol=0.03)
    assert (len(solution.history) < 100) == rests
