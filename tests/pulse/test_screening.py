import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import signal as dsp

from cbp_opt import Recording
from cbp_opt.pulse import screen
from cbp_opt.simulation import simulate

FS = 125.0
SITES = ("carotid", "brachial", "radial", "finger", "femoral", "ankle")
TIME = np.arange(3750) / FS


def noise(count):
    return np.random.default_rng(0).standard_normal(count)


def verdict(samples, fs=FS):
    return screen(Recording({"radial": samples}, fs))


@pytest.fixture(scope="module")
def radial():
    return simulate(2, duration=60).recording["radial"]


ARTEFACTS = {
    "gap": lambda y: np.nan * y,
    "flush": lambda y: 280 + noise(len(y)),
    "zeroing": lambda y: 0.5 * noise(len(y)),
    "flat line": lambda y: 0 * y + y.mean(),
    "clipping": lambda y: np.minimum(y, y.min() + 0.7 * np.ptp(y)),
    "no pulse": lambda y: y.mean() + 0.05 * (y - y.mean()),
    "noise": lambda y: y + 15 * noise(len(y)),
}


@pytest.mark.parametrize("seconds", [3, 40])
@pytest.mark.parametrize("reason", ARTEFACTS)
def test_an_artefact_is_found_and_costs_little_more(radial, reason, seconds):
    samples, stop = radial.copy(), 1300 + round(seconds * FS)
    samples[1300:stop] = ARTEFACTS[reason](samples[1300:stop])
    found = verdict(samples)
    assert found.usable[:1100].all()
    assert found.usable[stop + 200 :].all()
    if (reason, seconds) == ("noise", 40):  # for most of a record, noise is simply its quality
        assert found.usable.all()
    else:
        assert not found.usable[1400 : stop - 100].any()
        assert max(found.excluded, key=lambda stretch: stretch.stop - stretch.start).reason == reason


@pytest.mark.parametrize("gain", [1.0, 0.004])
@pytest.mark.parametrize("seconds", [10, 20])
def test_a_flush_does_not_dwarf_a_short_record_in_any_unit(seconds, gain):
    subject = simulate(1, duration=seconds)
    away = np.abs(subject.recording.time - seconds / 2)
    found = verdict(gain * np.where(away < 1, 300.0, subject.reference))
    assert not found.usable[away < 1].any()
    assert found.usable[away > 2].all()


@pytest.mark.parametrize(
    "options",
    [
        {"spread": 1},
        {"snr_db": None},
        {"snr_db": 5},
        {"ectopic_rate": 0.2},
        {"heart_rate": 30},
        {"heart_rate": 450},
        {"heart_rate": 400, "fs": 1000, "duration": 6},
        {"duration": 3},
        {"duration": 0.8, "periodic": True},
    ],
    ids=str,
)
def test_a_clean_recording_loses_nothing(options):
    for seed in range(200, 208):
        assert screen(simulate(seed, sites=SITES, **options).recording).excluded == ()


@pytest.mark.parametrize("step", [0.1, 1.0])
def test_rounded_and_repeated_samples_are_not_clipping(step):
    for seed in range(6):
        rounded = step * np.round(simulate(seed, snr_db=None).recording["femoral"] / step)
        assert verdict(rounded).excluded == verdict(np.repeat(rounded, 4), 4 * FS).excluded == ()


@given(st.lists(st.tuples(st.floats(0.6, 9), st.floats(2, 15), st.floats(0, 6)), min_size=1, max_size=6))
def test_sums_of_sinusoids_lose_nothing(waves):
    harmonics = (
        size * np.sin(2 * np.pi * (hertz + 0.7 * rank) * TIME + phase)
        for rank, (hertz, size, phase) in enumerate(sorted(waves))
    )
    assert verdict(120 + sum(harmonics)).excluded == ()


def test_an_irregular_rhythm_and_a_pressor_response_lose_nothing():
    onsets = np.cumsum(np.random.default_rng(3).uniform(0.4, 1.1, 60)) - 1
    irregular = 80 + sum(40 * np.exp(-0.5 * ((TIME - onset) / 0.06) ** 2) for onset in onsets)
    assert verdict(irregular).excluded == ()
    assert verdict(simulate(2).recording["radial"] + 60 * np.exp(-(((TIME - 15) / 4) ** 2))).excluded == ()


@pytest.mark.parametrize(
    "samples",
    [
        90 + 10 * noise(3750),
        90 + 20 * dsp.lfilter(*dsp.butter(2, 3, fs=FS), noise(3750)),
        90 + np.cumsum(noise(3750)),
        100 + 20 * dsp.square(2 * np.pi * TIME),
        90 + 10 * np.sin(2 * np.pi * 50 * TIME),
    ],
    ids=["white", "smooth", "drift", "square", "hum"],
)
def test_a_signal_without_a_pulse_has_nothing_usable(samples):
    assert not verdict(samples).usable.any()


def test_artefacts_are_found_across_the_chunks_of_a_long_record(radial):
    samples = np.tile(simulate(2, duration=60, periodic=True).recording["radial"], 15)
    border = len(samples) // 3
    samples[border - 100 : border + 100] = samples[-45_000:] = 0
    found = verdict(samples)
    assert not found.usable[border - 100 : border + 100].any()
    assert not found.usable[-45_000:].any()
    assert (~found.usable).sum() < 45_200 + 3 * FS


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda y: y / 7.5, "kPa"),
        (lambda y: y / 100, "implausible"),
        (lambda y: dsp.filtfilt(*dsp.butter(2, 2.0, fs=FS), y), "over-damped"),
        (lambda y: 200 - y, "upside down"),
        (lambda y: np.maximum(y, np.percentile(y, 30)), "clips"),
    ],
)
def test_doubts_are_warnings_and_lose_nothing(radial, change, words):
    assert verdict(radial).warnings == ()
    found = verdict(change(radial))
    assert any(words in warning for warning in found.warnings)
    assert found.usable.mean() > 0.95


def test_only_gaps_are_found_in_a_signal_at_no_known_site():
    samples = noise(500)
    samples[100:200], samples[300:310] = 0, np.nan
    (stretch,) = screen(Recording({"strain": samples}, FS)).excluded
    assert (stretch.start, stretch.stop, stretch.reason, stretch.signal) == (300, 310, "gap", "strain")


@pytest.mark.filterwarnings("error")
@given(
    arrays(float, st.integers(1, 600), elements=st.integers(-300, 300).map(float) | st.just(np.nan)),
    st.sampled_from([5.0, 10.0, 50.0, 1000.0]),
    st.booleans(),
)
def test_any_samples_get_a_verdict_that_covers_their_gaps(samples, fs, periodic):
    assert not screen(Recording({"radial": samples}, fs, periodic=periodic)).usable[np.isnan(samples)].any()


@pytest.mark.parametrize("cohort", ["openbf", "tl55", "adan56"])
def test_the_beats_of_other_arterial_models_lose_nothing(shared_data, cohort):
    for path in sorted((shared_data / cohort).glob("*.csv"))[::5]:
        table = np.genfromtxt(path, delimiter=",", names=True)
        fs = 1 / np.diff(table["time_s"]).mean()
        beat = {site: table[site] for site in SITES if site in table.dtype.names}
        repeated = {site: np.tile(samples, 10) for site, samples in beat.items()}
        assert screen(Recording(beat, fs, periodic=True)).excluded == ()
        assert screen(Recording(repeated, fs)).excluded == ()


@pytest.mark.parametrize("code", [0, -999, -32768, 9999])
def test_a_dropout_costs_its_own_sample(radial, code):
    samples = radial.copy()
    samples[::110] = code
    found = verdict(samples)
    assert {stretch.reason for stretch in found.excluded} == {"dropout"}
    np.testing.assert_array_equal(found.usable, samples != code)


@pytest.mark.parametrize("start", range(1300, 1400, 20))
def test_a_short_flat_line_with_noise_on_it_is_found(radial, start):
    samples = radial.copy()
    samples[start : start + 150] = radial.mean() + 0.3 * noise(150)
    found = verdict(samples)
    assert not found.usable[start : start + 150].any()
    assert (~found.usable).sum() < 2.5 * FS


def test_a_spell_of_damping_draws_a_warning():
    samples = np.tile(simulate(2, duration=60, periodic=True).recording["radial"], 2)
    samples[5000:9000] = dsp.filtfilt(*dsp.butter(1, 2.0, fs=FS), samples)[5000:9000]
    (found,) = verdict(samples).findings
    assert (found.kind, found.span) == ("damping", pytest.approx((40, 72), abs=2))


@pytest.mark.parametrize("seed", [2, 5, 8, 11])
def test_a_flat_line_in_fibrillation_is_no_occlusion(fibrillating, seed):
    radial = fibrillating(seed, duration=60, heart_rate=140, sites="radial").recording["radial"].copy()
    radial[3750:4125] = radial[3750]
    assert "occlusion" not in {each.reason for each in screen(Recording({"radial": radial}, FS)).excluded}
