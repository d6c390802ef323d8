"""Channels and plants get the same observers from the same functions."""

import copy
import pickle

import control
import numpy as np
import pytest

from cbp_opt import Recording, observers
from cbp_opt.channels import FIR

PLANT = control.ss([[-1, 2], [-3, -4]], [[1], [0.5]], [[1, 0], [0.3, 1]], 0, outputs=["a", "b"])


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(
    ("design", "function"),
    [("kalman", observers.uio_kalman), ("place", observers.uio_pp), ("lmi", observers.uio_lmi)],
)
def test_one_system_has_one_observer_however_it_is_given(design, function, discrete):
    plant = PLANT.sample(0.05) if discrete else PLANT
    channels = {"a": control.tf(plant[0, 0]), "b": control.tf(plant[1, 0])}
    first, *others = [
        made
        for given in (plant, channels)
        for made in (observers.unknown_input_observer(given, 20, design=design), function(given, 20))
    ]
    for other in others:
        assert np.sort_complex(other.poles) == pytest.approx(np.sort_complex(first.poles), abs=1e-4)
        assert other.noise_gains == pytest.approx(first.noise_gains, rel=1e-3)
        assert (len(other.poles), other.delay) == (2, first.delay)


def test_delayed_channels_serve_every_function(liu):
    general, named = observers.unknown_input_observer(liu, 50, design="lmi"), observers.uio_lmi(liu, 50)
    assert np.array_equal(general.gain, named.gain)
    assert general.input_covariance.item() == pytest.approx(general.noise_gain**2, rel=0.1)
    assert observers.check_feasibility(liu, 50).delay == 5


def test_a_plants_gain_is_that_of_its_augmented_plant():
    motor = control.ss([[0, 1], [0, -5]], [[0, 0], [10, -20]], np.eye(2), 0, inputs=["voltage", "load"])
    designed = observers.uio_kalman(motor, 100, unknown="load")
    form = observers.augmented_plant(motor, 100, unknown="load")
    assert designed.error_dynamics == pytest.approx(form.A - designed.gain @ form.C)
    again = observers.uio_from_gain(motor, 100, designed.gain, unknown="load")
    assert again.noise_gain == pytest.approx(designed.noise_gain)


def test_a_square_plant_of_several_inputs_has_an_inverse_filter(drive):
    plant = control.ss([[0.5, 0.1], [0, 0.3]], np.eye(2), np.eye(2), 0, 1)
    _, inputs, outputs = drive(plant, 50)
    found = observers.inverse_filter(plant, unknown=[0, 1]).run(outputs)
    assert found[:, :-1] == pytest.approx(inputs[:, :-1])


def test_an_estimate_is_an_array_with_inputs_and_states():
    found = observers.uio_kalman({"a": FIR([1, 0.5], 1)}, 1).run([1, 0.5, 0], edges="rest")
    assert (found.tolist(), found.inputs.shape, found.states.shape) == ([1, 0, 0], (1, 3), (0, 3))
    derived = [found + 1, found[1:], np.concatenate([found, found]), np.roll(found, 1), found.round(1)]
    assert {type(each) for each in derived} == {np.ndarray}
    assert isinstance(found.std(), float)
    for other in (pickle.loads(pickle.dumps(found)), copy.deepcopy(found)):
        assert np.array_equal(other.inputs, found.inputs)


def test_a_known_input_may_have_the_label_of_an_output():
    plant = control.ss(-1, [[1, 1]], 1, 0, inputs=["load", "flow"], outputs=["flow"]).sample(0.1)
    observer = observers.unknown_input_observer(plant)
    assert observer.state_space().input_labels == list(observer.signals) == ["flow", "flow_input"]
    found = observer.run(Recording({"flow": np.full(9, 3.0)}, 10), {"flow": 1.0})
    assert found[:-1] == pytest.approx(2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("depth", [9, 20, 29])
def test_a_deep_sensor_in_a_slab_is_refused_for_its_true_cause(depth):
    A = 4 * (np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30))
    with pytest.raises(observers.DesignError, match="kalman_smoother") as refusal:
        observers.unknown_input_observer((A, np.eye(30, 1), np.eye(1, 30, depth), 0), 5)
    assert "slower decay" not in str(refusal.value)


@pytest.mark.parametrize("design", [observers.uio_kalman, observers.uio_pp, observers.uio_lmi])
def test_channels_with_delays_and_the_plant_that_holds_them_have_one_observer(design):
    a, b = control.tf([1, 0.9], [1, -0.6, 0, 0], 1), control.tf([1, -0.3], [1, -0.2, 0, 0, 0, 0], 1)
    plant = control.append(control.ss(a), control.ss(b)) * control.ss([], [], [], [[1], [1]], 1)
    apart, whole = design({"a": a, "b": b}, 1), design(plant)
    assert whole.delay == apart.delay == 4
    assert whole.noise_gain == pytest.approx(apart.noise_gain, rel=1e-4)
    assert observers.uio_from_gain(plant, 1, whole.gain).noise_gain == pytest.approx(whole.noise_gain)


def test_unlabelled_outputs_take_the_names_of_the_signals():
    plant, level = control.ss(-2, [[2, 1]], 1, 0, inputs=["load", "drive"]), np.full(60, 3.0)
    found = observers.uio_pp(plant, 10).run(Recording({"drive": 2 + 0 * level, "y": level}, 10))
    assert found[5:-5] == pytest.approx(2)


@pytest.mark.parametrize("unknown", [[0], [0, 1]])
def test_a_tall_plant_with_an_integrator_has_an_inverse_filter(drive, unknown):
    plant = control.ss([[1, 0.1, 0], [0, 0.8, 0], [0, 0, 0.5]], np.eye(3)[:, 1:], np.eye(3), 0, 1)
    _, inputs, outputs = drive(plant, 200)
    found = observers.inverse_filter(plant, unknown=unknown).run(outputs, inputs[len(unknown) :])
    assert found.inputs[:, :-1] == pytest.approx(inputs[unknown, :-1], abs=1e-6)


def test_sensors_that_repeat_one_another_add_no_noise():
    plant = control.ss(-1.3, 0.7, [[0.3], [0.7], [-1.1]], 0)
    alone, together = (observers.uio_kalman(plant, 20, outputs=rows) for rows in ([2], None))
    assert together.noise_gain < alone.noise_gain
