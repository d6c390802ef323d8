"""An atlas as the prior against which sensors are weighed: all that `cbp_opt.sensors` asks of it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from cbp_opt.checks import Array, ComplexArray
from cbp_opt.cuff_readings import Cuff
from cbp_opt.identification.atlas import features as ft
from cbp_opt.identification.atlas.evidence import BeatDensity, Tolerances
from cbp_opt.identification.atlas.identify import identify
from cbp_opt.identification.atlas.learning import posterior_of
from cbp_opt.identification.atlas.mean_beat import MeanBeat, mean_beat
from cbp_opt.identification.atlas.model import Atlas, as_atlas
from cbp_opt.identification.atlas.posterior import restricted
from cbp_opt.identification.atlas.tuning import TUNED, AtlasTuning
from cbp_opt.identification.atlas.uncertainty import beat_errors
from cbp_opt.outputs import PathLike
from cbp_opt.pulse.aortic_beat import waves
from cbp_opt.recording import Recording
from cbp_opt.sensors.scale import DRAWS, Bodies, normals
from cbp_opt.sites import site_of

# A sound site's mean strays by a part for its transducer's height, in mmHg, and by a share of its usual fall.
_LEVELLING_MMHG, _FALL_SPREAD = 1.5, 0.5
_LARGER_FALL_MMHG, _LARGER_FALL_ODDS = 3.5, 0.2


@dataclass(frozen=True)
class LevelDensity:
    """The density of sound sites' means, each the aorta's less its usual fall (`falls`, in mmHg).

    Falls are skewed, so one site at a time may have a larger one. Only differences are evidence.
    """

    falls: Array

    def fit(self, means: Array) -> Array:
        """The log density of each row of `means[case, site]`, about 0 where they differ as usual."""
        count, extra = len(self.falls), np.minimum(1.5 * self.falls.clip(0), _LARGER_FALL_MMHG)
        weights = 1 / (_LEVELLING_MMHG**2 + (_FALL_SPREAD * self.falls) ** 2)
        levels = means + (self.falls + np.vstack([np.zeros(count), np.diag(extra)]))[:, None]
        fits = -0.5 * (levels - (levels @ weights / weights.sum())[..., None]) ** 2 @ weights
        shares = np.append(1, np.full(count, _LARGER_FALL_ODDS))
        return np.logaddexp.reduce(fits + np.log(shares / shares.sum())[:, None], axis=0)


@dataclass(frozen=True)
class AtlasPrior:
    """What sound signals look like under the atlas `model`, or under the shipped one."""

    model: Atlas | PathLike | None = None
    tuning: AtlasTuning = TUNED
    tolerances: Tolerances = field(default_factory=Tolerances)

    mean_beat = staticmethod(mean_beat)

    @cached_property
    def atlas(self) -> Atlas:
        return as_atlas(self.model)

    @property
    def sites(self) -> tuple[str, ...]:
        return self.atlas.sites

    def covered(self, names: Sequence[str]) -> tuple[str, ...]:
        """The signals at the atlas's sites, in its order."""
        return tuple(name for site in self.sites for name in names if site_of(name) == site)

    def knows_rate(self, beat: MeanBeat) -> bool:
        return self.atlas._knows(beat.period)

    def pulses(self, sites: tuple[str, ...], beat: MeanBeat, gain_errors: Array, **given: Any) -> BeatDensity:
        return BeatDensity(self.atlas, sites, beat, gain_errors, self.tolerances, **given)

    def levels(self, names: Iterable[str]) -> LevelDensity:
        return _level_density(self.atlas, tuple(str(site_of(name)) for name in names))

    def level(self, recording: Recording) -> tuple[float, Array]:
        """The aortic mean behind signals in mmHg, and draws of its error were the atlas's model right."""
        bare = replace(self.tuning, model_error=0.0, lone_model_error=0.0)
        found = identify(recording, self.atlas, tuning=bare)
        unusual_beats = found.signals.mean() - found.beat.coefficients[:, 0].real.mean()
        return found.level.mean + float(unusual_beats), np.resize(beat_errors(found).mean(axis=1), DRAWS)

    def bodies(
        self,
        names: Sequence[str],
        beat: MeanBeat,
        anchors: Sequence[bool],
        cuffs: Mapping[str, Cuff],
        walls: ComplexArray,
    ) -> Bodies:
        """Draws of the body behind `beat`, whose rows are `names`; `anchors` says which are in mmHg.

        `walls[draw, row, harmonic]` is what each draw takes to be left of a cuff's wall, as an inverse.
        """
        sites, signals = [str(site_of(name)) for name in names], len(names)
        unmeasured = sorted({str(site_of(key)) for key in cuffs} - set(sites))
        vague = [not anchor for anchor in anchors]
        posterior = posterior_of(self.atlas, sites, beat, unmeasured=unmeasured, uncalibrated=vague)
        groups = np.searchsorted(np.cumsum(posterior.weights), (np.arange(DRAWS) // 2 + 0.5) / (DRAWS // 2))
        latent, features = normals(DRAWS, posterior.factors.shape[-1]), posterior.means[groups]
        for group in np.unique(groups):
            own = groups == group
            features[own] += np.moveaxis(posterior.factors[group] @ latent[own].T, -1, 0)

        responses = np.exp(ft.as_complex(features[..., ft.RESPONSE]))
        measured = ft.align(beat.coefficients, beat.period).harmonics * walls[..., 1:]
        estimates = measured / responses[:, :signals]
        sizes = np.sqrt(2) * np.linalg.norm(estimates, axis=2)
        size = sizes[:, np.array(anchors)].mean(axis=1) if any(anchors) else np.ones(DRAWS)
        gains = size[:, None] / sizes
        aortic = np.mean(gains[..., None] * estimates, axis=1)
        falls = np.exp(features[..., ft.DROP]) - self.atlas._drop_floor

        pulses, places, values = [], [], []
        for key, cuff in cuffs.items():
            at = names.index(key) if key in names else [*sites, *unmeasured].index(str(site_of(key)))
            wave = waves(gains[:, [at]] * measured[:, at] if at < signals else aortic * responses[:, at])
            heights = (wave.max(axis=1), np.zeros(DRAWS), wave.min(axis=1))
            for height, value in zip(heights, (cuff.systolic, cuff.mean, cuff.diastolic), strict=True):
                if not np.isnan(value):
                    pulses.append(height)
                    places.append(at)
                    values.append(value)
        return Bodies(
            aortic=size,
            peak=float(np.median(waves(aortic).max(axis=1))),
            gains=gains,
            falls=falls[:, :signals],
            pulses=np.reshape(pulses, (-1, DRAWS)).T,
            cuff_falls=falls[:, places],
            values=np.array(values),
            allowance=1.5 * (self.tuning.model_error if signals > 1 else self.tuning.lone_model_error),
        )


@lru_cache(maxsize=8)
def _level_density(atlas: Atlas, sites: tuple[str, ...]) -> LevelDensity:
    """With the atlas's median falls, which its sick members hardly move."""
    mixture = restricted(atlas, sites)
    logs = mixture.means[:, ft.BLOCK * np.arange(len(sites)) + ft.DROP]
    shares = np.cumsum(mixture.weights[np.argsort(logs, axis=0)], axis=0) / mixture.weights.sum()
    medians = np.sort(logs, axis=0)[np.argmax(shares >= 0.5, axis=0), np.arange(len(sites))]
    return LevelDensity(np.exp(medians) - atlas._drop_floor)
