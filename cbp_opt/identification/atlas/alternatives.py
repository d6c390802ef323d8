"""Draws of the aortic beat's error that cover every account of the sensors."""

from collections.abc import Iterator, Sequence

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.identification.atlas import features as ft
from cbp_opt.identification.atlas.identify import AtlasFit, responses_of
from cbp_opt.identification.atlas.learning import is_personal, level_of, posterior_of
from cbp_opt.identification.atlas.level import Level
from cbp_opt.identification.atlas.mean_beat import MeanBeat
from cbp_opt.identification.atlas.posterior import Posterior
from cbp_opt.identification.atlas.responses import Response
from cbp_opt.sensors.faults.diagnosis import Alternative


def alternative_beats(found: AtlasFit, alternatives: Sequence[Alternative], points: int) -> Iterator[Array]:
    """The aortic beat if the sensors are as each alternative has them."""
    atlas, posteriors = found.atlas, dict[object, Posterior]()
    for each in alternatives:
        # Rival zeros share their pulses, and only a person's own atlas reads more than those.
        read = each.beat.coefficients[:, 0 if is_personal(atlas, each.sites) else 1 :]
        if (key := (each.sites, read.tobytes())) not in posteriors:
            posteriors[key] = posterior_of(
                atlas, each.sites, each.beat, known=found.known, tuning=found.tuning
            )
        level = level_of(atlas, each.sites, each.beat, posteriors[key], found.tuning)[1]
        yield _aortic_beat(each.beat, level, responses_of(each.beat, level), points)


def mixed_errors(
    errors: Array, found: AtlasFit, alternatives: Sequence[Alternative], beats: Sequence[Array]
) -> Array:
    """`errors[draw, point]`, each moved by how far an alternative's beat is from that of `found`."""
    points = errors.shape[1]
    # Draws may come in an order, so the alternatives take turns: steps of the golden ratio spread evenly.
    turns = (0.5 + np.arange(len(errors)) * (np.sqrt(5) - 1) / 2) % 1
    chosen = np.searchsorted(np.cumsum([each.share for each in alternatives[:-1]]), turns)
    return errors + (np.array(beats) - _aortic_beat(found.beat, found.level, found.responses, points))[chosen]


def _aortic_beat(beat: MeanBeat, level: Level, responses: Sequence[Response], points: int) -> Array:
    """The posterior mean, from the middle of its upstroke."""
    log_gains = np.array([response.log_gain[1 : ft.HARMONICS + 1] for response in responses])
    harmonics = ft.align(beat.coefficients, beat.period).harmonics * np.exp(-log_gains)
    return np.fft.irfft(np.append(level.mean, harmonics.mean(axis=0)), points, norm="forward")
