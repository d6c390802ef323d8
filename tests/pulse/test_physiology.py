"""What counts as a pulse, whatever else the record holds."""

import numpy as np
import pytest
from scipy import signal as dsp

from cbp_opt import EstimationError, Recording, estimate
from cbp_opt.pulse import find_beats, screen
from cbp_opt.sensors.screening import screen_signals
from cbp_opt.simulation import simulate

pytestmark = pytest.mark.filterwarnings("ignore::cbp_opt.CbpWarning")
FS = 125.0


def verdict(*parts):
    return screen(Recording({"radial": np.concatenate(parts)}, FS))


def ripple(seconds, level, size=8.0, band=(2, 10), seed=0):
    """An open line: still, but for bursts of band-limited noise; in steps of 0.8 mmHg."""
    rng, time = np.random.default_rng(seed), np.arange(round(seconds * FS)) / FS
    noise = dsp.lfilter(*dsp.butter(2, band, "band", fs=FS), rng.standard_normal(len(time)))
    bursts = sum(np.exp(-(((time - at) / rng.uniform(1, 8)) ** 2)) for at in np.arange(5, seconds, 20))
    return 0.8 * np.round((level + size * bursts * noise / noise.std()) / 0.8)


def scaled(samples, pulse, level):
    return level + (samples - samples.mean()) * pulse / np.ptp(samples)


@pytest.fixture(scope="module")
def radial():
    return simulate(3, duration=40).recording["radial"]


@pytest.mark.parametrize("level", [-17, 0, 20, 35, 90])
@pytest.mark.parametrize("band", [(2, 10), (1, 4), (5, 15)])
def test_ripple_is_no_pulse_alone_or_beside_one(radial, level, band):
    dead = ripple(200, level, band=band, seed=abs(level))
    assert not verdict(dead).usable.any()
    after, before = verdict(radial, dead), verdict(dead, radial)
    assert after.usable[:4750].all()
    assert before.usable[-4750:].all()
    # At the pulse's own level, the edge is known to a block or two.
    reach = 5000 + 650 * (level == 90)
    assert not after.usable[reach:].any()
    assert not before.usable[:-reach].any()
    assert after.warnings == before.warnings == ()


def test_a_removed_line_leaves_the_result_of_the_minute_before(radial):
    alone = estimate(Recording({"radial": radial}, FS))
    joined = estimate(
        Recording({"radial": np.concatenate([radial, ripple(60, 20), ripple(700, -17, 2)])}, FS)
    )
    for name in ("systolic", "diastolic", "heart_rate"):
        assert getattr(joined, name) == pytest.approx(getattr(alone, name), abs=0.5)


@pytest.mark.parametrize("method", ["atlas", "gtf", "scaled"])
def test_an_open_line_is_refused(method):
    with pytest.raises(EstimationError, match="no usable pulse"):
        estimate(Recording({"radial": ripple(120, -17, 3)}, FS), method)


def test_a_valsalva_strain_is_a_pulse():
    time = np.arange(round(70 * FS)) / FS
    strain = np.interp(time, [25, 28, 38, 40], [0, 1, 1, 0])
    cycles = 0.5 + np.cumsum(1.1 + 1.2 * strain) / FS
    beat = simulate(3, duration=0.8, periodic=True, snr_db=None).recording["radial"]
    beat = scaled(np.roll(beat, -find_beats(beat, FS, periodic=True).onsets[0]), 70, 0)
    usual = np.interp(cycles % 1, np.arange(len(beat)) / len(beat), beat, period=1)
    samples = 95 - 15 * strain + (1 - strain) * usual - strain * 8 * np.cos(2 * np.pi * cycles)
    found = verdict(samples)
    assert found.excluded == found.warnings == ()
    assert len(find_beats(samples, FS)) == pytest.approx(int(cycles[-1]), abs=1)


@pytest.mark.parametrize("site", ["radial", "femoral", "ankle"])
def test_fibrillation_is_a_pulse_in_any_unit(fibrillating, site):
    for seed in range(4):
        samples = fibrillating(seed, sites=[site], heart_rate=70 + 25 * seed).recording[site]
        assert verdict(samples).excluded == ()
        volts = Recording({site: (samples - 90) / 50}, FS)
        assert screen_signals(volts, [site], (site,)).excluded == ()


NEIGHBOURS = {
    "finer steps": lambda y: np.round(y + 0.3 * np.random.default_rng(0).standard_normal(len(y)), 1),
    "small pulse": lambda y: scaled(y, 14, 90),
    "wide pulse": lambda y: scaled(y, 150, 130),
    "low": lambda y: scaled(y, 25, 45),
    "noisy": lambda y: y + 6 * np.random.default_rng(0).standard_normal(len(y)),
    "fast": lambda y: np.tile(y[::3], 3),
    "flush": lambda y: 0 * y + 300,
}


@pytest.mark.parametrize("kind", NEIGHBOURS)
def test_one_part_does_not_change_the_verdict_on_another(radial, kind):
    coarse, other = (
        1.2 * np.round(simulate(5, snr_db=None).recording["radial"] / 1.2),
        NEIGHBOURS[kind](radial),
    )
    assert verdict(coarse).usable.all()
    around = verdict(other, other, coarse, other).usable
    assert around[2 * len(other) :][400 : len(coarse) - 400].all()
    between = verdict(coarse, coarse, other, coarse).usable[2 * len(coarse) :][: len(other)]
    np.testing.assert_array_equal(between[600:-600], verdict(other).usable[600:-600])


@pytest.mark.parametrize("pulse", [3, 8])
def test_a_pulse_of_a_few_mmhg_draws_a_warning(radial, pulse):
    (warning,) = verdict(scaled(radial, pulse, 120)).warnings
    assert "pulse pressure of only" in warning


def test_a_spell_with_a_small_pulse_is_given_with_its_times(radial):
    found = verdict(radial, radial, scaled(radial, 8, radial.mean()), radial)
    assert [(each.kind, each.span) for each in found.findings] == [
        ("small pulse", pytest.approx((80, 120), abs=1))
    ]


def pumped(subject, every):
    """The aortic wave with a balloon that inflates at the notch of `every` beat, seen at the wrist."""
    time, period = subject.recording.time, 60 / subject.heart_rate
    wave = np.zeros(len(time))
    for onset, ejection in zip(subject.onsets[::every], subject.ejection_times[::every], strict=True):
        wave += 40 * np.exp(-(((time - onset - ejection - 0.1) / 0.08) ** 2))
        wave -= 15 * np.exp(-(((time - onset - period + 0.05) / 0.09) ** 2))
    return subject.recording["radial"] + subject.channels["radial"].simulate(wave, FS)


@pytest.mark.parametrize(("rate", "every"), [(60, 1), (80, 1), (100, 1), (80, 2)])
def test_a_balloon_pump_is_named(rate, every):
    for seed in (0, 1, 3):
        subject = simulate(seed, heart_rate=rate)
        assert verdict(subject.recording["radial"]).warnings == ()
        samples = pumped(subject, every)
        assert any("balloon pump" in warning for warning in verdict(samples).warnings)
        if (seed, every) == (0, 1):  # a resonant arm adds rebounds, which are counted too
            assert find_beats(samples, FS).heart_rate == pytest.approx(rate, rel=0.1)


@pytest.mark.parametrize(("seed", "site", "apart"), [(7, "radial", 0.22), (8, "femoral", 0.2)])
def test_two_ejection_peaks_are_no_balloon_pump(seed, site, apart):
    subject = simulate(seed, duration=20)
    since = subject.recording.time[:, None] - subject.onsets
    spike, dome = ((since - 0.07) / 0.045) ** 2, ((since - 0.07 - apart) / 0.07) ** 2
    peaks = 38 * np.exp(-spike) + 34 * np.exp(-dome)
    runoff = 12 * -np.expm1(-since.clip(0) / 0.1) * np.exp(-since.clip(0) / 0.45)
    samples = subject.channels[site].simulate(70 + (peaks + runoff).sum(axis=1), FS, start="steady")
    assert "balloon pump" not in [each.kind for each in verdict(samples).findings]


def test_bigeminy_is_no_balloon_pump():
    for seed in range(6):
        recording = simulate(seed, ectopic_rate=0.5, heart_rate=60 + 12 * seed).recording
        assert not any("balloon" in warning for warning in screen(recording).warnings)
