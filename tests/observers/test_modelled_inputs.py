"""The smoothers on whole plants."""

import json

import control
import numpy as np
import pytest
from scipy import signal

from cbp_opt import EstimateWarning, InputError, Recording
from cbp_opt.channels import Series
from cbp_opt.observers import (
    DesignError,
    Observer,
    SignalModel,
    kalman_smoother,
    unknown_input_observer,
    wiener,
)

FS, COUNT = 20, 1500
# An integrator, two unknown inputs and a known one.
RIG = control.ss(
    [[0, 1, 0], [0, -2, 1], [0, 0, -1]],
    [[0, 0, 0], [3, 0, 1], [0, 2, 0]],
    [[1, 0, 0], [0, 0, 1]],
    0,
    inputs=["push", "heat", "command"],
    outputs=["travel", "warmth"],
)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def case():
    rng, time = np.random.default_rng(0), np.arange(COUNT) / FS
    inputs = signal.sosfilt(signal.butter(3, 0.02, output="sos"), 7 * rng.standard_normal((3, COUNT))) + 0.5
    response = control.forced_response(RIG, time, inputs, X0=[300, 2, -1])
    outputs = response.outputs + 0.02 * rng.standard_normal((2, COUNT))
    signals = {"travel": outputs[0], "warmth": outputs[1], "command": inputs[2]}
    return Recording(signals, FS), inputs, response.states


def test_several_inputs_a_known_one_and_an_integrator(case, tmp_path):
    recording, inputs, states = case
    with pytest.warns(EstimateWarning, match="swamps.*kalman_smoother"):
        exact = unknown_input_observer(RIG, FS, [0, 1]).run(recording)
    whole, prompt = kalman_smoother(RIG, recording), kalman_smoother(RIG, recording, lag=0)
    errors = [
        rms((each.inputs - inputs[:2])[:, 60:-60])
        for each in (whole.run(recording), prompt.run(recording), exact)
    ]
    assert errors[0] < 0.06
    assert 2 * errors[0] < errors[1] < 0.1 * errors[2]
    assert rms(whole.run(recording, edges="guess").states - states) < 0.03
    assert errors[0] < np.sqrt(np.trace(whole.input_covariance) / 2) < 2 * errors[0]  # the model is rougher
    assert (prompt.latency, dict(whole.settings["noise"])) == (
        0,
        pytest.approx({"travel": 0.02, "warmth": 0.02}, rel=0.15),
    )
    apart = wiener(RIG, recording.select(["travel", "warmth"]), known={"command": inputs[2]})
    assert apart.run(recording.to_array()[:2], inputs[2]) == pytest.approx(whole.run(recording), nan_ok=True)
    whole.save(tmp_path / "o.json")
    assert Observer.load(tmp_path / "o.json").run(recording) == pytest.approx(
        whole.run(recording), nan_ok=True
    )


@pytest.mark.parametrize("gaps", [False, True])
def test_it_is_the_least_squares_fit_of_the_first_state_and_the_steps(gaps):
    plant, count, rng = (
        control.ss([[1, 0.1], [0, 0.8]], [[0], [0.5]], np.eye(2), 0, 1),
        120,
        np.random.default_rng(1),
    )
    outputs = control.forced_response(plant, U=rng.normal(size=count).cumsum(), X0=[40, 3]).outputs
    outputs = np.array(outputs) + rng.normal(size=(2, count)) * [[1.0], [0.5]]
    if gaps:
        outputs[0, np.arange(count) % 5 > 0] = outputs[1, 50:53] = np.nan
    columns = [
        control.forced_response(plant, U=u, X0=x).outputs
        for *u, x0, x1 in np.eye(count + 2)
        for x in [[x0, x1]]
    ]
    weighed, seen = np.array([[1.0], [2.0]]), np.isfinite(outputs).ravel()
    rows = np.vstack(
        [
            np.transpose([(c * weighed).ravel()[seen] for c in columns]),
            np.diff(np.eye(count, count + 2), axis=0),
        ]
    )
    best = np.linalg.lstsq(rows, np.append((outputs * weighed).ravel()[seen], np.zeros(count - 1)))[0][:count]
    model = SignalModel(1, {"a": 1.0, "b": 0.5}, poles=(1,), drive=1.0)
    found = kalman_smoother(plant, model).run(outputs)
    assert found == pytest.approx(best, abs=0.05)
    assert found[20:] == pytest.approx(best[20:], abs=1e-3)


@pytest.mark.parametrize("lag", [0, 0.5])
def test_a_slow_sensor_helps_a_smoother_and_any_chunks_give_the_same(case, lag):
    recording, inputs, states = case
    tall = control.ss(
        RIG.A, RIG.B, np.eye(3)[[0, 2, 1]], 0, inputs=RIG.input_labels, outputs=["travel", "warmth", "speed"]
    )
    speed = np.where(
        np.arange(COUNT) % 6, np.nan, states[1] + 0.01 * np.random.default_rng(1).normal(size=COUNT)
    )
    more = Recording({**recording.signals, "speed": speed}, FS)
    observer = kalman_smoother(tall, more, lag=lag)
    found, without = (
        observer.run(more),
        kalman_smoother(RIG, recording, lag=lag).run(recording, edges="guess"),
    )
    assert rms((found[0] - inputs[0])[60:]) < rms((without[0] - inputs[0])[60:])
    stream = observer.stream()
    parts = [*(stream.push(more.cut(start, start + 77)) for start in range(0, COUNT, 77)), stream.finish()]
    np.testing.assert_allclose(np.hstack(parts), found, atol=1e-8)


@pytest.mark.parametrize("design", [kalman_smoother, wiener])
@pytest.mark.parametrize("as_channels", [False, True])
def test_accelerometers_give_all_but_the_level(design, as_channels):
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-900, 400, -2, 1], [400, -400, 1, -1]]
    plant, time = (
        control.ss(A, np.eye(4)[:, 3:], A[2:], [[0], [1]], outputs=["a", "b"]),
        np.arange(1600) / 200,
    )
    force = 5 * np.exp(-(((time - 2) / 0.04) ** 2)) - 3 * np.exp(-(((time - 5) / 0.06) ** 2))
    outputs = control.forced_response(plant, time, force).outputs
    outputs = outputs + 0.01 * np.random.default_rng(0).standard_normal(outputs.shape)
    given = {"a": Series(plant[0, 0]), "b": Series(plant[1, 0])} if as_channels else plant
    recording = Recording({"a": outputs[0], "b": outputs[1]}, 200)
    assert np.std((design(given, recording).run(recording) - force)[100:-100]) < 0.35 * force.std()


def test_the_first_estimates_follow_the_inputs_model_where_the_outputs_hardly_show_them(pulse):
    channels = {"a": control.tf(700, [1, 18, 700]), "b": control.tf(2000, [1, 20, 2000])}
    truth, recording = pulse(channels, 100, snr_db=45)
    observer = kalman_smoother(channels, recording)
    assert np.abs(observer.run(recording, edges="guess") - truth).max() < 0.1 * truth.std()
    assert np.isnan(observer.run(recording)).nonzero()[0].tolist() == [0, len(truth) - 1]


@pytest.mark.parametrize("units", [(1e9, 1), (1e9, 1e9), (1e-9, 1e-9), (1e6, 1e-5)])
def test_the_first_estimates_do_not_depend_on_the_units_of_the_inputs(case, units):
    recording = case[0]
    rig = control.ss(RIG.A, RIG.B * [*units, 1], RIG.C, 0, inputs=RIG.input_labels, outputs=RIG.output_labels)
    usual, found = (kalman_smoother(p, recording, lag=1).run(recording, edges="guess") for p in (RIG, rig))
    assert found * np.c_[list(units)] == pytest.approx(usual, abs=5e-3)  # a tenth of their error


def test_one_channel_is_taken_as_given(liu, pulse):
    alone = {"radial": liu["radial"]}
    assert wiener(alone, pulse(alone, 50, snr_db=30)[1]).settings["uncertainty"] == 0


def test_measured_heaters(shared_data):
    facts = json.loads((shared_data / "measured" / "heaters.json").read_text())
    table = np.genfromtxt(
        shared_data / "measured" / "heaters.csv", delimiter=",", names=True, deletechars="", replace_space=" "
    )
    plant = control.ss(*(facts["model"][name] for name in "ABCD"))
    recording = Recording({name: table[name] for name in facts["signals"]}, facts["fs"])
    truth = np.array([table[name] for name in facts["inputs"]])[:, :579]
    assert rms(kalman_smoother(plant, recording).run(recording).inputs[:, :579] - truth) < 0.27 * rms(truth)
    with pytest.warns(EstimateWarning, match="swamps"):
        unknown_input_observer(plant, 1, [0, 1]).run(recording.to_array())


@pytest.mark.filterwarnings("error")
def test_a_white_input_is_not_taken_for_noise():
    plant = control.tf([0.1], [1, -0.9], 1)
    u = np.random.default_rng(0).standard_normal(2000)
    found = unknown_input_observer(plant).run(control.forced_response(plant, U=u).outputs)
    assert found[:-1] == pytest.approx(u[:-1])


def test_what_no_model_can_mend_is_refused(case):
    recording = case[0]
    with pytest.raises(DesignError, match="fewer outputs"):
        kalman_smoother(RIG, recording.select(["travel", "warmth"]))
    with pytest.raises(InputError, match="uncertainty needs"):
        wiener(RIG, recording, uncertainty=0.1)
    with pytest.raises(InputError, match="1500 samples and known 7"):
        kalman_smoother(RIG, recording, known={"command": np.ones(7)})
