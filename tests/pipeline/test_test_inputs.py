import numpy as np
import pytest
from scipy import signal

import cbp_opt
from cbp_opt.channels import TubeLoad


@pytest.mark.parametrize("fs", [125, 500])
def test_a_multisine_at_arterial_sites_is_not_taken_for_a_dead_line(fs):
    channels = {"radial": TubeLoad(0.087, 94.6, 16.6), "femoral": TubeLoad(0.064, 82.5, 40.6)}
    spectrum = np.zeros(5 * fs + 1, complex)
    spectrum[1:200] = np.exp(2j * np.pi * np.random.default_rng(0).random(199))
    x = np.fft.irfft(spectrum)
    x = 95 + 12 * x / x.std()
    signals = {site: channel.simulate(x, fs, start="periodic") for site, channel in channels.items()}
    with pytest.warns(cbp_opt.CbpWarning) as caught:
        result = cbp_opt.estimate(cbp_opt.Recording(signals, fs, periodic=True), "ls", channels=channels)
    assert any("not screened" in str(warning.message) for warning in caught)
    assert np.abs(result.pressure - x).max() < 0.05


def test_a_recording_that_was_not_screened_has_no_clocks_to_follow():
    channels = {"radial": TubeLoad(0.087, 94.6, 16.6), "femoral": TubeLoad(0.064, 82.5, 40.6)}
    x = 95 + 12 * signal.sosfilt(
        signal.butter(4, 0.3, output="sos"), np.random.default_rng(0).normal(size=5000)
    )
    signals = {site: channel.simulate(x, 125) for site, channel in channels.items()}
    with pytest.warns(cbp_opt.CbpWarning) as caught:
        result = cbp_opt.estimate(cbp_opt.Recording(signals, 125), "ls", channels=channels)
    assert any("not screened" in str(warning.message) for warning in caught)
    assert np.abs(result.pressure - x)[500:-500].max() < 0.5
