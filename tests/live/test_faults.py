"""Each kind of fault, through `estimate` and through `live`."""

import numpy as np
import pytest
from scipy import interpolate, signal

import cbp_opt
from cbp_opt import pulse
from cbp_opt.identification import identify_atlas, identify_skf
from cbp_opt.simulation import simulate, simulate_cohort
from cbp_opt.validation import align

pytestmark = pytest.mark.filterwarnings("ignore::cbp_opt.CbpWarning")
FS, ONSET = 125, 20.3


def on(name, change):
    return lambda signals: signals | {name: change(signals[name])}


def line(hertz, damping):
    w = 2 * np.pi * hertz
    taps = signal.bilinear([w * w], [1, 2 * damping * w, w * w], FS)
    return lambda x: x[0] + signal.lfilter(*taps, x - x[0])


def briefly(value):
    return lambda x: np.where(np.arange(len(x)) < (ONSET + 2) * FS, value, x)


# The fault, and the kind and signal of the finding that names it.
FAULTS = {
    "zero 15 high": (on("femoral", lambda x: x + 15), "zero", "femoral"),
    "zero 30 low": (on("radial", lambda x: x - 30), "zero", "radial"),
    "clock": (on("femoral", lambda x: np.roll(x, 25)), "clock", "femoral"),
    "pulse gain": (on("femoral", lambda x: x.mean() + 0.6 * (x - x.mean())), "pulse gain", "femoral"),
    "ringing": (on("radial", line(7, 0.12)), "ringing", "radial"),
    "damping": (on("radial", line(4, 1.2)), "damping", "radial"),
    "swap": (lambda each: {"radial": each["femoral"], "femoral": each["radial"]}, "swap", "radial"),
    "filter": (on("radial", lambda x: signal.filtfilt(*signal.butter(2, 3, fs=FS), x)), "filter", "radial"),
    "site": (lambda signals: signals | {"radial": signals["carotid"]}, "site", "radial"),
    "flush": (on("radial", briefly(300.0)), "flush", "radial"),
    "zeroing": (on("femoral", briefly(0.0)), "zeroing", "femoral"),
    "gap": (on("femoral", briefly(np.nan)), "gap", "femoral"),
}


@pytest.fixture(scope="module")
def sound():
    return simulate(3, duration=42, spread=0.5).recording


# Every fault on one subject, and a sensor's on another too. Swapping 4 or 5 hardly moves their upstrokes.
CASES = [(fault, 3) for fault in FAULTS] + list(zip(FAULTS, [5, 1, 2, 6, 7, 0, 4, 5, 9], strict=False))


@pytest.mark.parametrize(("fault", "seed"), [*CASES, ("swap", 5)])
def test_both_name_a_fault_and_soon_agree(stream, fault, seed):
    change, kind, name = FAULTS[fault]
    subject = simulate(
        seed, duration=42, sites=("radial", "femoral", "carotid"), spread=0.5 if seed == 3 else 0.7
    )
    sound, faulty = subject.recording, change(dict(subject.recording.signals))
    signals = {
        site: np.where(sound.time > ONSET, faulty[site], sound[site]) for site in ("radial", "femoral")
    }
    offline = cbp_opt.estimate(cbp_opt.Recording(signals, FS))
    wave, _, beats, monitor = stream(signals)

    for findings in (offline.findings, monitor.findings):
        named = [each for each in findings if (each.kind, each.signal) == (kind, name)]
        assert named, findings
        assert ONSET - 5 < named[0].start < ONSET + 15
    later = slice(round((ONSET + 15) * FS), -FS)
    assert np.abs(wave - offline.pressure)[later].max() < 2
    assert rmse(offline.pressure[later], subject.reference[later]) < 2.5
    assert beats[-1].quality == pulse.trend(offline)["quality"].iloc[-2]


def rmse(wave, truth):
    return np.sqrt(np.nanmean((align(wave, truth, FS).pressure - truth) ** 2))


@pytest.mark.parametrize("seed", [3, 6])
def test_both_follow_a_drifting_clock(stream, seed):
    """At 1,500 ppm the lag has moved further than a body's can after 33 s."""
    sound = simulate(seed, duration=54).recording
    signals = {
        **sound.signals,
        "femoral": interpolate.CubicSpline(sound.time, sound["femoral"])(sound.time * 0.9985),
    }
    offline, (wave, *_, monitor) = cbp_opt.estimate(cbp_opt.Recording(signals, FS)), stream(signals)
    for findings in (offline.findings, monitor.findings):
        assert [f.size for f in findings if f.kind == "drift"] == pytest.approx([1.5e-3], rel=0.05)
    assert np.abs(wave - offline.pressure)[48 * FS : -FS].max() < 2


def test_identified_channels_bring_their_corrections_band_and_findings(sound):
    late = cbp_opt.Recording(FAULTS["clock"][0](dict(sound.signals)), FS).cut(FS, 20 * FS)
    with pytest.warns(cbp_opt.SignalWarning, match="lags"):
        channels = identify_atlas(late)
    given, own = (
        cbp_opt.estimate(late, "ls", **how) for how in ({"channels": channels}, {"identifier": "atlas"})
    )
    np.testing.assert_allclose([given.pressure, *given.band], [own.pressure, *own.band], atol=0.1)
    assert given.cautions == own.cautions
    assert [sensor.delay for sensor in given.sensors] == pytest.approx([0.2], abs=0.03)


def test_fir_channels_lose_nothing_either(sound):
    recording = sound.cut(0, 10 * FS)
    given = cbp_opt.estimate(recording, "ls", channels=identify_skf(recording))
    own = cbp_opt.estimate(recording, "skf")
    np.testing.assert_allclose([given.pressure, *given.band], [own.pressure, *own.band], atol=1e-6)


def test_live_gives_the_indices_of_the_offline_run(sound, stream):
    offline, beats = pulse.analyse(cbp_opt.estimate(sound)).per_beat, stream(sound.signals)[2][15:]
    limits = {
        "augmentation_index": 2,
        "ejection_interval": 0.005,
        "form_factor": 1,
        "pulse_pressure_variation": 1.5,
    }
    for name, limit in limits.items():
        live = np.nanmedian([beat.indices[name] for beat in beats])
        assert live == pytest.approx(np.nanmedian(offline[name][20:]), abs=limit), name


def test_both_divide_out_the_line_that_a_flush_shows(stream):
    radial = simulate(1, duration=22, sites=("radial",), snr_db=None, spread=0.5).clean["radial"]
    fine, w = signal.resample_poly(radial, 8, 1, padtype="line"), 2 * np.pi * 9
    fine[7_000:8_300] = 300
    flushed = (
        fine[0] + signal.lfilter(*signal.bilinear([w * w], [1, 0.4 * w, w * w], 1000), fine - fine[0])
    )[::8]
    offline, (wave, *_, monitor) = (
        cbp_opt.estimate(cbp_opt.Recording({"radial": flushed}, FS)),
        stream({"radial": flushed}),
    )
    assert all("line" in [each.kind for each in result.findings] for result in (offline, monitor))
    assert np.std((wave - offline.pressure)[17 * FS : -FS]) < 1


@pytest.mark.parametrize("index", [22, 26])
def test_a_window_that_held_a_fault_does_not_move_the_monitors_clock(stream, index):
    *_, subject = simulate_cohort(index + 1, seed=3, duration=42, sites=("radial", "femoral", "carotid"))
    sound = subject.recording
    late = np.where(sound.time > ONSET, np.roll(sound["femoral"], 25), sound["femoral"])
    signals = {"radial": sound["radial"], "femoral": late}
    apart = stream(signals)[0] - cbp_opt.estimate(cbp_opt.Recording(signals, FS)).pressure
    assert np.abs(apart[round((ONSET + 15) * FS) : -FS]).max() < 1.8
