import numpy as np
import pytest

from cbp_opt import Recording, estimate
from cbp_opt.pulse import screen
from cbp_opt.simulation import simulate


def lines(samples):
    return screen(Recording({"radial": samples}, 125.0)).lines


@pytest.mark.parametrize(
    ("natural_hz", "damping", "options", "tolerance"),
    [
        (7, 0.12, {}, 0.03),
        (20, 0.3, {"noise": 1.5}, 0.03),
        (12, 0.2, {"closing_s": 0.02, "ceiling": 250}, 0.03),
        (15, 0.6, {}, 0.1),
        (4, 1.2, {}, 0.15),
    ],
)
def test_a_flush_gives_the_line_that_it_passed_through(flushed, natural_hz, damping, options, tolerance):
    for seed in (0, 3):
        (line,) = lines(flushed(seed, natural_hz, damping, **options))
        assert (line.signal, line.time_s) == ("radial", pytest.approx(15.5, abs=0.55))
        assert line.natural_hz == pytest.approx(natural_hz, rel=tolerance)
        # One subject's arm resonates at 7 Hz, which no fit can tell from a line that rings there.
        assert line.damping == pytest.approx(damping, rel=0.11 if natural_hz == 7 else max(tolerance, 0.1))


def test_a_beat_that_rings_is_not_taken_for_the_release(flushed):
    (line,) = lines(flushed(13, 7, 0.12))  # released in late systole
    assert (line.natural_hz, line.damping) == pytest.approx((7, 0.12), rel=0.05)


def test_a_flush_that_does_not_show_the_line_gives_none(flushed):
    for seed in range(3):
        assert lines(flushed(seed, 200, 0.7)) == ()  # too quick for the rate
        assert lines(flushed(seed, 40, 0.6, closing_s=0.15)) == ()  # a valve let go slowly
    cut_short = flushed(0, 7, 0.12)
    cut_short[2050:] = np.nan
    assert lines(cut_short) == ()


@pytest.mark.filterwarnings("ignore::cbp_opt.OmissionWarning")
@pytest.mark.parametrize("method", ["atlas", "gtf"])
@pytest.mark.parametrize(("natural_hz", "damping"), [(6, 0.15), (4, 1.2)])
def test_the_line_is_reported_and_undone(flushed, method, natural_hz, damping):
    subject = simulate(0, snr_db=None)
    poor, good = (
        estimate(Recording({"radial": flushed(0, *line, subject=subject)}, 125.0, start_time=100), method)
        for line in ((natural_hz, damping), (200, 0.7))
    )
    (line,) = poor.details["lines"]
    assert (line["time_s"], line["natural_hz"]) == pytest.approx((115.6, natural_hz), abs=0.3)
    assert f"natural frequency of {line['natural_hz']:.1f} Hz" in " ".join(poor.notes)
    assert poor.systolic == pytest.approx(good.systolic, abs=1)
    assert np.nanstd(poor.pressure - good.pressure) < 1.2


@pytest.mark.parametrize(("seed", "start"), [(0, 1713), (7, 2055), (11, 1827)])
def test_an_odd_beat_after_an_abrupt_release_is_no_slow_line(seed, start):
    radial = simulate(seed, ectopic_rate=0.2, sites="radial").recording["radial"].copy()
    radial[start : start + 150] = 300
    assert lines(radial) == ()
