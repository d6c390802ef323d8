"""Neighbouring frequencies taken together."""

import numpy as np
from numpy.typing import NDArray

from cbp_opt.checks import Array, ComplexArray
from cbp_opt.likelihood.transforms import Transforms
from cbp_opt.likelihood.whittle import Bands, band_edges

# Frequencies are pooled within this share of their value, across which a response counts as constant.
_POOLED = 0.002


class Pools:
    """Runs of neighbouring frequencies, so that the work after the FFT hardly grows with the length."""

    def __init__(self, transforms: Transforms) -> None:
        count = len(transforms.frequencies)
        steps = np.exp(np.arange(0, np.log(count + 1), _POOLED)).astype(int) - 1
        self.edges = np.unique(np.concatenate([steps, band_edges(count), transforms.counts]))
        self.edges = self.edges[self.edges < count]
        self.sizes = np.diff(self.edges, append=count)
        self.frequencies = np.add.reduceat(transforms.frequencies, self.edges) / self.sizes
        self.counts = self.sizes * transforms.weight
        self.length = np.inf if transforms.periodic else transforms.weight * transforms.size
        self.seen = self.edges[:, None] < np.array(transforms.counts)

    def cross(self, values: ComplexArray) -> ComplexArray:
        """The mean cross-spectra (pool, signal, signal)."""
        sums = [np.add.reduceat(row * values.conj(), self.edges, axis=1) for row in values]
        return np.asarray(np.transpose(sums, (2, 0, 1)) / self.sizes[:, None, None])

    def bands(self, power: Array, gain: Array, pools: int) -> tuple[Bands, NDArray[np.intp]]:
        """The first `pools` of rows in wider bands, and the first pool of each."""
        sizes = self.sizes[:pools]
        first = np.unique(np.searchsorted(self.edges, band_edges(sizes.sum())))
        first = first[first < pools]
        totals = np.add.reduceat(sizes, first)
        centres, power, gain = (
            np.add.reduceat(rows[..., :pools] * sizes, first, axis=-1) / totals
            for rows in (self.frequencies, power, gain)
        )
        if self.length < np.inf:  # a record's ends spread each frequency, about as Hann's window does
            apart = (self.length * (centres[:, None] - centres)) ** 2
            gain = np.max(gain[..., None, :] / (1 + apart * (0.5 + apart**2)), axis=-1)
        return Bands(centres, np.add.reduceat(self.counts[:pools], first), power, gain), first
