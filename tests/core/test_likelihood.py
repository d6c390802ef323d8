"""The noise and the inputs' smoothness, against the values that the signals were made with."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from cbp_opt import InputError
from cbp_opt.likelihood import fit_statistics, noise_variances

N = 2000
CYCLES = np.fft.rfftfreq(4 * N)
RECORD = slice(N, 2 * N)
ANTI_ALIAS = signal.cheby1(8, 0.05, 0.6, output="sos")


def lag(hertz, corner=0.02):
    return (1 / (1 + 1j * hertz / corner))[:, None, None]


def mixing(hertz):
    return lag(hertz) * [[1, 0.3], [0.5, 0]] + lag(hertz, 0.05) * [[0, 0], [0, 1e3]]


def smooth(seed, corner=0.01):
    white = np.random.default_rng(seed).normal(size=4 * N)
    return np.fft.irfft(np.fft.rfft(white) / (1 + (CYCLES / corner) ** 2))


def through(response, *inputs):
    return np.fft.irfft(np.einsum("fji,if->jf", response(CYCLES), np.fft.rfft(inputs)))


def white(rows=1):
    return np.random.default_rng(99).normal(size=(rows, 4 * N))


def errors(signals, response, inputs, weights, precisions=(1.0,)):
    """Of the regularised inverse, on the whole cycle of which the record is a part."""
    gains, roughness = response(CYCLES), (2 * np.sin(np.pi * CYCLES))[:, None, None] ** 4
    matched = gains.conj().transpose(0, 2, 1) * precisions
    found = np.linalg.solve(
        matched @ gains + roughness * np.diag(weights), matched @ np.fft.rfft(signals).T[..., None]
    )
    return (np.fft.irfft(found[..., 0].T) - inputs)[:, RECORD].std(axis=1)


@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_the_noise_and_the_weight_are_right_in_any_unit_and_colour(filtered, unit):
    u = unit * smooth(0)
    y = through(lag, u) + 1e-3 * unit * (signal.sosfilt(ANTI_ALIAS, white()) if filtered else white())
    found = fit_statistics(y[:, RECORD], lag, 1.0)
    assert_allclose(found.noise, 1e-3 * unit, rtol=0.12)
    weight = found.weights(2, [1.0])
    (error,) = errors(y, lag, u, weight)
    assert error < 1.1 * min(errors(y, lag, u, [w])[0] for w in np.logspace(-2, 3, 11))
    inputs, noises = found.draw(len(u), np.random.default_rng(0))
    assert_allclose(errors(through(lag, inputs[0]) + noises, lag, inputs[0], weight), error, rtol=0.25)


def test_each_input_and_signal_has_its_own_statistics():
    u = np.array([smooth(1, 0.003), 1e-3 * smooth(2, 0.03)])
    y, noise = through(mixing, *u), np.array([1e-3, 5e-3])
    y += noise[:, None] * white(2)
    found = fit_statistics(y[:, RECORD], mixing, 1.0)
    assert_allclose(found.noise, noise, rtol=0.1)
    weights = found.weights(2, noise**-2)
    grid = [errors(y, mixing, u, weights * [a, b], noise**-2) for a in (0.1, 1, 10) for b in (0.1, 1, 10)]
    assert np.all(errors(y, mixing, u, weights, noise**-2) < 1.1 * np.min(grid, axis=0))


def test_an_integrator_and_its_drift_hide_nothing():
    y = np.cumsum(np.cumsum(smooth(3) + 0.3))[None] + 0.01 * white()
    found = fit_statistics(y[:, RECORD], lambda f: (1 - np.exp(-2j * np.pi * f))[:, None, None] ** -2, 1.0)
    assert_allclose(found.noise, 0.01, rtol=0.1)
    assert_allclose(found.input_power(np.array([0.02])), 1 / 25, rtol=0.6)


@pytest.mark.parametrize(
    "missing",
    [np.random.default_rng(0).random(N) < 0.3, np.arange(N) % 4 != 1, np.abs(np.arange(N) - 900) < 300],
)
def test_missing_samples_leave_the_noise_as_it_is(missing):
    y = (through(lag, smooth(4, 0.004)) + 2e-3 * white())[:, RECORD]
    assert_allclose(fit_statistics(np.where(missing, np.nan, y), lag, 1.0).noise, 2e-3, rtol=0.15)


def test_signals_that_agree_are_not_noise_however_broad():
    def delays(hertz):
        return np.exp(-2j * np.pi * np.outer(hertz, [0, 3]))[..., None]

    assert fit_statistics(through(delays, white()[0])[:, RECORD], delays, 1.0).noise.max() < 0.02


def test_a_blow_at_the_very_start_counts():
    u = np.exp(-(((np.arange(4 * N) - N - 25) / 6) ** 2))
    y = through(lag, u) + 1e-4 * white()
    weight = fit_statistics(y[:, RECORD], lag, 1.0).weights(2, [1.0])
    assert errors(y, lag, u, weight) < 1.2 * min(errors(y, lag, u, [w]) for w in np.logspace(-4, 1, 11))


def test_an_autoregression_comes_back():
    poles = [0.9 * np.exp(0.2j), 0.9 * np.exp(-0.2j)]
    u = signal.lfilter([2.0], np.poly(poles).real, np.random.default_rng(5).normal(size=4 * N))
    found, drive, _ = fit_statistics(through(lag, u) + 0.01 * white(), lag, 1.0).autoregression(0, False)
    angles = np.geomspace(0.05, 1.5, 12)
    right, fitted = (signal.freqz_zpk([], p, k, angles)[1] for p, k in ((poles, 2), (found, drive)))
    assert_allclose(np.abs(fitted), np.abs(right), rtol=0.3)


def test_the_noise_of_a_pulse_needs_no_channel():
    phase = 2 * np.pi * np.arange(4 * N) * 0.0093
    pulse = 90 + sum(20 / k**2 * np.cos(k * phase + k) for k in range(1, 11))
    noises = 0.5 * np.vstack([white(), signal.sosfilt(ANTI_ALIAS, white())])
    assert_allclose(np.sqrt(noise_variances((pulse + noises)[:, RECORD], (0.03, 0.28))), 0.5, rtol=0.12)


def test_a_flat_signal_has_finite_statistics_and_a_short_one_is_refused():
    found = fit_statistics(np.full((1, 50), 3.0), lag, 1.0)
    assert found.noise > 0
    assert np.isfinite(found.weights(2, [1.0]))
    with pytest.raises(InputError, match="from 5 samples"):
        fit_statistics(np.ones((1, 5)), lag, 1.0)


@pytest.mark.parametrize("noise", [0.0, 0.3, 1.5])
def test_harmonics_are_no_coloured_noise(noise):
    phase = 2 * np.pi * np.arange(1200) * 0.011
    lines = sum(12 / k * np.cos(k * phase + k**2) for k in range(1, 10))
    found = fit_statistics(lines + noise * white()[:, :1200], lambda f: lag(f, 1.0), 1.0)
    assert_allclose(found.noise, noise, rtol=0.12, atol=1e-3)


def test_a_second_signal_shows_that_a_sharp_edge_is_input():
    def two(hertz):
        return np.concatenate([lag(hertz, 10.0), lag(hertz, 0.01)], axis=1)

    u = np.fft.irfft(np.fft.rfft(np.random.default_rng(7).normal(size=4 * N)) * (CYCLES < 0.05))
    assert_allclose(
        fit_statistics((through(two, u) + 2e-3 * white(2))[:, RECORD], two, 1.0).noise, 2e-3, rtol=0.1
    )


def test_a_record_of_two_cycles_is_smoothed_enough():
    u = np.sin(2 * np.pi * np.arange(4 * N) / 100)
    y = through(lag, u) + 3e-3 * white()
    weight = fit_statistics(y[:, 130:310], lag, 1.0).weights(2, [1.0])
    assert errors(y, lag, u, weight) < 1.6 * min(errors(y, lag, u, [w]) for w in np.logspace(-1, 3, 9))
