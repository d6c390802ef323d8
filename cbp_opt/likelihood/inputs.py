"""The spectrum of each unknown input, given the noise: a smooth model, and what stands clear of it."""

import warnings

import numpy as np
from scipy import ndimage

from cbp_opt.checks import Array, ComplexArray, Mask
from cbp_opt.errors import EstimateWarning
from cbp_opt.likelihood.explanations import fit_inputs
from cbp_opt.likelihood.noise import Noise
from cbp_opt.likelihood.pools import Pools
from cbp_opt.likelihood.whittle import Spectrum

_LINE = 10.0  # its power over that of the bands on either side
# A tone is at most this fast in cycles per sample, has this many times the energy of the rest of the input,
# and has at least this share of the power gain that the strongest band has.
_FASTEST_TONE, _LARGEST_TONE, _FAINTEST_TONE = 0.35, 6.0, 1e-5
# A line is lone at this multiple of the input's usual frequency, and matters with this share of its energy.
_ALOOF, _NOTABLE = 4.0, 0.01
_DROPPED = (
    "interference, since an input that caused it would dwarf the rest. If it belongs to the input, give "
    "Smoothness(cutoff=) or a SignalModel"
)
_KEPT = "part of the input. If it is interference, filter it out or give a Smoothness(cutoff=) below it"
_MAINS = np.outer([50.0, 60.0], [1, 2, 3]).ravel()


def fitted_inputs(
    pools: Pools, cross: ComplexArray, gains: ComplexArray, noise: Noise, fs: float
) -> tuple[list[Spectrum], Array, Noise]:
    """Each input's model, its power (pool, input), and the noise with any interference added."""
    if not gains.size:
        return [], np.zeros((len(gains), 0)), noise
    power, gain = _whitened(cross, gains, noise.densities)
    passband = max(2, int(np.sum((noise.recorded > 0.5) & pools.seen.any(axis=1))))
    bands, first = pools.bands(power, gain, passband)
    models, widths = fit_inputs(bands, louder=not noise.settled), np.diff(first, append=passband)
    if (louder := min(each.level for each in models)) > 1.001:
        noise = noise._replace(levels=louder * noise.levels, densities=louder * noise.densities, settled=True)
        return fitted_inputs(pools, cross, gains, noise, fs)
    powers = np.array([each.input(pools.frequencies) * noise.recorded for each in models])

    # What stands clear of the noise is input, even if it is a line that the smooth model passed over.
    expected = np.array([each.input(bands.frequencies) for each in models]) * bands.gain
    clear = bands.power > (2 + 8 / np.sqrt(bands.counts)) * (1 + expected)
    implied = np.maximum(bands.power - 1, 0) / (bands.gain + 1e-300)
    beside = np.pad(bands.power, ((0, 0), (2, 2)), mode="edge")
    lines = clear & (bands.power > _LINE * np.maximum(beside[:, 4:], beside[:, :-4]))
    places = np.zeros(lines.shape)
    for row, band in np.argwhere(lines):
        peak = first[band] + power[row, first[band] : first[band] + widths[band]].argmax()
        places[row, band] = pools.frequencies[peak]
        implied[row, band] *= bands.gain[row, band] / (gain[row, peak] + 1e-300)

    # Not so at the edge of a filter, or where so little passes that the input would dwarf all the rest.
    colour = np.exp(np.log(noise.densities / noise.densities[0]).mean(axis=1))
    energy, shown = implied * bands.counts, pools.bands(power * colour, gain, passband)[0].power
    strongest = shown.argmax(axis=1, keepdims=True)
    passed = bands.gain / (np.take_along_axis(bands.gain, strongest, axis=1) + 1e-300)
    most = np.take_along_axis(energy.cumsum(axis=1), strongest, axis=1) * np.minimum(1, 3 * np.sqrt(passed))
    # A lone line may be larger, since it is as likely a tone of the input as interference.
    tones = lines & (places < _FASTEST_TONE) & (passed > _FAINTEST_TONE)
    tones &= ~_of_mains(places * fs, fs, 2 * fs * pools.frequencies[0])
    shown *= bands.counts
    beside_a_line = ndimage.maximum_filter1d(lines, 3)
    whole_signal, widest = shown.sum(axis=1, keepdims=True), shown.max(axis=1, keepdims=True)
    main = (shown >= 0.1 * np.where(beside_a_line, whole_signal, widest)) | (expected > 1) & ~clear
    allowed = np.maximum(most, _LARGEST_TONE * tones * np.sum(energy * main, axis=1, keepdims=True))
    # A line spills into the bands beside it, which share its fate.
    whole = np.where(lines, ndimage.convolve1d(energy * clear, np.ones(3), mode="constant"), energy)
    spilt = ndimage.maximum_filter1d(lines & (whole > allowed), 5) & (expected < 1)
    clear &= (whole <= allowed) & ~spilt
    clear &= (colour[first] > 0.1) | (bands.power > _LINE**2)

    excess = np.repeat(np.where(clear, implied, 0), widths, axis=1)
    powers[:, :passband] = np.maximum(powers[:, :passband], excess)
    raised = np.ones(len(gains))
    raised[:passband] += np.max(np.repeat(lines & ~clear, widths, axis=1) * power[:, :passband], axis=0)
    # One signal cannot tell a lone tone of the input from interference, so either choice is made known.
    total = np.sum(energy * (clear | main), axis=1, keepdims=True)
    usual = np.exp((energy * main) @ np.log(bands.frequencies) / (np.sum(energy * main, axis=1) + 1e-300))
    lone = tones & ~main & (places > _ALOOF * usual[:, None])
    lone &= (energy > _NOTABLE * total) & (bands.power * bands.counts > _LINE**2) & (lone.sum() < 3)
    for doubted, words in ((tones & ~clear & (bands.power > _LINE**2), _DROPPED), (lone & clear, _KEPT)):
        if doubted.any():
            place = fs * places.flat[np.argmax(doubted * energy)]
            warnings.warn(f"A line at {place:.3g} Hz is taken for {words}.", EstimateWarning, stacklevel=3)
            break
    noise = noise._replace(densities=raised[:, None] * noise.densities)
    return models, powers.T + 1e-40 * powers.max(axis=1) + 1e-200, noise


def _whitened(cross: ComplexArray, gains: ComplexArray, densities: Array) -> tuple[Array, Array]:
    """The power of each input's least-squares estimate and its power gain, both over that of its noise."""
    roots = np.sqrt(densities)
    whitened = gains / roots[..., None]
    units = np.linalg.norm(whitened, axis=1, keepdims=True) + 1e-150
    scaled = whitened / units
    adjoint = scaled.conj().transpose(0, 2, 1)
    covariance = np.linalg.inv(adjoint @ scaled + 1e-12 * np.eye(gains.shape[2]))
    spread = np.einsum("fii->fi", covariance).real
    rows = covariance @ adjoint / roots[:, None]
    power = np.einsum("fki,fij,fkj->kf", rows, cross, rows.conj()).real / spread.T
    return power, (units[:, 0] ** 2 / spread).T


def _of_mains(hertz: Array, fs: float, resolution: float) -> Mask:
    """Whether each is a low harmonic of the mains, or the first aliases of one."""
    mains = _MAINS[2 * fs > _MAINS]
    misses = np.abs(hertz[..., None] - np.abs(mains - fs * np.round(mains / fs)))
    return np.asarray(np.any(misses < resolution + 0.003 * mains, axis=-1))
