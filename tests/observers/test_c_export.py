import shutil
import subprocess

import control
import numpy as np
import pytest

from cbp_opt import InputError, Recording
from cbp_opt.observers import DesignError, SignalModel, kalman_smoother, uio_kalman, unknown_input_observer

COMPILER = shutil.which("cc")
needs_compiler = pytest.mark.skipif(not COMPILER, reason="no C compiler")

PIPE = """
#include <stdio.h>
#include "mine.h"
static mine_state state;
int main(void)
{
    double in[MINE_SIGNALS];
    mine_real signals[MINE_SIGNALS], results[MINE_RESULTS];
    for (long k = -1; fread(in, sizeof in, 1, stdin) == 1; k++) {  /* the first row is the past, or NaN */
        for (int i = 0; i < MINE_SIGNALS; i++) signals[i] = (mine_real)in[i];
        if (k < 0) {
            mine_init(&state, in[0] == in[0] ? signals : 0);
            continue;
        }
        int valid = mine_step(&state, signals, results);
        for (int r = 0; r < MINE_RESULTS; r++) valid ? printf("%.17g\\n", (double)results[r]) : puts("nan");
    }
    return 0;
}
"""


def built(folder, main):
    flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Wconversion", "-Werror", "-O1"]
    subprocess.run([COMPILER, *flags, "mine.c", main, "-o", "program"], cwd=folder, check=True)
    return folder / "program"


def in_c(observer, signals, folder, past=np.nan, **options):
    """The results at each sample's own instant, with NaN where the C marks them."""
    observer.to_c(folder, name="mine", **options)
    subprocess.run([built(folder, "mine_test.c")], check=True)
    (folder / "pipe.c").write_text(PIPE)
    rows = np.vstack([np.broadcast_to(past, len(signals)), signals.T])
    done = subprocess.run([built(folder, "pipe.c")], input=rows.tobytes(), capture_output=True, check=True)
    return np.array(done.stdout.split(), dtype=float).reshape(signals.shape[1], -1).T[:, observer.delay :]


@needs_compiler
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("single", 0.01)])
def test_c_matches_python_for_channels_with_fractional_leads(liu, pulse, precision, tolerance, tmp_path):
    recording = pulse(liu, 125, snr_db=25)[1]
    for observer in (uio_kalman(liu, 125), kalman_smoother(liu, recording, lag=0.05)):
        (found,) = in_c(observer, recording.to_array(), tmp_path, past=0, precision=precision)
        assert found == pytest.approx(observer.run(recording, edges="rest")[: len(found)], abs=tolerance)


@needs_compiler
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-4), ("single", 1e-3)])
def test_c_gives_a_running_plants_results_only_once_they_are_right(
    random_plant, drive, precision, tolerance, tmp_path
):
    plant, m, delay = random_plant(0, "delayed", 14)
    states, inputs, outputs = drive(plant, 300)
    observer = unknown_input_observer(plant, unknown=range(m))
    found = in_c(observer, np.vstack([outputs, inputs[m:]]), tmp_path, precision=precision)
    truth = np.vstack([states[:, 1 : 1 - delay], inputs[:m, :-delay]])
    assert np.isnan(found[:, :5]).all()
    assert np.isfinite(found[:, 150:]).all()
    assert np.nanmax(np.abs(found - truth)) < tolerance
    if precision == "double":
        assert found[:, 250:] == pytest.approx(truth[:, 250:], abs=1e-9)


@needs_compiler
def test_a_constant_past_is_a_steady_state_and_a_bad_sample_a_new_start(tmp_path):
    plant, outputs = control.tf([1, 0.3], [1, 4, 3]), np.full((1, 400), 7.0)
    outputs[0, 300] = np.nan
    found = in_c(unknown_input_observer(plant, 50), outputs, tmp_path, past=7)[-1]
    assert found[:297] == pytest.approx(70, rel=1e-6)
    assert np.isnan(found[297:]).all()


@needs_compiler
@pytest.mark.parametrize("lag", [0, 0.1])
def test_the_disturbance_observer_exports(lag, tmp_path):
    plant = control.ss([[0, 1], [0, -4]], [[0, 0], [8, -15]], [[1, 0]], 0, inputs=["drive", "load"])
    time = np.arange(1500) / 50
    inputs = np.array([np.sin(time), 0.4 * np.sin(0.7 * time)])
    angle = control.forced_response(plant, time, inputs).outputs[0]
    angle = angle + 1e-3 * np.random.default_rng(0).standard_normal(len(time))
    recording = Recording({"angle": angle, "drive": inputs[0]}, 50)
    observer = kalman_smoother(plant, recording, lag=lag)
    found = in_c(observer, recording.to_array(), tmp_path)[-1]
    assert found[900:] == pytest.approx(observer.run(recording).inputs[0, 900 : len(found)], abs=1e-6)
    assert np.nanmax(np.abs(found - inputs[1, : len(found)])) < 0.05


@needs_compiler
def test_single_precision_is_refused_where_it_would_be_wrong(tmp_path):
    motor = control.ss([[-10, 1], [-0.02, -2]], [[-100, 0], [0, 2]], [[0, 1]], 0)
    wave = np.exp(2j * np.arange(200) / 20)
    signals = np.vstack([(motor(2j).sum() * wave).real, wave.real])
    found = in_c(unknown_input_observer(motor, 20), signals, tmp_path, precision="single")[2]
    assert np.abs(found - wave.real[:-3])[100:].max() < 2e-3
    with pytest.raises(DesignError, match='precision="double"'):
        unknown_input_observer(motor, 1000).to_c(precision="single")


@needs_compiler
def test_single_precision_holds_a_drifting_plant_only_within_its_ranges(tmp_path):
    cart = control.ss([[0, 1], [0, -2]], [[0], [3]], [[1, 0]], 0, inputs="force", outputs="travel")
    observer = unknown_input_observer(cart, 20)
    with pytest.raises(DesignError, match="drifted"):
        observer.to_c(precision="single")
    with pytest.raises(DesignError, match="within these ranges"):
        observer.to_c(precision="single", ranges={"travel": 1e4, "force": 0.5})
    travel = 0.75 * np.arange(200)[None] / 20
    force = in_c(observer, travel, tmp_path, precision="single", ranges={"travel": 3, "force": 0.5})[-1]
    assert force[50:75] == pytest.approx(0.5, rel=1e-3)
    assert np.isnan(force[80:]).all()


@needs_compiler
def test_the_vectors_catch_a_changed_program(dzx, tmp_path):
    source = unknown_input_observer(dzx, 20).to_c(tmp_path, name="mine")["mine.c"]
    (tmp_path / "mine.c").write_text(source.replace("sum = 0;", "sum = 1e-6;"))
    assert subprocess.run([built(tmp_path, "mine_test.c")], check=False).returncode == 1


def test_names_cannot_break_the_code(liu):
    observer = uio_kalman({"a */ b": liu["radial"], "é": liu["femoral"]}, 50)
    assert observer.to_c()["observer.h"].isascii()
    assert "a */" not in observer.to_c()["observer.h"]
    with pytest.raises(InputError, match="identifier"):
        observer.to_c(name="my observer")


@needs_compiler
@pytest.mark.parametrize("smooth", [False, True])
def test_a_jump_in_a_known_input_leaves_the_nearest_results_open(smooth, tmp_path):
    cart = control.ss([[0, 1], [0, -3]], [[0, 0], [-12, 6]], [[1, 0]], 0, inputs=["load", "drive"])
    drive = np.where(np.arange(1200) % 400 < 200, 0.0, 2.0)
    travel = control.forced_response(cart.sample(0.01), U=[np.full(1200, 0.4), drive]).outputs[0]
    model = SignalModel(100, {"travel": 1e-7}, poles=(1,), drive=1e-3)
    observer = kalman_smoother(cart, model, lag=0, unknown="load") if smooth else uio_kalman(cart, 100)
    for found in (in_c(observer, np.array([travel, drive]), tmp_path)[-1], observer.run(travel, drive)):
        assert np.isfinite(found).mean() > 0.75
        assert np.nanmax(np.abs(found - 0.4)) < (0.02 if smooth else 1e-3)
