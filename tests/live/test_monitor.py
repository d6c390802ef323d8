import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import cbp_opt
from cbp_opt import InputError
from cbp_opt.channels import Delay, TubeLoad
from cbp_opt.pipeline.live.handover import Handover
from cbp_opt.pipeline.live.smoother import Filter, Statistics, grid
from cbp_opt.problems import Box, Measured, SlopeLimit
from cbp_opt.pulse import INDICES, find_beats
from cbp_opt.simulation import simulate
from cbp_opt.steps import Identification
from cbp_opt.validation import align

pytestmark = pytest.mark.filterwarnings("ignore::cbp_opt.CbpWarning")
FS = 125


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def error(wave, truth, start=0, stop=None, fs=FS):
    return rms(align(wave[start:stop], truth[start:stop], fs).pressure - truth[start:stop])


def first(signals, seconds):
    return {name: samples[: seconds * FS] for name, samples in signals.items()}


def test_is_nearly_as_good_as_offline(subject, sound):
    wave, (low, high), _, monitor = sound
    offline = cbp_opt.estimate(subject.recording)
    assert len(wave) == len(subject.recording)
    assert np.isnan(wave[: 3 * FS]).all()
    assert np.isfinite(wave[5 * FS :]).all()
    assert error(wave, subject.reference, 5 * FS) < error(offline.pressure, subject.reference, 5 * FS) + 0.3
    assert np.all((low < wave) & (wave < high) | np.isnan(wave))
    assert np.nanmean(high - low) == pytest.approx(np.mean(offline.band[1] - offline.band[0]), rel=0.25)
    assert monitor.warnings == ()
    assert monitor.latency <= 0.3


def test_gives_every_beat_once(subject, sound):
    wave, _, beats, _ = sound
    found = find_beats(wave, FS)
    feet, systolic = found.feet[found.complete], found.systolic[found.complete]
    assert len(feet) - 1 <= len(beats) <= len(feet)
    assert [beat.time for beat in beats] == pytest.approx(feet[: len(beats)], abs=0.01)
    assert [beat.systolic for beat in beats] == pytest.approx(systolic[: len(beats)])
    assert np.mean([beat.heart_rate for beat in beats]) == pytest.approx(subject.heart_rate, rel=0.05)
    beat = beats[-1]
    assert set(beat.indices) == set(INDICES)
    assert beat.indices["pulse_pressure"] == pytest.approx(beat.pulse_pressure)
    assert beat.systolic_interval[0] < beat.systolic < beat.systolic_interval[1]
    assert beat.quality == "good"


@settings(max_examples=4)
@given(size=st.integers(1, 400), cut=st.integers(5 * FS, 8 * FS))
def test_ignores_the_chunks_and_the_future(subject, sound, size, cut):
    monitor, pieces = cbp_opt.live(["radial", "femoral"], FS), []
    wait = round(monitor.latency * FS)
    changed = {
        name: np.append(y[:cut], 2 * y[cut : cut + FS]) for name, y in subject.recording.signals.items()
    }
    for start in range(0, cut + FS, size):
        pieces.append(monitor.push({name: y[start : start + size] for name, y in changed.items()}))
        assert sum(map(len, pieces)) >= min(start + size, cut + FS) - wait
    np.testing.assert_array_equal(np.concatenate(pieces)[: cut - wait], sound[0][: cut - wait])


def test_keeps_time_and_level_when_the_identifier_does_not(subject, stream):
    class Restless:
        calls = 0

        def identify(self, recording):
            self.calls += 1
            delay = 0.06 + 0.05 * (self.calls % 2)
            return Identification(
                {"radial": Delay(delay)}, level=recording["radial"].mean() + 4 * (self.calls % 2)
            )

    identifier, radial = Restless(), ndimage.gaussian_filter1d(subject.clean["radial"], 3)
    wave = stream({"radial": radial}, identifier=identifier)[0]
    difference = (align(wave, radial, FS).pressure - radial)[5 * FS : -FS]
    assert identifier.calls >= 4
    assert np.ptp(difference) > 3.5
    assert np.abs(np.diff(difference)).max() < 0.6  # a step would be 4, and a jump in timing as much


def test_handover_has_no_step_when_a_signal_is_lost():
    both = Filter({"a": np.array([0.5]), "b": np.array([0.5])}, 0.0, 0.0, 0.0)
    alone, handover = Filter({"a": np.ones(1)}, 0.0, 0.0, 0.0), Handover(10, 20.0)
    assert handover.run(both, {"a": np.full(3, 100.0), "b": np.full(3, 90.0)}, 2) == pytest.approx(95)
    after = handover.run(alone, {"a": np.full(201, 100.0)}, 200)
    assert after == pytest.approx(100 - 5 * np.exp(-np.arange(1, 201) / 20))


def test_filter_is_the_wiener_filter_of_a_delay():
    frequencies = grid(50.0)
    flat, late = np.ones(len(frequencies)), Delay(0.1).frequency_response(frequencies)
    statistics = Statistics(50.0, 3 * flat, flat, {"a": late}, {"a": 1.0}, 0.0, 0.0, {"a": 0.0})
    taps = statistics.filter(("a",), 100, 10).taps["a"]
    # S / (S + N) on the sample that has just arrived, and the rest spread evenly so that the level passes.
    assert taps == pytest.approx(0.75 * (np.arange(111) == 105) + 0.25 / 111, abs=1e-4)


@pytest.mark.parametrize(
    ("reason", "value"), [("flush", 300.0), ("zeroing", 0.0), ("gap", np.nan), ("flat line", None)]
)
def test_falls_back_on_the_other_site_and_recovers(subject, signals, stream, reason, value):
    signals = first(signals, 18)
    signals["radial"][8 * FS : 10 * FS] = signals["radial"][8 * FS] if value is None else value
    wave, _, _, monitor = stream(signals)
    truth = subject.reference[: 18 * FS]
    assert np.isfinite(wave[5 * FS :]).all()
    assert np.nanmax(np.abs(align(wave, truth, FS).pressure - truth)) < 7
    assert any(f"'radial' is left out: {reason}. (At 8-" in warning for warning in monitor.warnings)
    assert (monitor.in_use, monitor.cautions) == (("radial", "femoral"), ())


@pytest.mark.parametrize("noise", [0.0, 0.7])
def test_is_empty_while_the_only_sensor_is_stuck(signals, stream, noise):
    radial = signals["radial"][: 18 * FS]
    radial[8 * FS : 11 * FS] = radial.mean() + noise * np.random.default_rng(0).standard_normal(3 * FS)
    wave, band, beats, monitor = stream({"radial": radial})
    assert np.isnan(wave[round(8.4 * FS) : 11 * FS]).all()
    assert np.isfinite(wave[5 * FS : round(7.6 * FS)]).all()
    assert np.isfinite(wave[16 * FS :]).all()
    assert np.array_equal(np.isnan(band[0]), np.isnan(wave))
    assert not [beat for beat in beats if 8 < beat.time < 11]
    assert "left out" in monitor.warnings[0]


def test_bridges_a_lost_sample(signals, stream, sound):
    signals["radial"][[800, 801]], signals["femoral"][900] = np.nan, 0.0
    wave = stream(first(signals, 9))[0]
    assert np.abs(wave - sound[0][: 9 * FS])[5 * FS : 8 * FS].max() < 1.5


def test_follows_another_subject(signals, stream):
    other = simulate(5, duration=45)
    joined = {name: np.append(y[: 12 * FS], other.recording[name]) for name, y in signals.items()}
    wave, offline = stream(joined)[0][12 * FS :], cbp_opt.estimate(other.recording).pressure
    assert np.isfinite(wave[10 * FS :]).all()
    assert error(wave, other.reference, 38 * FS) < error(offline, other.reference, 38 * FS) + 0.3


def test_follows_the_correction_of_a_clock(subject, signals, stream, sound):
    signals["femoral"] = np.roll(signals["femoral"], 20)
    wave, _, beats, monitor = stream({name: y[FS : 15 * FS] for name, y in signals.items()})
    assert beats[-1].quality == "corrected"
    assert "lags" in monitor.cautions[0]
    truth = subject.reference[FS : 15 * FS]
    assert error(wave, truth, 8 * FS) < error(sound[0], subject.reference, 5 * FS) + 1


@pytest.mark.parametrize("fs", [50.0, 1000.0])
def test_known_channels_give_aortic_time(stream, fs):
    channels = {"a": TubeLoad(0.0869, 94.6, 16.6), "b": TubeLoad(0.0644, 82.5, 40.6)}
    aortic = simulate(duration=8, fs=fs).reference
    signals = {name: channel.simulate(aortic, fs, start="steady") for name, channel in channels.items()}
    wave, band, _, monitor = stream(signals, fs=fs, channels=channels)
    assert rms(wave - aortic) < 0.5
    assert np.isnan(band).all()
    assert monitor.warnings == ()


def test_warns_of_a_channel_longer_than_the_latency(stream):
    noise = np.random.default_rng(0).standard_normal(6 * FS)
    assert "longer latency" in stream({"a": noise}, channels={"a": Delay(0.5)})[3].warnings[-1]


def test_a_new_cuff_reading_sets_the_scale(subject):
    monitor, volts = (
        cbp_opt.live("radial", FS, cuff={"brachial": (120, 80)}),
        subject.recording["radial"] / 50,
    )
    monitor.push({"radial": volts[: 10 * FS]})
    before = monitor.beats[-3:]
    monitor.calibrate({"brachial": (170, 110)})
    monitor.push({"radial": volts[10 * FS : 19 * FS]})
    assert np.mean([beat.diastolic for beat in before]) == pytest.approx(81, abs=5)
    assert np.mean([beat.diastolic for beat in monitor.beats[-3:]]) == pytest.approx(112, abs=6)


def test_constraints_hold_and_move_the_whole_beat(signals, stream, sound):
    free = sound[0][: 9 * FS]
    top, slope = np.nanmax(free) - 4, 0.9 * FS * np.nanmax(np.diff(free))
    wave, band, _, monitor = stream(first(signals, 9), constraints=[Box(None, top), SlopeLimit(slope)])
    assert np.nanmax(band) <= top
    assert np.nanmax(np.abs(np.diff(wave))) * FS <= slope + 1e-6
    assert 0.2 < rms((wave - np.minimum(free, top))[6 * FS :]) < 4
    assert monitor.latency <= 0.3
    again = stream(first(signals, 6), 37, constraints=[Box(None, top), SlopeLimit(slope)])[0]
    np.testing.assert_array_equal(again[: round(5.5 * FS)], wave[: round(5.5 * FS)])


def test_a_measured_value_draws_the_wave(signals, stream, sound):
    wanted = np.mean([beat.systolic for beat in sound[2][2:10]]) + 4
    beats = stream(first(signals, 15), constraints=Measured(systolic=wanted, sd=0.3))[2]
    assert np.mean([beat.systolic for beat in beats[2:10]]) == pytest.approx(wanted, abs=2)


def test_an_identifier_that_needs_two_signals_keeps_its_channels(signals, stream):
    signals["femoral"][7 * FS :] = np.nan
    wave, _, _, monitor = stream(first(signals, 10), identifier="skf")
    assert np.isfinite(wave[5 * FS :]).all()
    assert monitor.identification.source == "skf"
    assert any("Too few" in caution for caution in monitor.cautions)


def test_leaves_the_flushes_of_an_arterial_line_empty(shared_data, stream):
    pytest.importorskip("wfdb")
    recording = cbp_opt.read(shared_data / "icu" / "3975656_0013.hea", {"ABP": "radial"})
    wave, _, _, monitor = stream(recording.signals)
    assert np.isnan(wave[: 24 * FS]).all()
    assert np.isfinite(wave[30 * FS : 121 * FS]).all()
    assert np.isfinite(wave[round(126.5 * FS) : 133 * FS]).all()  # the line is knocked from 120.5 to 123 s
    assert np.isnan(wave[round(134.1 * FS) :]).all()
    assert "flush" in monitor.warnings[0]


@pytest.mark.parametrize("count", [0, 1, 40])
def test_a_short_stream_is_all_empty(count):
    monitor = cbp_opt.live("radial", FS)
    wave = np.concatenate([monitor.push({"radial": [80.0] * count}), monitor.finish(), monitor.finish()])
    assert len(wave) == count
    assert np.isnan(wave).all()
    with pytest.raises(InputError, match="finished"):
        monitor.push({"radial": 80.0})


@pytest.mark.parametrize(
    "chunk",
    [{"radial": [1.0]}, {"radial": [1.0], "femoral": []}, {"radial": "a", "femoral": "b"}, [1.0, 2.0]],
)
def test_a_bad_chunk_changes_nothing(chunk):
    monitor = cbp_opt.live(["radial", "femoral"], FS)
    with pytest.raises(InputError):
        monitor.push(chunk)
    assert len(monitor.finish()) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": []}, "sites must name"),
        ({"sites": ["ABP"]}, "where 'ABP' was measured"),
        ({"fs": None}, "rate is missing"),
        ({"latency": 0.01}, "latency must be"),
        ({"identifier": "skf"}, "Too few signals"),
        ({"channels": {"femoral": Delay(0.1)}}, "none for 'radial'"),
        ({"constraints": [Box(None, np.full(9, 130.0))]}, "no end"),
        ({"cuff": {"brachial": (80, 120)}}, "do not fall"),
        ({"latancy": 0.2}, "latency"),
    ],
)
def test_refuses_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        cbp_opt.live(**{"sites": ["radial"], "fs": FS} | options)
