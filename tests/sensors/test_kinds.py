"""Kinds of sensor, signals that are no pressure, and results that nobody could have."""

import json

import numpy as np
import pytest
from scipy import signal as dsp

import cbp_opt
from cbp_opt import EstimationError, InputError, Recording, estimate
from cbp_opt.io import load_estimate
from cbp_opt.io.reading import load
from cbp_opt.simulation import simulate
from cbp_opt.sites import sensor_of
from cbp_opt.study.manifest import from_manifest

pytestmark = pytest.mark.filterwarnings("ignore::cbp_opt.CbpWarning")

FS = 125.0


@pytest.fixture(scope="module")
def radial():
    return simulate(2, duration=12).recording["radial"]


@pytest.fixture(scope="module")
def pleth(radial):
    """A smooth, late and high-passed copy, as a monitor shows it."""
    return 0.5 + 0.02 * np.roll(dsp.lfilter(*dsp.butter(2, [0.5, 3], "band", fs=FS), radial - radial[0]), 30)


@pytest.fixture
def monitor_file(tmp_path, radial, pleth):
    path = tmp_path / "monitor.csv"
    rows = np.column_stack([np.arange(len(radial)) / FS, radial, pleth])
    np.savetxt(path, rows, delimiter=",", header="time_s,ABP (mmHg),Pleth (NU)", comments="")
    return path


@pytest.mark.parametrize(
    ("name", "unit", "kind"),
    [
        ("PLETH", "", "ppg"),
        ("Radial_PPG", "mmHg", "ppg"),
        ("channel 2", "NU", "ppg"),
        ("SpO2 wave", "", "ppg"),
        ("finger volume", "", "ppg"),
        ("arm cuff plethysmogram", "", "cuff"),
        ("brachial PVR", "", "cuff"),
        ("finger cuff", "", "finger-cuff"),
        ("fiAP", "mmHg", "finger-cuff"),
        ("Radial tonometry", "V", "tonometer"),
        ("ART1", "mmHg", "line"),
        ("radial flow", "", "other"),
        ("radial", "mL/s", "other"),
        ("radial, non-invasive", "", None),
        ("radial artery", "V", None),
    ],
)
def test_a_name_or_a_unit_gives_the_kind(name, unit, kind):
    assert sensor_of(name, unit) == kind


@pytest.mark.parametrize("cuff", [(), ("--cuff", "130/75")])
def test_a_pleth_is_left_out_whatever_site_it_is_given(cli, monitor_file, cuff):
    both, alone = (
        json.loads(cli("estimate", monitor_file, "--json", "--signals", signals, *cuff)[1])
        for signals in ("ABP=radial,Pleth=finger", "ABP=radial")
    )
    assert (both["signals"], both["systolic"]) == (["radial"], alone["systolic"])
    assert [each["signal"] for each in both["findings"] if each["kind"] == "no pressure"] == ["finger"]


@pytest.mark.parametrize("command", [("estimate",), ("live", "--speed", "0", "--replay")])
def test_a_lone_pleth_is_refused(cli, monitor_file, command):
    status, _, error = cli(*command, monitor_file, "--signals", "Pleth=finger", "--cuff", "160/90")
    assert status == 2
    assert "photoplethysmogram" in error


def test_a_finger_signal_without_a_unit_is_no_pressure_until_its_sensor_is_stated():
    subject, cuff = simulate(1, duration=12, sites=["finger", "radial"]), {"brachial": (125, 75)}
    volts = Recording({name: samples / 100 for name, samples in subject.recording.signals.items()}, FS)
    with pytest.raises(InputError, match=r"photoplethysmogram.*finger=finger-cuff"):
        estimate(volts.select(["finger"]), cuff=cuff)
    assert estimate(volts, cuff=cuff).signals == ("radial",)
    stated = estimate(volts.select(["finger"]), cuff=cuff, sensors={"finger": "finger-cuff"})
    assert stated.diastolic == pytest.approx(75, abs=5)


def test_a_stated_kind_counts_for_more_than_the_name(radial, pleth):
    both = Recording({"radial": radial, "finger": pleth}, FS)
    assert estimate(both, sensors={"finger": "ppg"}).signals == ("radial",)
    assert cbp_opt.live(both.names, FS, sensors={"finger": "ppg"}).sites == ("radial",)
    misnamed = Recording({"Pleth": radial}, FS)
    with pytest.raises(InputError, match="photoplethysmogram"):
        estimate(misnamed, signals={"Pleth": "radial"})
    for key in ("Pleth", "radial"):
        assert estimate(misnamed, signals={"Pleth": "radial"}, sensors={key: "line"}).signals == ("radial",)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sensors": "cuff"}, "must map signals"),
        ({"sensors": {"radial": "tonometre"}}, "Did you mean 'tonometer'"),
        ({"sensors": {"radail": "line"}}, "Did you mean 'radial'"),
        ({"cuff": {"radial": (120, 80)}, "cuff_sd": 1e300}, "cuff_sd must be at most"),
    ],
)
def test_bad_options_are_refused(radial, options, words):
    with pytest.raises(InputError, match=words):
        estimate(Recording({"radial": radial}, FS), **options)


def test_a_kind_stated_for_a_site_without_a_signal_is_not_dropped_silently(radial):
    result = estimate(Recording({"left radial": radial}, FS), sensors={"brachial": "cuff", "radial": "line"})
    (unused,) = (each for each in result.findings if each.kind == "unused sensor")
    assert "brachial=cuff" in str(unused)
    assert result.quality == "good"


def test_a_manifest_gives_kinds_by_site(tmp_path):
    path = tmp_path / "study.csv"
    path.write_text("file,brachial_sensor,Finger sensor\na.csv,cuff,Finger cuff\nb.csv,,\n")
    assert [entry.settings for entry in from_manifest(path)] == [
        {"sensors": {"brachial": "cuff", "finger": "finger-cuff"}},
        {},
    ]
    path.write_text("file,sensor\na.csv,cuff\n")
    with pytest.raises(InputError, match="like brachial_sensor"):
        from_manifest(path)


@pytest.mark.parametrize("method", ["atlas", "gtf", lambda recording: recording["radial"]])
@pytest.mark.parametrize(("gain", "words"), [(10, "no living person"), (1 / 7.5, "kPa"), (0.02, "--cuff")])
def test_an_impossible_result_is_refused_by_every_method(radial, method, gain, words):
    with pytest.raises(EstimationError, match=words):
        estimate(Recording({"radial": gain * radial}, FS), method, screen=False)


def test_a_batch_joins_the_kinds_of_a_manifest_and_of_the_command(cli, tmp_path, radial, pleth):
    np.savetxt(
        tmp_path / "a.csv",
        np.column_stack([radial, 90 + 30 * pleth]),
        delimiter=",",
        header="radial,finger",
        comments="",
    )
    (tmp_path / "study.csv").write_text("file,radial_sensor,brachial_bp\na.csv,tonometer,150/90\n")
    cli(
        "batch",
        tmp_path / "study.csv",
        "--fs",
        FS,
        "--sensor",
        "finger=ppg",
        "--jobs",
        1,
        "--output",
        tmp_path / "out",
    )
    result = load_estimate(tmp_path / "out" / "a.npz")
    assert (result.signals, [sensor.kind for sensor in result.sensors]) == (("radial",), ["tonometer"])


def test_volts_beside_a_line_draw_no_call_for_a_cuff():
    recording = simulate(2, duration=10).recording
    frame = {"radial (mmHg)": recording["radial"], "femoral (V)": recording["femoral"] / 50}
    assert estimate(load(frame, ["radial", "femoral"], FS)).quality == "good"
