import numpy as np
import pytest

from cbp_opt import InputError, Recording
from cbp_opt.channels import FIR, Delay, TubeLoad
from cbp_opt.channels.uncertainty import perturbed
from cbp_opt.observers import SignalModel, inverse_filter, kalman_smoother, wiener


def error(observer, recording, truth):
    return np.sqrt(np.mean((observer.run(recording) - truth)[50:-50] ** 2))


def baseline(channels, recording, truth):
    return np.mean(
        [error(inverse_filter({n: c}, recording.fs), recording, truth) for n, c in channels.items()]
    )


def test_whole_record_smoother_is_the_closed_form_wiener_filter(liu):
    model = SignalModel(
        50, {"radial": 1.0, "femoral": 2.0}, poles=(1, 0.7 + 0.3j, 0.7 - 0.3j), drive=1.5, white=0.3
    )
    f = np.linspace(0.1, 24, 40)
    gains = {name: channel.sample(50).frequency_response(f) for name, channel in liu.items()}
    precision = 1 / model.spectrum(f) + sum(np.abs(g) ** 2 / model.noise[n] ** 2 for n, g in gains.items())
    for name, response in kalman_smoother(liu, model).frequency_response(f).items():
        assert response == pytest.approx(gains[name].conj() / model.noise[name] ** 2 / precision, abs=1e-6)


def test_zero_lag_on_a_random_walk_is_the_textbook_filter():
    observer = kalman_smoother({"y": Delay(0)}, SignalModel(10, {"y": 1.0}, poles=(1,), drive=1.0), lag=0)
    gain = (np.sqrt(5) - 1) / 2
    assert observer.run({"y": np.eye(1, 6)[0]}, edges="rest") == pytest.approx(
        gain * (1 - gain) ** np.arange(6)
    )


def test_gains_over_inverse_filtering_at_20_db(liu, pulse):
    truth, recording = pulse(liu, 100, duration=20, snr_db=20)
    plain, streaming = baseline(liu, recording, truth), kalman_smoother(liu, recording, lag=0.05)
    assert streaming.latency == pytest.approx(0.14)
    assert error(streaming, recording, truth) < 0.45 * plain
    assert error(wiener(liu, recording), recording, truth) < 0.40 * plain
    noise = {name: 0.1 * y.std() for name, y in recording.signals.items()}
    assert dict(streaming.settings["noise"]) == pytest.approx(noise, rel=0.1)


@pytest.mark.parametrize("reweight", [True, False])
def test_wiener_gains_with_wrong_parameters(liu, pulse, reweight):
    errors = []
    for seed in range(6):
        truth, recording = pulse(perturbed(liu, 0.2, np.random.default_rng(100 + seed)), 100, seed=seed)
        errors.append(
            [
                error(wiener(liu, recording, reweight=reweight), recording, truth),
                baseline(liu, recording, truth),
            ]
        )
    ours, plain = np.mean(errors, axis=0)
    assert ours < 0.75 * plain


@pytest.mark.parametrize("design", [kalman_smoother, wiener])
def test_exact_broadband_input_is_not_mistaken_for_noise(design):
    channels = {"a": FIR([1, 0.5, -0.2], 100), "b": FIR([0, 0.3, -1, 0.4], 100)}
    truth = np.random.default_rng(0).standard_normal(2000)
    recording = Recording({name: c.simulate(truth, 100) for name, c in channels.items()}, 100)
    assert error(design(channels, recording), recording, truth) < 0.02


@pytest.mark.parametrize("design", [kalman_smoother, wiener])
def test_channels_that_block_the_level_give_the_rest(design, pulse):
    channels = {"a": FIR([1, -1], 50), "b": FIR([1, 0, -1], 50)}
    truth, recording = pulse(channels, 50, duration=4, rate=1, periodic=True)
    assert error(design(channels, recording), recording, truth - truth.mean()) < 0.1


def test_bad_arguments(liu, pulse):
    recording = pulse(liu, 50)[1]
    with pytest.raises(InputError, match="Recording"):
        wiener(liu, 50)
    with pytest.raises(InputError, match="longer recording"):
        kalman_smoother(liu, recording.cut(0, 4))
    with pytest.raises(InputError, match="at least 0"):
        kalman_smoother(liu, recording, lag=-1)
    with pytest.raises(InputError, match="conjugate"):
        SignalModel(50, {"a": 1}, poles=(0.5j,), drive=1)


def test_exact_broadband_signals_get_a_certified_smoother():
    tubes = {"a": TubeLoad(0.087, 94.6, 16.6), "b": TubeLoad(0.064, 82.5, 40.6)}
    frequencies = np.fft.rfftfreq(2000, 1 / 125)
    lines = np.exp(2j * np.pi * np.random.default_rng(0).random(len(frequencies))) * (frequencies <= 25)
    lines[0] = 0
    x = np.fft.irfft(lines)
    signals = {name: np.fft.irfft(lines * t.frequency_response(frequencies)) for name, t in tubes.items()}
    recording = Recording(signals, 125, periodic=True)
    smoother = kalman_smoother(tubes, recording)
    assert smoother.verify()
    assert np.std(smoother.run(recording) - x) < 0.02 * x.std()


@pytest.mark.parametrize("lag", [0, 0.3])
def test_a_channel_too_long_for_states_gets_the_same_filter_at_any_lag(lag):
    taps, model = [0, 0, 1, 0.5, -0.9], SignalModel(10, {"y": 0.1}, poles=(1, 0.5), drive=0.2, white=0.05)
    short, long = (
        kalman_smoother({"y": FIR(each, 10)}, model, lag=lag) for each in (taps, [*taps, *[1e-9] * 2600])
    )
    assert (long.delay, len(long.poles)) == (short.delay, 0)
    hertz = [0, 0.1, 1, 3]
    assert long.frequency_response(hertz)["y"] == pytest.approx(
        short.frequency_response(hertz)["y"], abs=1e-4
    )
