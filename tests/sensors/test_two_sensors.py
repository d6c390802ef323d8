"""Which of two sensors has moved, when that is not the only thing that happens."""

import numpy as np
import pytest

from cbp_opt import Recording, estimate, live
from cbp_opt.simulation import simulate

pytestmark = pytest.mark.filterwarnings("ignore::cbp_opt.CbpWarning", "error::RuntimeWarning")

FS, TIME = 125.0, np.arange(10_000) / 125


@pytest.fixture(scope="module")
def subject():
    return simulate(2, duration=80, sites=("radial", "femoral", "carotid"), snr_db=35)


def both_ways(signals, **options):
    """The wave and the findings, offline and live."""
    result, monitor = estimate(Recording(signals, FS), **options), live(list(signals), FS, **options)
    return (result.pressure, result.findings), (monitor.push(signals), monitor.findings)


def level_error(wave, subject, start, stop):
    return np.mean((wave - subject.reference[: len(wave)])[125 * start : 125 * stop])


@pytest.mark.parametrize("moved", ["radial", "carotid"])
def test_a_sudden_step_is_blamed_on_the_line_or_the_probe_that_shows_it(subject, moved):
    signals = {
        name: subject.recording[name] + 15 * (TIME > 30) * (name == moved) for name in ("radial", "carotid")
    }
    signals["carotid"] /= 40
    for wave, findings in both_ways(signals, sensors={"carotid": "tonometer"}):
        # A probe that shows no level would be as still in a true step, so the line is doubted but kept.
        assert level_error(wave, subject, 50, 75) == pytest.approx(15 * (moved == "radial"), abs=2)
        assert ("level step" in {each.kind for each in findings}) == (moved == "radial")


def test_a_second_zero_that_follows_the_first_is_a_step_of_the_level(subject):
    signals = {
        name: subject.recording[name] + 14 * (at < TIME) for name, at in (("radial", 25), ("femoral", 55))
    }
    for wave, findings in both_ways(signals):
        assert level_error(wave, subject, 40, 50) == pytest.approx(0, abs=2)
        (step,) = (each for each in findings if each.kind == "level step")
        assert (step.start, step.size) == pytest.approx((55, 14), abs=3)


def test_a_monitor_keeps_a_zero_corrected_while_the_other_line_is_out(subject):
    radial, femoral = subject.recording["radial"] + 25 * (TIME > 25), subject.recording["femoral"].copy()
    femoral[6250:9000] = np.nan
    monitor = live(["radial", "femoral"], FS)
    wave = monitor.push({"radial": radial, "femoral": femoral})
    assert level_error(wave, subject, 55, 72) == pytest.approx(0, abs=2)
    assert {each.kind for each in monitor.findings if each.signal} == {"zero", "gap"}
