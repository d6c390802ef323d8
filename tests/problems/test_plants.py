"""Problems on plants, against simulated truth and against CVXPY written out by hand."""

import pickle

import control
import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cbp_opt import InputError, Recording
from cbp_opt.problems import (
    Box,
    Constraint,
    DataFit,
    InfeasibleError,
    MeanMatch,
    Offset,
    Problem,
    SlopeLimit,
    Smoothness,
    Sparsity,
    TotalVariation,
)
from cbp_opt.problems.solvers.banded import covariance

BOTH_ROUTES = pytest.mark.parametrize("solver", ["banded", "clarabel"])
TANKS = control.ss(
    [[-0.5, 0.2], [0.3, -0.4]],
    np.eye(2),
    np.eye(2),
    0,
    inputs=["left", "right"],
    states=["level", "other"],
    outputs=["a", "b"],
)
MASS = control.ss(
    [[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0, inputs="force", states=["place", "speed"], outputs="a"
)
TIME = np.arange(150) / 10
WAVES = np.array([1 + np.sin(TIME), np.cos(0.7 * TIME)])


def simulated(plant, inputs, start=0.0, noise=0.0, seed=0):
    time = np.arange(np.shape(inputs)[-1]) / 10
    response = control.forced_response(plant, time, inputs, start, squeeze=False)
    outputs = response.outputs + noise * np.random.default_rng(seed).normal(size=response.outputs.shape)
    return Recording(dict(zip(plant.output_labels, outputs, strict=True)), 10), response.states


@st.composite
def random_cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    n, m, size = draw(st.integers(1, 5)), draw(st.integers(1, 2)), draw(st.integers(6, 50))
    A = rng.normal(size=(n, n))
    A *= draw(st.sampled_from([0.5, 0.95, 1.0, 1.05])) / np.abs(np.linalg.eigvals(A)).max()
    outputs = m + draw(st.integers(0, 1))
    D = rng.normal(size=(outputs, m + 1)) * (n < m or draw(st.booleans()))
    plant = control.ss(A, rng.normal(size=(n, m + 1)), rng.normal(size=(outputs, n)), D, dt=0.1)
    inputs, start = rng.normal(size=(m + 1, size)).cumsum(axis=1) / 3, rng.normal(size=n)
    recording, states = simulated(plant, inputs, start, 0.1)
    return plant, recording, inputs, states, draw(st.booleans()), draw(st.booleans())


@settings(max_examples=25)
@given(random_cases())
def test_random_plants_give_the_optimum_of_plain_cvxpy(case):
    plant, recording, truth, states, given_start, robust = case
    top, m = states[0].max() - 0.1 * (not given_start), len(truth) - 1
    parts = [DataFit(huber=0.1 if robust else None), Smoothness(0.3), TotalVariation(0.2), Box(-0.8, 0.9)]
    parts += [Sparsity(0.1, on="x[0]"), SlopeLimit(5)] + [Box(None, top, on="x[0]")] * (not given_start)
    options = {
        "known": {plant.input_labels[-1]: truth[-1]},
        "initial": states[:, 0] if given_start else "free",
    }
    problem = Problem(recording, plant, *parts, **options)

    x, u = cp.Variable(states.shape), cp.Variable((m, truth.shape[1]))
    every = cp.vstack([u, truth[-1:]])
    errors = plant.C @ x + plant.D @ every - recording.to_array()
    cost = cp.sum(cp.huber(errors, 0.1)) if robust else cp.sum_squares(errors)
    cost += 0.3 * cp.sum_squares(cp.diff(u, 2, axis=1)) + 0.2 * cp.sum(cp.abs(cp.diff(u, axis=1)))
    rules = [x[:, 1:] == (plant.A @ x + plant.B @ every)[:, :-1], u >= -0.8, u <= 0.9]
    rules += [cp.abs(cp.diff(u, axis=1)) <= 0.5, x[:, 0] == states[:, 0] if given_start else x[0] <= top]
    best = cp.Problem(cp.Minimize(cost + 0.1 * cp.norm1(x[0])), rules).solve(solver="CLARABEL")
    if best == np.inf:
        with pytest.raises(InfeasibleError):
            problem.solve()
        return
    for solver in ("banded", "clarabel"):
        solution = problem.solve(solver)
        assert solution.solver == solver
        assert solution.objective == pytest.approx(best, rel=1e-5)
        assert_allclose(solution.inputs, u.value, atol=5e-3)


@BOTH_ROUTES
@pytest.mark.parametrize("initial", ["free", [2, -1], {"level": 2}])
def test_two_inputs_and_the_states_come_back_from_any_start(solver, initial):
    recording, states = simulated(TANKS, WAVES, [2, -1])
    solution = Problem(recording, TANKS, DataFit(), Smoothness(1e-7, 3), initial=initial).solve(solver)
    assert_allclose(solution.inputs, WAVES, atol=2e-3)
    assert_allclose(solution.states, states, atol=1e-5)
    assert_allclose(solution.fitted["b"], recording["b"], atol=1e-5)
    assert_allclose(solution.waveform, solution.inputs[0])


@pytest.mark.filterwarnings("ignore:The signals do not start")
def test_a_known_input_is_given_or_read_from_the_recording():
    recording, _ = simulated(TANKS, WAVES)
    plant, parts = TANKS[["a"], :], (DataFit(), Smoothness(1e-8, 3))
    given = Problem(recording, plant, *parts, known={"left": WAVES[0]}, initial="rest")
    logged = Recording({"left": WAVES[0], "a": recording["a"]}, 10)
    for problem in (given, Problem(logged, plant, *parts, unknown="right", initial="rest").add(Box(-2, 2))):
        assert_allclose(problem.solve().inputs[0, :-5], WAVES[1, :-5], atol=2e-3)
    assert np.abs(given.replace(known={"left": 0}).solve().waveform - WAVES[1]).max() > 1


def test_with_every_input_known_the_first_state_is_found():
    recording, states = simulated(TANKS, WAVES, [2, -1], noise=0.01)
    solution = Problem(recording, TANKS, DataFit(), known={"left": WAVES[0], "right": WAVES[1]}).solve()
    assert solution.inputs.shape == (0, 150)
    assert_allclose(solution.states, states, atol=0.01)


@pytest.mark.parametrize("pole", [0.0, 3.0])
def test_integrators_and_unstable_modes_in_any_unit(pole):
    # A chosen motion and the force that it takes, since simulating the force would diverge.
    time = np.arange(5000) / 100
    place, force = np.sin(time), -(1 + pole**2) * np.sin(time)
    for unit in (1e-8, 1e7):
        plant = control.ss([[0, unit], [pole**2 / unit, 0]], [[0], [1]], [[1, 0]], 0)
        solution = Problem(
            Recording({"y": place * unit}, 100), plant, DataFit(), Smoothness(cutoff=10)
        ).solve()
        assert solution.solver == "banded"
        assert_allclose(solution.waveform[20:-20], force[20:-20], atol=1e-3)


@BOTH_ROUTES
def test_an_offset_is_found_from_a_resting_start(solver):
    recording, _ = simulated(TANKS, np.ones((2, 150)))
    shifted = Recording({"a": recording["a"] + 20, "b": recording["b"]}, 10)
    problem = Problem(shifted, TANKS, DataFit(), TotalVariation(0.01), Offset(on="a"), initial="rest")
    solution = problem.solve(solver)
    assert solution.offsets == pytest.approx({"a": 20}, abs=1e-4)
    assert_allclose(solution.inputs, 1, atol=1e-4)
    assert_allclose(solution.fitted["a"], shifted["a"], atol=1e-4)


@BOTH_ROUTES
@pytest.mark.parametrize(
    "plant", [control.tf([1, 0], [1, -0.9], 0.1), {"y": control.tf([1, 0], [1, -0.9], 0.1)}]
)
def test_sparse_spikes_over_a_baseline(solver, plant):
    spikes = np.isin(np.arange(150), [20, 23, 90]) * 2.0
    y = np.convolve(spikes, 0.9 ** np.arange(150))[:150] + 5
    solution = Problem(Recording({"y": y}, 10), plant, DataFit(), Sparsity(0.01), Box(0), Offset()).solve(
        solver
    )
    assert_allclose(solution.waveform[1:], spikes[1:], atol=0.01)
    assert np.sum(solution.waveform[1:] > 1e-5) == 3
    assert solution.offsets["y"] == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize("initial", ["free", "rest"])
@pytest.mark.filterwarnings("ignore:The signals do not start")
def test_a_small_discrete_plant_has_the_same_optimum_by_taps_and_by_states(initial):
    plant = control.ss([[0.8, 0.1], [0, 0.5]], [[0], [1]], [[1, 0.1]], 0.3, dt=0.1, outputs="a")
    recording, _ = simulated(plant, WAVES[0], [9, -4], noise=0.1)
    problem = Problem(
        recording, plant, DataFit(), Smoothness(2.0), Box(0.2, 1.8), SlopeLimit(0.8), initial=initial
    )
    by_taps, by_states = problem.solve(), problem.add(Box(-1e3, on="x[0]")).solve()
    assert type(by_taps._solved.form.model) is not type(by_states._solved.form.model)
    assert_allclose(by_taps.inputs, by_states.inputs, atol=1e-6)
    assert_allclose(by_taps.states, by_states.states, atol=1e-5)


def test_a_limit_on_a_state_has_its_price():
    recording, states = simulated(TANKS, WAVES, noise=0.05)
    top = states[0].max() - 0.5
    problem = Problem(recording, TANKS, DataFit(), Smoothness(1.0), Box(None, top, on="level"), Box(-0.9, 2))
    solution = problem.solve()
    assert solution.states[0].max() == pytest.approx(top)
    assert solution.duals["box_2.lower"].shape == (2, 150)
    rise = problem.replace(Box(None, top - 1e-5, on="level")).solve().objective - solution.objective
    assert rise / 1e-5 == pytest.approx(solution.duals["box.upper"].sum(), rel=1e-3)
    own = Problem(
        recording, TANKS, DataFit(), Smoothness(1.0), Constraint(lambda x: x <= top, on="level"), Box(-0.9, 2)
    )
    assert_allclose(own.solve().inputs, solution.inputs, atol=1e-4)
    assert own.solve().contradictions()["constraint"] == pytest.approx(
        solution.contradictions()["box"], rel=0.01
    )
    assert_allclose(pickle.loads(pickle.dumps(solution)).draws(2), solution.draws(2))


def test_limits_that_the_dynamics_set_against_each_other_are_named():
    recording, _ = simulated(MASS, WAVES[1])
    with pytest.raises(InfeasibleError) as caught:
        Problem(
            recording, MASS, DataFit(), Smoothness(1), Box(1, 2), Box(-1, 1, on="speed", name="slow")
        ).solve()
    assert set(caught.value.conflict) == {"box.lower", "slow.lower", "slow.upper"}


@pytest.mark.parametrize("unit", [1e-3, 250.0])
def test_bands_of_inputs_and_states_cover_without_a_stated_noise(unit):
    time = np.arange(600) / 10
    truth = unit * np.array([1 + np.sin(time), np.cos(0.7 * time)])
    recording, states = simulated(TANKS, truth, noise=0.05 * unit)
    solution = Problem(recording, TANKS, DataFit(), Smoothness("auto")).solve()
    for on, true in ((None, truth), ("level", states[0])):
        lower, upper = solution.band(0.9, on=on)
        assert 0.8 < np.mean((lower < true) & (true < upper)) < 0.98


def test_a_cutoff_halves_the_response_there():
    time = np.arange(2000) / 10
    wave = np.sin(2 * np.pi * 0.5 * time)
    recording, _ = simulated(MASS, wave)
    found = Problem(recording, MASS, DataFit(noise=3), Smoothness(cutoff=0.5)).solve().waveform
    assert_allclose(found[200:-200], wave[200:-200] / 2, atol=1e-4)


def test_a_state_that_no_signal_shows_is_noted():
    plant = control.ss(MASS.A, MASS.B, [[0, 1]], 0, states=MASS.state_labels, outputs="a")
    recording, states = simulated(plant, WAVES[1], [7, 1])
    solution = Problem(recording, plant, DataFit(), Smoothness(1e-8)).solve()
    assert_allclose(solution.states, states - [[7], [0]], atol=1e-4)
    assert "start of 'place' open" in solution.notes[0]


def test_the_factor_gives_the_covariance_of_dense_algebra():
    recording, _ = simulated(TANKS, WAVES[:, :13])
    columns = [
        simulated(TANKS, unit[2:].reshape(2, 13), unit[:2])[0].to_array().ravel() for unit in np.eye(28)
    ]
    rough = np.pad(np.kron(np.eye(2), np.diff(np.eye(13), axis=0)), ((0, 0), (2, 0)))
    hessian = np.dot(columns, np.transpose(columns)) / 0.1**2 + 3 * rough.T @ rough
    form = Problem(recording, TANKS, DataFit(noise=0.1), Smoothness(3, 1))._declaration.form
    assert_allclose(
        covariance(form, [(2, 0), (0, 5)]), np.linalg.inv(hessian)[np.ix_([0, 7], [0, 7])], rtol=1e-6
    )


STREAMS = {
    "squares": ([DataFit(noise="auto"), Smoothness("auto")], {}),
    "limits": (
        [DataFit(huber=0.1), Smoothness(0.5), Box(-0.8, 1.8), Box(None, 3, on="level")],
        {"initial": [2, -1]},
    ),
    "offset": ([DataFit(), Smoothness(0.5), Offset(on="b")], {"known": {"right": WAVES[1]}}),
}


@pytest.mark.parametrize("name", STREAMS)
def test_a_stream_ends_where_the_whole_problem_does(name):
    recording, _ = simulated(TANKS, WAVES, [2, -1], noise=0.05)
    problem = Problem(recording, TANKS, *STREAMS[name][0], **STREAMS[name][1])
    stream, inputs, states = problem.stream(4.0, lag=3.0, step=0.7), [], []
    signals = {**recording.signals, "right": WAVES[1]}
    for start in [*range(0, 150, 40), None]:
        given = (
            stream.finish() if start is None else stream.push({k: y[start:][:40] for k, y in signals.items()})
        )
        assert_allclose(np.atleast_2d(given), stream.inputs)
        inputs.append(stream.inputs)
        states.append(stream.states)
    whole, last = problem.solve(), slice(-30, None)
    assert_allclose(
        np.hstack(inputs)[:, last], whole.inputs[:, last], atol=2e-3 if name == "limits" else 1e-5
    )
    assert_allclose(np.hstack(states), whole.states, atol=0.1)


RECORDING = simulated(TANKS, WAVES)[0]
TWINS = control.ss(TANKS.A, [[1, 2], [1, 2]], TANKS.C, 0, inputs=["left", "right"])


def fit(*parts, plant=TANKS, **options):
    return Problem(RECORDING, plant, DataFit(), *parts, **options)


BAD_INPUT = {
    "Did you mean 'level'": lambda: fit(Box(0, 1, on="levle")),
    "Did you mean 'left'": lambda: fit(unknown="lefft"),
    "takes a label": lambda: fit(Box(0, 1, on=3)),
    "has 3 samples, but the recording has 150": lambda: fit(known={"left": [1, 2, 3]}),
    "neither unknown nor given": lambda: fit(unknown="left"),
    "cannot tell 'left' and 'right' apart": lambda: fit(plant=TWINS),
    r"\('a'\) cannot tell": lambda: fit(plant=TANKS[["a"], :]),
    "initial has 3 values": lambda: fit(initial=[1, 2, 3]),
    "Did you mean 'rest'": lambda: fit(initial="rset"),
    "can stand in for the mean of 'left'": lambda: fit(Offset(on="a")),
    "blocks the mean of 'u": lambda: fit(plant=control.tf([1, 0], [1, 1], outputs="a")),
    "Only on an unknown input": lambda: fit(Smoothness("auto", on="level")),
    "above half the rate": lambda: fit(Smoothness(cutoff=6)),
    "not both": lambda: Smoothness(1, cutoff=6),
    "free_scale needs a linear plant of one input": lambda: fit(MeanMatch(), free_scale=True),
    "does not cover the band": lambda: fit(plant=control.frd([1, 1], [0, 3], outputs="a")),
    "must map each of a, b, left": lambda: fit(known={"left": 1}).stream().push(RECORDING),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_names_its_cause(message):
    with pytest.raises(InputError, match=message):
        BAD_INPUT[message]()


@pytest.mark.parametrize("kind", [TotalVariation, Sparsity])
def test_an_automatic_weight_on_absolute_values_is_nearly_the_best(kind):
    rng, plant = np.random.default_rng(1), control.tf([1], [0.2, 0.3, 1], outputs="a").sample(0.1)
    truth = np.repeat(rng.normal(size=6), 50) if kind is TotalVariation else (rng.random(300) < 0.03) * 9.0
    problem = Problem(simulated(plant, truth, noise=0.01)[0], plant, DataFit(), kind("auto"), initial="rest")
    solution = problem.solve()
    (weight,) = next(iter(solution.weights.values())).values()
    found = [problem.replace(kind(weight * 3.0**power)).solve().waveform for power in range(-3, 4)]
    errors = np.std(np.array(found) - truth, axis=1)
    assert errors[3] == pytest.approx(np.std(solution.waveform - truth))
    assert errors[3] < 1.5 * errors.min()
