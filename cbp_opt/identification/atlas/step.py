"""The atlas as an identifier."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

from cbp_opt import checks
from cbp_opt.channels import Channel
from cbp_opt.errors import InputError
from cbp_opt.findings import Finding, caution, note, warn
from cbp_opt.identification.atlas import traits
from cbp_opt.identification.atlas.alternatives import alternative_beats, mixed_errors
from cbp_opt.identification.atlas.detail import fine_detail
from cbp_opt.identification.atlas.identify import AtlasFit, identify, names_by_site
from cbp_opt.identification.atlas.learning import is_personal, learned_at
from cbp_opt.identification.atlas.model import Atlas, as_atlas
from cbp_opt.identification.atlas.posterior import MISFIT_LIMIT
from cbp_opt.identification.atlas.prior import AtlasPrior
from cbp_opt.identification.atlas.tuning import TUNED, AtlasTuning
from cbp_opt.identification.atlas.uncertainty import beat_errors
from cbp_opt.identification.known import identified_channels
from cbp_opt.outputs import PathLike
from cbp_opt.recording import Recording
from cbp_opt.sensors.faults.diagnosis import diagnose
from cbp_opt.sensors.tracking import Weighed
from cbp_opt.sites import SITES
from cbp_opt.steps import TUNING, Identification, Needs, optional, settle

_ADULT = {"age": (18, 110, "years"), "height": (120, 220, "cm")}
_OPEN_LEVEL_MMHG = 3.5
_LARGE_FALL_MMHG = 15.0  # a standard deviation above the larger of the mean falls measured in shock


@dataclass(frozen=True, kw_only=True)
class AtlasIdentifier:
    """The mean beat's cross-relation (Swamy et al., 2007) and shape condition a population's channels.

    Attributes:
        model: An `Atlas` or its file, in place of the shipped one.
        age: The subject's, from 18 to 110 years. It narrows the prior.
        height: The subject's, from 120 to 220 cm. Likewise.
        tuning: How far to trust the atlas.
    """

    name: ClassVar[str] = "atlas"
    model: Atlas | PathLike | None = None
    age: float | None = None
    height: float | None = None
    tuning: AtlasTuning = field(default=TUNED, metadata=TUNING)

    def __post_init__(self) -> None:
        if self.model is not None:
            as_atlas(self.model)
        for name, (low, high, unit) in _ADULT.items():
            value = optional(checks.number, name, getattr(self, name))
            if value is not None and not low <= value <= high:
                raise InputError(
                    f"{name} must be from {low} to {high} {unit}, not {value:g}: the atlas is of adults. "
                    "Check its unit, or train an atlas of your own (cbp-opt atlas)."
                )
            settle(self, **{name: value})

    @property
    def needs(self) -> Needs:
        prior = AtlasPrior(self.model, self.tuning)
        return Needs(sites=SITES if self.model is None else prior.sites, prior=prior, mean_beat=True)

    def identify(self, recording: Recording) -> Identification:
        *_, found = self.stages(recording)
        assert found is not None
        return found

    def stages(self, recording: Recording, weighed: Weighed | None = None) -> Iterator[Identification | None]:
        """`identify` in short pieces, for a monitor to spread over time: None after each, then the result.

        Args:
            recording: As for `identify`.
            weighed: The check of its sensors, if that is done. Its findings are then the caller's to report.
        """
        atlas = as_atlas(self.model)
        names_by_site(recording, atlas)  # refuses what the atlas cannot use
        diagnosis = weighed.diagnosis if weighed else None
        own = diagnosis is None
        if diagnosis is None:
            prior = AtlasPrior(atlas, self.tuning)
            diagnosis = diagnose(recording, prior)
            yield None
        known = traits.known(self.age, self.height, recording.names)
        found = identify(diagnosis.recording, atlas, diagnosis.beat, known, self.tuning)
        channels, misfit = found.channels(), found.posterior.misfit > MISFIT_LIMIT
        errors = beat_errors(found, doubtful=misfit or not diagnosis.explained)
        if diagnosis.alternatives:
            beats = []
            for beat in alternative_beats(found, diagnosis.alternatives, errors.shape[1]):
                beats.append(beat)
                yield None
            errors = mixed_errors(errors, found, diagnosis.alternatives, beats)
        site_means = found.beat.coefficients[:, 0].real
        noises = zip(found.names.values(), found.beat.noise, strict=True)
        yield Identification(
            {name: channels[name] for name in diagnosis.recording.names},
            assumed_delay=max(0.0, min(response.delay for response in found.responses)),
            # The level was inferred for the beats of usual length.
            level=found.level.mean + float(found.signals.mean() - site_means.mean()),
            uncertainty=errors,
            signals=diagnosis.recording if own and diagnosis.sensors else None,
            sensors=diagnosis.sensors * own,
            noise={names[0]: float(variance**0.5) for names, variance in noises if len(names) == 1},
            bandwidth=found.responses[0].highest_hz,
            sharpen=fine_detail(found, recording.fs),
            calibration="site means plus the modelled fall in mean pressure",
            findings=(*diagnosis.findings * own, *_findings(found, cuffed=bool(diagnosis.rescaled))),
            details={
                "atlas": found.atlas.origin,
                "misfit": found.posterior.misfit,
                "mean_drop": dict(zip(found.sites, (found.level.mean - site_means).tolist(), strict=True)),
            },
        )


def identify_atlas(recording: Recording, model: Atlas | PathLike | None = None) -> dict[str, Channel]:
    """The channel of each signal of a gap-free recording, found without a reference.

    Args:
        recording: Signals in mmHg, each named after its site.
        model: An `Atlas` or its file; None is the shipped one.

    Returns:
        An `FIR` channel for each signal, by its name. Given unchanged as `channels=`, they bring their
        level, uncertainty and findings, and the corrections of any sensor fault.

    Raises:
        InputError: A signal has gaps, or names no site of the atlas.
        EstimationError: There is no whole beat, or no member has such a heart rate.
    """
    identifier = AtlasIdentifier(model=model)
    found = identifier.identify(recording)
    warn(found.findings)
    return identified_channels(found, recording, identifier)


def _findings(found: AtlasFit, *, cuffed: bool) -> Iterator[Finding]:
    if (misfit := found.posterior.misfit) > MISFIT_LIMIT:
        yield caution(
            "misfit",
            f"No member of the atlas explains these signals (misfit {misfit:.1f}, limit {MISFIT_LIMIT:g}), "
            "so the result is unreliable. Check for a wrong site, a poor line, wrong units, or a subject "
            "unlike the atlas's.",
            size=misfit,
        )
    fall = found.level.mean - found.beat.coefficients[:, 0].real.max()
    if fall > _LARGE_FALL_MMHG and not cuffed:
        yield caution(
            "large fall",
            f"The aortic mean was put {fall:.0f} mmHg above the highest measured one, as such low or damped "
            "pulses suggest shock. A wrong zero looks the same. Check that, or add a cuff reading.",
            size=fall,
        )
    for site, names in found.names.items():
        if len(names) > 1:
            message = f"Averaged {', '.join(map(repr, names))}, as the atlas has one {site} site."
            yield note("averaged", message, signal=names[0])
    if found.known and found.posterior.traits is None:
        yield note(
            "unused traits",
            "This atlas holds no ages, heights or places of sensors, so those given were not used.",
        )
    if is_personal(found.atlas, found.sites):
        yield note(
            "personal atlas",
            "This atlas holds one person's measured channels. The result and its intervals hold for that "
            "person alone, while their arteries and sensors stay as they were.",
        )
    elif (references := found.atlas._references) and not learned_at(found.atlas, found.sites):
        yield note(
            "unused training",
            f"This atlas was trained on {' and '.join(references.sites)} signals, which says nothing of an "
            f"estimate from {' and '.join(found.sites)}. Its training was not used.",
        )
    if (excess := found.level.ceiling - found.level.mean) > _OPEN_LEVEL_MMHG:
        yield note(
            "open level",
            "The signals cannot settle how much mean pressure is lost on the way to them. In shock or "
            f"beyond a stenosis the aortic level may be {excess:.0f} mmHg higher than given, or more. A "
            "second site, or a cuff on another limb, would settle it.",
            size=excess,
        )
