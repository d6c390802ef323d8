"""Blind identification of sensors that are no arteries, with offsets, levels and units of their own."""

import numpy as np
import pytest
from scipy import signal

from cbp_opt import Recording
from cbp_opt.identification import identify_skf

TAPS = np.array([[1, 0.5, -0.3, 0.2, 0.1], [0.3, 1, 0.6, -0.2, 0.25], [0.5, -0.4, 0.9, 0.3, -0.2]])


@pytest.mark.parametrize(
    ("level", "pole", "offset", "gains"),
    [(50, 0.9, 0, [1, 1]), (1e6, 0, 0, [1, 1]), (0, 0, 1, [1, 1]), (0, 0, 0, [1, 1000, 1])],
)
def test_the_true_taps_are_found(level, pole, offset, gains):
    rng, true = np.random.default_rng(0), TAPS[: len(gains)]
    drive = signal.lfilter([1], [1, -pole], rng.normal(size=3100))
    rows = rng.normal([np.convolve(drive / drive.std() + level, taps)[100:3100] for taps in true], 0.02)
    rows[0] += offset
    channels = identify_skf(Recording({f"s{k}": gain * rows[k] for k, gain in enumerate(gains)}, 100))
    found = np.array([channel.taps / gain for channel, gain in zip(channels.values(), gains, strict=True)])
    np.testing.assert_allclose(found / found[0, 0], true, atol=0.05)
