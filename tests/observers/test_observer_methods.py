import control
import numpy as np
import pytest

from cbp_opt import EstimateWarning, InputError, Recording, estimate
from cbp_opt.channels import FIR, Series, TubeLoad
from cbp_opt.channels.low_order import low_order_fit
from cbp_opt.simulation import simulate
from cbp_opt.validation.alignment import align
from cbp_opt.validation.metrics import rmse

METHODS = ["inverse-filter", "uio-pp", "uio-lmi", "uio-kalman", "kalman-smoother", "wiener"]


@pytest.fixture(scope="module")
def subject():
    return simulate(3, duration=12, snr_db=30)


@pytest.mark.parametrize("method", METHODS)
def test_known_channels_give_aortic_time(liu, pulse, method):
    truth, recording = pulse(liu, 125)
    result = estimate(recording, method, channels=liu, screen=False)
    assert rmse(result.pressure, truth) < 0.1
    assert np.isfinite(result.pressure).all()
    assert result.extrapolated.tolist() == [False] * (len(truth) - 9) + [True] * 9
    assert result.assumed_delay is None
    assert not result.warnings


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("names", [["radial", "femoral"], ["femoral"]])
def test_one_periodic_beat(liu, pulse, method, names):
    channels = {name: liu[name] for name in names}
    truth, beat = pulse(channels, 125, duration=0.8, rate=1.25, periodic=True)
    result = estimate(beat, method, channels=channels, screen=False)
    assert rmse(result.pressure, truth) < 0.1
    assert not result.extrapolated.any()


@pytest.mark.parametrize("method", METHODS)
def test_blind_estimate_beats_the_untouched_signal(subject, method):
    def aligned_error(wave):
        return rmse(align(wave, subject.reference, 125).pressure, subject.reference)

    result = estimate(subject.recording, method)
    assert aligned_error(result.pressure) < 0.6 * aligned_error(subject.recording["radial"])
    assert result.assumed_delay is not None
    assert ("low_order_errors" in result.details) == (method != "wiener")


def test_long_channels_that_cannot_be_inverted_are_fitted_and_it_is_said(subject):
    result = estimate(subject.recording, "uio-kalman", channels=subject.channels)
    assert rmse(result.pressure, subject.reference) < 1.5
    assert any("minimum-phase fits" in note for note in result.notes)


def test_doubts_are_voiced(liu, pulse):
    recording = pulse(liu, 125, snr_db=30)[1]
    wrong = {**liu, "femoral": TubeLoad(0.25, 82.5, 40.6)}
    with pytest.warns(EstimateWarning, match="No single input"):
        estimate(recording, "uio-kalman", channels=wrong, screen=False)
    with pytest.warns(EstimateWarning, match="Noise makes up"):
        estimate(pulse(liu, 125, snr_db=0)[1], "inverse-filter", channels=liu, screen=False)
    with pytest.warns(EstimateWarning, match="hardly reaches"):
        estimate(recording, "uio-lmi", channels=liu, published=True, screen=False)


def test_low_order_fit_recovers_a_rational_channel():
    channel = FIR([0, 0, 0, 0, 1.2, -0.9, 0.6], 100)
    fit = low_order_fit(channel, 100, order=4)
    f = np.linspace(0, 12, 50)
    assert fit.channel.frequency_response(f) == pytest.approx(channel.frequency_response(f), abs=0.03)


@pytest.mark.parametrize("fs", [50, 1000])
def test_low_order_fit_is_minimum_phase_and_reports_its_error(subject, fs):
    channel = subject.channels["radial"]
    fit = low_order_fit(channel, fs)
    assert fit.channel.is_stable(fs)
    assert fit.channel.is_minimum_phase(fs)
    assert fit.channel.dc_gain == pytest.approx(channel.dc_gain)
    f = np.linspace(0, 15, 600)
    miss = np.abs(fit.channel.frequency_response(f) - channel.frequency_response(f))
    assert fit.peak_error == pytest.approx(miss.max() / np.abs(channel.frequency_response(f)).max(), rel=0.1)
    assert fit.error < min(0.1, low_order_fit(channel, fs, order=2).error)


def test_low_order_fit_refuses_what_it_cannot_do(liu):
    for channel, options, message in (
        (liu["radial"], {"order": 3}, "even"),
        (liu["radial"], {"band": 60}, "fs / 2"),
        (FIR([1, -1], 100), {}, "blocks DC"),
    ):
        with pytest.raises(InputError, match=message):
            low_order_fit(channel, 100, **options)


def test_signals_need_not_be_pressures():
    channels = {"left": FIR([2e-3, 1e-3], 200), "right": FIR([0, 0, 5.0, -2.0, 1.0], 200)}
    force = np.convolve(np.random.default_rng(0).standard_normal(1500), np.hanning(9), "same")
    recording = Recording({name: c.simulate(force, 200) for name, c in channels.items()}, 200)
    for method in METHODS:
        assert rmse(estimate(recording, method, channels=channels).pressure[:-2], force[:-2]) < 0.02


def test_resonant_channels_that_are_right_draw_no_warning():
    tubes = {
        "a": TubeLoad(0.068, 130.0, 80.0),
        "b": TubeLoad(0.130, 151.0, 69.0),
        "c": TubeLoad(0.142, 15.7, 10.9),
    }
    phase = 2 * np.pi * 1.2 * np.arange(1200) / 200
    x = 95 + sum(16 / k**1.5 * np.cos(k * phase - 1 - k) for k in range(1, 9))
    signals = {
        name: np.tile(t.simulate(x[:1000], 200, start="periodic"), 2)[:1200] for name, t in tubes.items()
    }
    result = estimate(Recording(signals, 200), "uio-kalman", channels=tubes)
    assert np.std(result.pressure - x) < 0.1
    assert not result.warnings


def test_an_observer_that_magnifies_a_small_model_error_draws_a_warning():
    """The zeros nearly coincide outside the unit circle, so stabilising the inverse takes a large gain."""
    x = 15 * np.sin(2 * np.pi * np.arange(600) / 50)
    true = {"a": FIR([-5, 6], 50), "b": FIR([-4, 5], 50)}
    signals = {name: channel.simulate(x, 50, start="periodic") for name, channel in true.items()}
    signals["b"] = np.roll(signals["b"], 1)
    with pytest.warns(EstimateWarning, match="unexplained"):
        result = estimate(Recording(signals, 50, periodic=True), "uio-kalman", channels=true)
    assert np.std(result.pressure - x) > 3


def test_a_low_order_fit_does_not_buy_phase_lag_with_a_notch():
    zero = 1.1 * np.exp(2j * np.pi * 11 / 100)
    taps = np.poly([zero, zero.conj()]).real
    channel = Series(TubeLoad(0.11, 60, 30), FIR(taps / taps.sum(), 100))
    band = np.linspace(0.1, 15, 150)
    fitted = low_order_fit(channel, 200).channel
    assert np.abs(fitted.frequency_response(band) / channel.frequency_response(band)).min() > 0.3


def test_a_blind_result_larger_than_every_signal_draws_a_warning():
    weak = dict.fromkeys(["radial", "femoral"], FIR([0.5], 125))
    with pytest.warns(EstimateWarning) as caught:
        estimate(simulate(1, duration=5).recording, "inverse-filter", identifier=lambda _: weak)
    assert any("larger than every peripheral" in str(warning.message) for warning in caught)


def test_a_start_that_is_forgotten_slowly_gives_every_sample_and_a_caution(pulse):
    channels = {"radial": control.tf([1, 0.3], [1, 0.6])}
    truth, recording = pulse(channels, 50, duration=20)
    with pytest.warns(EstimateWarning, match="forget their start slowly"):
        result = estimate(recording, "inverse-filter", channels=channels, screen=False)
    assert np.abs(result.pressure - truth).max() < 1
