"""What the Kalman filter, CCA and the subspace method do alike: when to use the prior, and what to return."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cbp_opt import resampling
from cbp_opt.checks import Array
from cbp_opt.identification.fir import cross_relation
from cbp_opt.identification.fir.blind import Identified, identify_fir
from cbp_opt.identification.fir.order import centred, without_offsets
from cbp_opt.identification.fir.prior import TUNED, FirTuning
from cbp_opt.identification.fir.start import Start
from cbp_opt.recording import Recording

# Liu's clinical rate, and the only order that the paper states.
LIU_RATE_HZ = 100.0
LIU_ORDER = 20


@dataclass(frozen=True)
class FirAlgorithm:
    """One blind identifier in its three settings.

    Attributes:
        published: Stacked taps of a given order, as the paper finds them.
        determined: The same where the signals determine them, to full precision.
        under_prior: The scores of a `Start`.
    """

    published: Callable[[Recording, int], Array]
    determined: Callable[[Recording, int], Array]
    under_prior: Callable[[Start], Array]

    def identify(self, recording: Recording, order: int | None, tuning: FirTuning = TUNED) -> Identified:
        """Under the prior where `identify_fir` needs it, and otherwise without."""
        shared = identify_fir(recording, order, tuning)
        if shared.start is None:
            # Under noise, a large mean would draw CCA towards taps that pass it.
            signals = without_offsets(recording, shared.order) if shared.exact else centred(recording)
            own = _from_taps(self.determined(signals, shared.order), recording)
            return replace(shared, channels=own.channels)
        return replace(shared, channels=shared.start.channels(self.under_prior(shared.start)))

    def as_published(self, recording: Recording, order: int | None) -> Identified:
        """At Liu's rate and order, unless `order` is given."""
        cross_relation.require_several(recording)
        if order is None:
            recording = resampling.at_most(recording, LIU_RATE_HZ)
            order = max(1, min(LIU_ORDER, cross_relation.longest_order(recording)))
        stacked = self.published(recording, cross_relation.checked_order(recording, order))
        return _from_taps(stacked, recording)


def _from_taps(stacked: Array, recording: Recording) -> Identified:
    channels = cross_relation.stacked_channels(
        stacked / np.linalg.norm(stacked), recording.names, recording.fs
    )
    if cross_relation.passes_mean(channels):
        channels = cross_relation.unit_gain(channels)
    return Identified(channels, len(stacked) // len(channels), recording.fs)
