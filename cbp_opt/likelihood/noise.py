"""The noise of each signal. It is judged from that signal alone, so that an error of the model is no noise.

The gaps between a rhythm's lines and the disagreement between signals only bound it from above.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from cbp_opt.checks import Array, ComplexArray
from cbp_opt.likelihood.explanations import fit_inputs, fit_spectra, fit_tails
from cbp_opt.likelihood.pools import Pools
from cbp_opt.likelihood.transforms import Transforms
from cbp_opt.likelihood.whittle import Bands, Spectrum

_FEWEST_FREQUENCIES, _TAIL_BANDS, _FEWEST_NEIGHBOURS = 4, 24, 32
_MOST_HIDDEN = 2.5  # in the logarithm of the power
_WINDOWED = 0.6  # independent frequencies per frequency, under Hann's window
_SIGNIFICANT, _MOST_COLOURED = 6.0, 30.0  # in deviance, and in the stated power
_STEADY = 10.0  # by how much chance may lower the power in a part of the record
_ACTIVE = 0.02  # the share of the record's power that each end must have
_BLOW = 0.3  # the share of the record that a single blow may fill
_FEWEST_STEPS = 2.5  # a signal that spans fewer may be a switch
_PROBED = 0.35 / 1.4 ** np.arange(9)  # cycles per sample
_PARTS, _SURE = 8, 3.0  # of the band; and standard errors
_DISAGREEING = 4.0  # times the power of the noise
_MODEL_ERROR = 1e-2  # of a signal's power. Up to this, a disagreement is blamed on all alike.
_QUIETEST = 1e-10  # of a signal's deviation


def noise_variances(signals: Array, band: tuple[float, float], periodic: bool = False) -> Array:
    """The power per sample of the noise in each complete row, by the same likelihood and much more quickly.

    Without a channel, a signal's own edge would pass for a filter's. So `band`, in cycles per sample, says
    where the signal falls towards the noise, and ends below any anti-alias filter.
    """
    count = signals.shape[1]
    window = np.ones(count) if periodic else np.hanning(count + 2)[1:-1]
    size = count if periodic else fft.next_fast_len(count, real=True)
    bins = np.arange(max(1, int(band[0] * size)), min(int(band[1] * size) + 1, (size + 1) // 2))
    if len(bins) < _FEWEST_FREQUENCIES:
        return np.zeros(len(signals))
    transforms = fft.rfft((signals - signals.mean(axis=1, keepdims=True)) * window, size)[:, bins]
    edges = np.unique(np.arange(_TAIL_BANDS) * len(bins) // _TAIL_BANDS)
    counts = np.diff(edges, append=len(bins))
    power = np.add.reduceat(np.abs(transforms) ** 2, edges, axis=1) / (counts * (window @ window))
    centres = np.add.reduceat(bins, edges) / counts / (2.2 * bins[-1])
    bands = Bands(centres, counts * (1 if periodic else _WINDOWED), power, np.ones_like(power))
    # A tail that falls slowly cannot be told from noise, so what is left of it in the last band counts too.
    levels = [each.level + each.input(centres[-1:])[0] for each in fit_tails(bands)]
    # A quick pulse's lines fill the band, and the gaps between them bound the noise.
    between = np.median(np.abs(transforms[:, len(bins) // 2 :]) ** 2, axis=1) / (
        np.log(2) * (window @ window)
    )
    return np.minimum(levels, between)


class Noise(NamedTuple):
    levels: Array  # by signal
    densities: Array  # by pool and signal
    hidden: Array  # by signal, the share of it that may not be there
    recorded: Array  # by pool, the power gain of a filter that every signal has passed
    unshared: Array  # by signal, the least that the others show in it, with the model's error
    settled: bool = False  # stated, or raised once already, so the fit of the inputs may not raise it


def fitted_noise(
    transforms: Transforms, pools: Pools, cross: ComplexArray, gains: ComplexArray, variances: Array | None
) -> Noise:
    """White noise of the stated `variances`, if there are any and the signals bear them out."""
    windowed = pools.cross(values := transforms.windowed)
    spare = len(values) > gains.shape[2] > 0 and not np.ptp(transforms.spans, axis=0).any()
    left = _unshared(values, gains, pools) if spare else values
    bounds = np.abs([values, left][: 1 + spare]) ** 2
    unshared = _correlated(values, left) if spare and max(transforms.strides) == 1 else np.zeros(len(values))
    # Noise is there throughout, whereas a sweep passes each frequency once. The quiet ends of a single pulse
    # are no bound, since what the model misses of that pulse is best counted as noise.
    ends = np.abs([transforms.within(part) for part in ((0, 0.4), (0.6, 1))]) ** 2
    if np.all(ends.sum(axis=2) > _ACTIVE * bounds[0].sum(axis=1)):
        bounds = np.concatenate([bounds, _STEADY * ends])
    stated = None if variances is None else variances * transforms.strides
    spectra, contradicted = _each_alone(transforms, pools, cross, windowed, gains, bounds, stated)
    if stated is not None and not contradicted:
        densities = np.tile(stated, (len(gains), 1))
        return Noise(stated, densities, np.zeros(len(stated)), np.ones(len(gains)), unshared, settled=True)
    levels = np.array([each.level for each in spectra])
    densities = np.transpose(
        [each.noise(pools.frequencies * s) for each, s in zip(spectra, transforms.strides, strict=True)]
    )
    least = np.array([_QUIETEST**2 * (row.var() or 1.0) for row in transforms.completed])
    share = _disagreement(windowed, gains, densities + least, pools) if spare else 1.0
    recorded = np.max([each.recorded(pools.frequencies) for each in spectra], axis=0)
    # Noise that the signal hides is known only from above. Smoothing for all of it would cut the signal.
    doubts = np.array([each.doubt for each in spectra])
    hidden = -np.expm1(-np.minimum((2 * doubts) ** 2, _MOST_HIDDEN))
    densities = share * (densities + 1e-6 * levels) + least
    return Noise(share * levels + least, densities, hidden, recorded, unshared)


def balanced(levels: Array, unshared: Array, sizes: Array) -> Array:
    """Noise `levels`, evened out as far as signals of power `sizes` disagree beyond them.

    An error of the model, or noise that passed for input, would let one signal overrule the rest. The
    geometric mean stays.
    """
    excess, sizes = np.maximum(unshared - _DISAGREEING * levels, 0), sizes + levels
    factors = 1 + np.maximum(excess, sizes * min(np.max(excess / sizes), _MODEL_ERROR)) / levels
    return np.asarray(levels * factors / np.exp(np.log(factors).mean()))


def with_quantisation(noise: Noise, signals: Array, frequencies: Array, strides: list[int]) -> Noise:
    """`noise`, but at least that of the converter's steps, where a signal climbs them one at a time.

    That error is far from white, and would pass for a rough input. It has the variance step^2 / 12, and
    changes from sample to sample as much as the signal does, which settles a first-order spectrum.
    """
    levels, densities, hidden = noise.levels.copy(), noise.densities.copy(), noise.hidden.copy()
    for k, (row, stride) in enumerate(zip(signals, strides, strict=True)):
        changes = np.abs(np.diff(row[~np.isnan(row)]))
        if not 0 < 2 * len(moves := changes[changes > 0]) < len(changes):
            continue
        step, rate = moves.min(), len(moves) / len(changes)
        if np.mean(moves < 1.5 * step) < 0.9 or np.nanmax(row) - np.nanmin(row) < _FEWEST_STEPS * step:
            continue
        corner = np.sqrt(4 + (12 * rate) ** 2) - 2
        own = stride * rate * step**2 / (4 * np.sin(np.pi * frequencies * stride) ** 2 + corner)
        if own[0] > levels[k]:
            levels[k], densities[:, k], hidden[k] = own[0], np.maximum(densities[:, k], own), 0.0
    return noise._replace(levels=levels, densities=densities, hidden=hidden)


def _each_alone(
    transforms: Transforms,
    pools: Pools,
    cross: ComplexArray,
    windowed: ComplexArray,
    gains: ComplexArray,
    bounds: Array,
    stated: Array | None,
) -> tuple[list[Spectrum], bool]:
    """Each signal's own spectrum, with the inputs taken as one. `bounds` are periodograms that hold noise.

    Also whether one is much likelier than with the `stated` noise, and has more. The excess would otherwise
    pass for an input that grows as fast as the gain falls.
    """
    squares = np.abs(gains) ** 2
    shares = squares / (np.median(squares[pools.seen.all(axis=1)], axis=0).max(axis=0) + 1e-300)
    gain = shares.sum(axis=2).T + (not gains.size)
    found: dict[int, Spectrum] = {}
    contradicted = False
    for stride in set(transforms.strides):
        rows = [k for k, own in enumerate(transforms.strides) if own == stride]
        known = int(pools.seen[:, rows[0]].sum())
        whole, _ = pools.bands(np.einsum("fii->if", cross).real[rows], gain[rows], known)
        bands, _ = pools.bands(np.einsum("fii->if", windowed).real[rows], gain[rows], known)
        # Noise is in both spectra. What leaks from a line, or from the window, is in one only.
        power = np.minimum(bands.power, (1.5 + 3 / bands.counts) * whole.power)
        counts = bands.counts * (1 if transforms.periodic else _WINDOWED)
        places, count = bands.frequencies * transforms.size, transforms.counts[rows[0]]
        ceiling = np.min([_ceiling(each[rows, :count], places) for each in bounds], axis=0)
        samples = [transforms.completed[row] for row in rows]
        bands = Bands(bands.frequencies * stride, counts, power, bands.gain, ceiling)
        detrended = any(transforms.detrended[row] is not transforms.completed[row] for row in rows)
        blow = not detrended and any(map(_is_one_blow, samples))
        bands = replace(_with_lulls(bands, samples, stride), blow=blow, detrended=detrended)
        found |= dict(zip(rows, fit_spectra(bands), strict=True))
        if stated is not None and any(found[row].level > stated[row] for row in rows):
            held = fit_inputs(bands.repeated(1, stated[rows, None], np.ones(1)))
            contradicted |= any(
                _contradicts(found[row], own, stated[row]) for row, own in zip(rows, held, strict=True)
            )
    return [found[row] for row in range(len(gain))], contradicted


def _contradicts(free: Spectrum, held: Spectrum, stated: float) -> bool:
    """Coloured noise far above the stated level is more likely a signal that looks like noise."""
    most = _MOST_COLOURED * stated if free.kind.noise else np.inf
    return stated < free.level < most and held.deviance > free.deviance + _SIGNIFICANT


def _beside(gains: ComplexArray) -> ComplexArray:
    """At each frequency, a basis of the combinations of the signals that no input reaches."""
    return np.asarray(np.linalg.qr(gains, mode="complete").Q[..., gains.shape[2] :])


def _unshared(values: ComplexArray, gains: ComplexArray, pools: Pools) -> ComplexArray:
    """Each transform less what the others say of it, which leaves all of its own noise."""
    sizes = np.linalg.norm(values, axis=1)[:, None] + 1e-300
    spare = _beside(gains / sizes)
    projectors = spare @ spare.conj().transpose(0, 2, 1)
    own = np.einsum("fii->fi", projectors).real[..., None]
    usable = (own > 1e-12) & np.reshape(pools.seen.all(axis=1), (-1, 1, 1))
    rows = np.where(usable, projectors / np.maximum(own, 1e-12), np.eye(len(values))) * sizes / sizes.T
    return np.asarray(np.einsum("fij,jf->if", np.repeat(rows, pools.sizes, axis=0), values))


def _correlated(values: ComplexArray, unshared: ComplexArray) -> Array:
    """The least power that each has in common with what the others leave of it, over a quarter of the band.

    That holds no input, so only its own noise correlates with it.
    """
    least, count = [], min(_PARTS, values.shape[1])
    for own, left in zip(*(np.array_split(each, count, axis=1) for each in (values, unshared)), strict=True):
        products = np.real(own * left.conj())
        # Beside a much noisier signal, chance alone can make the product exceed this one's whole power.
        sure = products.mean(axis=1) - _SURE * products.std(axis=1) / np.sqrt(_WINDOWED * own.shape[1])
        least.append(np.minimum(sure, np.mean(np.abs(own) ** 2, axis=1)))
    return np.asarray(np.quantile(least, 0.75, axis=0).clip(0))


def _ceiling(periodograms: Array, places: Array) -> Array:
    """The most noise that is likely near each place, given the lower quartile of the frequencies there."""
    count, ceilings = periodograms.shape[1], []
    fewest = np.clip(count / 6, 4, _FEWEST_NEIGHBOURS)  # or a short record's would reach past a filter's edge
    for place in places.tolist():
        half = max(fewest, min(0.15 * place, count / 40)) / 2
        near = periodograms[:, max(0, int(place - half)) : int(place + half)]
        quartile = np.partition(near, rank := near.shape[1] // 4, axis=1)[:, rank]
        ceilings.append(quartile / -np.log(0.75) * np.exp(5 / np.sqrt(near.shape[1])))
    return np.transpose(ceilings)


def _is_one_blow(samples: Array) -> bool:
    """Whether nearly all the energy comes at once. What the model misses of it is best counted as noise."""
    energy = np.cumsum((samples - np.median(samples)) ** 2)
    first, last = np.searchsorted(energy, energy[-1] * np.array([0.05, 0.95]))
    return bool(last - first < _BLOW * len(samples))


def _with_lulls(bands: Bands, rows: list[Array], stride: int) -> Bands:
    """`bands` with the most noise that the lower quartile of the envelope allows in overlapping octaves.

    Noise is steady, whereas the upper frequencies of beats, steps and blows come in bursts.
    """
    count = min(map(len, rows))
    # Differences hardly leak at the ends.
    spectra = np.array([fft.rfft(np.diff(row[:count])) for row in rows])
    cycles = fft.rfftfreq(count - 1)
    lulls, octaves = [], []
    for centre in _PROBED[_PROBED * count > _FEWEST_NEIGHBOURS]:
        own = np.flatnonzero(np.abs(cycles / centre - 1) < 0.4)
        window = np.cos(np.pi / 0.8 * (cycles[own] / centre - 1)) ** 2
        envelope = np.abs(fft.ifft(spectra[:, own] * window / (2 * np.sin(np.pi * cycles[own])))) ** 2
        quartile = np.quantile(envelope, 0.25, axis=1) * len(own) ** 2 / (window @ window) * stride / count
        lulls.append(quartile / -np.log(0.75) * np.exp(0.2 + 6 / np.sqrt(len(own))))
        shares = np.interp(bands.frequencies, cycles[own], window**2, 0, 0) * bands.counts
        octaves.append(shares / (shares.sum() + 1e-300))
    most, weights = np.reshape(lulls, (-1, len(rows))).T, np.reshape(octaves, (-1, len(bands.counts)))
    return replace(bands, lulls=most, octaves=weights)


def _disagreement(cross: ComplexArray, gains: ComplexArray, densities: Array, pools: Pools) -> float:
    """The share of the noise that is left if signals agree better than it allows: then it was signal."""
    shared = pools.seen.all(axis=1)
    roots = np.sqrt(densities[shared])
    spare = _beside(gains[shared] / roots[..., None]) / roots[..., None]
    left = np.einsum("fik,fij,fjk->f", spare.conj(), cross[shared], spare).real / spare.shape[2]
    bands, _ = pools.bands(left, left, int(shared.sum()))
    typical = np.quantile(bands.power, 0.5, weights=bands.counts, method="inverted_cdf")
    return float(np.clip(2 * typical, 0, 1))
