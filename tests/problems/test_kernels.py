"""Kernels that are long or not causal, against dense least squares and against the banded route."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cbp_opt import InputError, Recording
from cbp_opt.channels import FIR
from cbp_opt.problems import Box, DataFit, Offset, Problem, Smoothness, SolverError, Sparsity, TotalVariation
from cbp_opt.problems.solvers import bands, by_fft, convolutions
from cbp_opt.problems.squares import Grid, Squares

LAGS = np.arange(-20, 41)
TAPS = np.exp(-np.abs(LAGS) / 6) * np.cos(LAGS / 3) / 4 + (LAGS == 0)
TRUTH = np.repeat([0.0, 1, 3, 0, 2, 0], 50)


def blurred(periodic=False, noise=0.05):
    y = sum(tap * np.roll(TRUTH, lag) for lag, tap in zip(LAGS, TAPS, strict=True))
    return Recording({"y": np.random.default_rng(0).normal(y, noise)}, 10, periodic=periodic)


@pytest.fixture
def by_ffts(monkeypatch):
    monkeypatch.setattr(convolutions, "_NARROW", 0)
    monkeypatch.setattr(convolutions, "_FEW_OPERATIONS", 0)
    monkeypatch.setattr(by_fft, "MOST_BAND_ENTRIES", 0)  # so that bands cannot take over
    return monkeypatch


@pytest.mark.parametrize("solver", ["banded", "clarabel"])
@pytest.mark.parametrize("start", ["free", "rest", "periodic"])
def test_a_kernel_that_is_not_causal_gives_the_input_on_the_signals_clock(solver, start):
    recording, options = blurred(start == "periodic", 0.0), {"initial": "rest"} if start == "rest" else {}
    solution = Problem(recording, {"y": FIR(TAPS, 10, origin=20)}, DataFit(), **options).solve(solver)
    assert_allclose(solution.waveform[:-40], TRUTH[:-40], atol=1e-4)  # later input could stand in for the end
    assert_allclose(solution.fitted["y"], recording["y"], atol=1e-4)


CASES = {
    "squares": ([DataFit(), Smoothness(0.5)], False),
    "periodic": ([DataFit(), Smoothness(0.5), Box(0, 2.5)], True),
    "limits": ([DataFit(huber=0.05), TotalVariation(0.3), Box(0, 2.5)], False),
    "offset": ([DataFit(), Sparsity(0.05), Box(0, None), Offset()], False),
}


@pytest.mark.parametrize("name", CASES)
def test_ffts_give_the_optimum_of_the_bands(name, by_ffts):
    def solved():
        return Problem(blurred(CASES[name][1]), {"y": FIR(TAPS, 10, origin=20)}, *CASES[name][0]).solve()

    ours = solved()
    by_ffts.undo()
    exact = solved()
    assert ours.solver == exact.solver == "banded"
    assert ours.objective == pytest.approx(exact.objective, rel=1e-5)
    assert_allclose(ours.waveform, exact.waveform, atol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_a_sparse_input_over_an_offset_does_not_start_far_off(seed, by_ffts):
    recording = Recording({"y": blurred()["y"] * (1 + 1e-9 * seed)}, 10)
    solution = Problem(recording, {"y": FIR(TAPS, 10, origin=20)}, *CASES["offset"][0]).solve()
    assert solution.solver == "banded"
    assert solution.iterations < 40


def test_iterations_that_stall_hand_over_to_bands_or_raise(by_ffts):
    problem = Problem(blurred(), {"y": FIR(TAPS, 10, origin=20)}, DataFit(), Smoothness(0.5))
    by_ffts.setattr(by_fft._ConjugateGradients, "_iterated", lambda *_: None)
    by_ffts.setattr("cbp_opt.problems.solvers.choice._MOST_GENERAL_BYTES", 1)
    with pytest.raises(SolverError, match="Add or raise Smoothness"):
        problem.solve()
    by_ffts.setattr(by_fft, "MOST_BAND_ENTRIES", 1e8)
    assert problem.replace(Smoothness(0.6)).solve().residual < 1e-12


def test_a_measured_response_of_a_ringing_plant_gives_a_pulse_back():
    plant, time = control.tf([1, 0.5, 4], [1, 0.004, 1]) * control.tf(1, [0.5, 1]), np.arange(6000) / 5
    pulse = np.exp(-(((time - 100) / 2) ** 2))
    omega = np.linspace(0, 5 * np.pi, 2**15 + 1)
    y = np.fft.irfft(np.fft.rfft(pulse, 2**16) * plant(1j * omega))[:6000]
    recording = Recording({"y": np.random.default_rng(0).normal(y, 1e-3)}, 5)
    solution = Problem(
        recording, control.frd(plant, omega), DataFit(), Smoothness("auto"), initial="rest"
    ).solve()
    assert_allclose(solution.waveform[:-20], pulse[:-20], atol=0.02)


def test_an_exact_blur_is_undone_whatever_the_mean_level():
    taps, truth = np.exp(-(((np.arange(40) - 20) / 9) ** 2)), np.repeat([5.0, 7, 5], 90)
    y = np.convolve(np.pad(truth, (39, 0), mode="edge"), taps, "valid")
    found = Problem(Recording({"y": y}, 1), {"y": FIR(taps, 1)}, DataFit()).solve().waveform
    assert_allclose(found, truth, atol=0.05)


def test_a_channel_that_rings_for_long_is_solved_by_its_states():
    channel, time = control.ss([[0, 1], [-1, -1e-4]], [[0], [1]], [[1, 0]], 0), np.arange(400) / 10
    force = np.sin(0.3 * time)
    y = control.forced_response(channel, time, force, [1, 0]).outputs
    solution = Problem(Recording({"y": y}, 10), {"y": channel}, DataFit(), Smoothness(1e-9)).solve()
    assert_allclose(solution.waveform[10:-10], force[10:-10], atol=1e-3)
    assert solution.states.shape == (0, 400)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("jumps", [2, 200])
def test_the_bands_of_many_taps_are_those_of_the_dense_hessian(sparse, jumps):
    rng, grid = np.random.default_rng(0), Grid(200, 100, False)
    taps = rng.normal(size=150) * (rng.random(150) < (0.1 if sparse else 1))
    weights = rng.random(jumps + 1)[np.searchsorted(np.sort(rng.choice(300, jumps)), np.arange(300))]
    H = grid.matrix(taps).toarray()
    assembled = bands.gram_bands(grid, [Squares(taps, weights)])
    dense = sum(np.diag(band[: 300 - lag], -lag) for lag, band in enumerate(assembled.T))
    assert_allclose(dense, np.tril(H.T @ (weights[:, None] * H)), atol=1e-10)


def test_a_stream_needs_a_causal_channel():
    with pytest.raises(InputError, match="needs causal channels"):
        Problem(blurred(), {"y": FIR(TAPS, 10, origin=20)}, DataFit()).stream()
