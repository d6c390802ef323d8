"""A cuff that is inflated upstream of a line, and the true pauses that must not pass for one."""

import numpy as np
import pytest

from cbp_opt import Recording, estimate, live
from cbp_opt.pulse import screen
from cbp_opt.simulation import simulate

pytestmark = pytest.mark.filterwarnings("ignore::cbp_opt.CbpWarning", "error::RuntimeWarning")

FS, TIME = 125.0, np.arange(7500) / 125


@pytest.fixture(scope="module")
def radial():
    return simulate(3, duration=60, sites="radial", snr_db=35).recording["radial"]


def occluded(radial, inflation=5, rate=5, run_off=2):
    """Downstream of a cuff that is inflated from 20 s on, and let down by `rate` mmHg a second."""
    end = 20 + inflation + (np.ptp(radial) + 30) / rate
    cuff = np.interp(TIME, [20, 20 + inflation, end, end + 1], [0, radial.max() + 25, radial.min() - 5, 0])
    opened, distal = np.clip((radial - cuff) / 20, 0, 1), radial.copy()
    for k in range(2500, len(distal)):
        distal[k] = distal[k - 1] + opened[k] * (radial[k] - distal[k - 1])
        distal[k] += (1 - opened[k]) * (30 - distal[k - 1]) / (run_off * FS)
    return distal + np.random.default_rng(0).normal(0, 0.2, len(distal))


@pytest.mark.parametrize(("rate", "run_off"), [(4, 2), (6, 0.7), (5, 5)])
def test_the_beats_under_a_cuff_on_the_same_arm_are_left_out(radial, rate, run_off):
    distal, plain = (
        {"radial": occluded(radial, 5, rate, run_off)},
        estimate(Recording({"radial": radial}, FS)),
    )
    result, monitor = estimate(Recording(distal, FS)), live("radial", FS)
    assert [each.reason for each in result.excluded if each.signal] == ["occlusion"]
    # Until the pulse is gone, a monitor cannot tell the cuff from a heart that stops.
    for wave, start in ((result.pressure, 0), (monitor.push(distal), 3750)):
        error = (wave - plain.pressure[: len(wave)])[start:]
        assert np.isfinite(error[-600:]).all()
        assert np.nanmax(np.abs(np.convolve(error, np.ones(125) / 125, "valid"))) < 4
    assert "occlusion" in {each.kind for each in monitor.findings}


@pytest.mark.parametrize(("inflation", "rate", "first"), [(24, 100, 0), (5, 5, 3000)])
def test_a_cuff_may_measure_as_it_inflates_or_be_on_from_the_start(radial, inflation, rate, first):
    distal = occluded(radial, inflation, rate)
    usable = screen(Recording({"radial": distal[first:] / 50}, FS)).usable
    assert usable.mean() > 0.3
    assert np.abs(distal - radial)[first:][usable].max() < 12


@pytest.mark.parametrize("share", [1, 0.7])
def test_the_beats_after_a_true_pause_are_kept_though_they_be_small(radial, share):
    foot = 2500 + int(radial[2500:2650].argmin())
    pause = 25 + (radial[foot] - 25) * np.exp(-np.arange(750) / 250)
    refilled = share * radial[foot:] - (share * radial[foot] - pause[-1]) * np.exp(-TIME[:-foot] / 2)
    signals = {"radial": np.concatenate([radial[:foot], pause, refilled])}
    assert np.isfinite(estimate(Recording(signals, FS)).pressure[foot + 1000 : -125]).all()
    assert np.isfinite(live("radial", FS).push(signals)[foot + 1750 :]).all()


@pytest.mark.parametrize("between", [np.nan, 0.0])
def test_a_monitor_returns_however_long_after_a_run_off(radial, between):
    run_off = 25 + (radial[2500] - 25) * np.exp(-TIME[:1000] / 2)
    samples = np.concatenate([radial[:2500], run_off, np.full(9000, between), radial[:2000]])
    assert np.isfinite(live("radial", FS).push({"radial": samples})[-500:]).all()
