"""The `cuff` option, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cbp_opt import checks, sites
from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.findings import Finding, note

MEAN_DIASTOLIC, SYSTOLIC_DIASTOLIC = "mean-diastolic", "systolic-diastolic"
# The mean lies this share of the pulse above the diastolic pressure.
FORM_FACTORS = {"form-factor-33": 1 / 3, "form-factor-40": 0.4}
SCHEMES = (MEAN_DIASTOLIC, SYSTOLIC_DIASTOLIC, *FORM_FACTORS)
MODEL, CUFF_ONLY = "model", "cuff-only"

# Two validated devices differed from a mercury column by standard deviations of 4.1 to 5.9 mmHg: Chahine
# et al., "Validation of BP devices QardioArm in the general population and Omron M6 Comfort in type II
# diabetic patients according to the European Society of Hypertension International Protocol".
CUFF_SD_MMHG = 5.0

# What a cuff reads above a catheter in the same artery, as (systolic, mean, diastolic): Picone et al.,
# "Accuracy of Cuff-Measured Blood Pressure", whose abstract gives no figure for the mean. Its mean absolute
# difference of 8 mmHg from aortic systolic pressure is a deviation of 10. A reading's own error and the
# amplification to the arm, about 5 each, leave 7 for the spread of the bias between people.
_BIAS_MMHG, _BIAS_SPREAD_MMHG = (-5.7, 0.0, 5.5), 7.0

_LARGEST_SD_MMHG = 50.0
_EXAMPLE = "cuff={'brachial': (120, 93, 80)}"


class _Scale(NamedTuple):
    type: str  # in the ARTERY Society's statement (Sharman et al., 2017)
    words: str
    meaning: str


CUFF_SCALE, ARTERIAL_SCALE = "cuff", "arterial"
SCALES = {
    CUFF_SCALE: _Scale(
        "I",
        "type I, on the cuff's scale",
        "A cuff reads the pulse smaller than a catheter does. For an estimate of the pressure inside the "
        "aorta, give cuff_scale='arterial' (--cuff-scale arterial).",
    ),
    ARTERIAL_SCALE: _Scale(
        "II",
        "type II, on a catheter's scale",
        "They estimate the pressure inside the aorta, so do not compare them with limits for a cuff. For "
        "that, give cuff_scale='cuff' (--cuff-scale cuff).",
    ),
}


@dataclass(frozen=True)
class Cuff:
    """One cuff reading in mmHg, and the scheme that applies it without a model. A value not given is NaN."""

    site: str
    systolic: float
    mean: float
    diastolic: float
    rule: str


@dataclass(frozen=True)
class Readings:
    """The options about a cuff, checked. It is false without a reading.

    On the arterial `scale`, `cuffs` are corrected for a cuff's bias and `sd` includes the spread of that.
    """

    cuffs: Mapping[str, Cuff] = field(default_factory=dict)
    sd: float = CUFF_SD_MMHG
    scheme: str | None = None
    scale: str | None = None

    @classmethod
    def of(
        cls, cuff: Any, cuff_sd: object, calibration: Any, cuff_scale: Any, names: tuple[str, ...]
    ) -> "Readings":
        """From the options of `estimate`. A key of `cuff` is a site or one of the signal `names`."""
        cuffs, sd = checked_cuffs(cuff, calibration, names), checked_sd(cuff_sd)
        if cuff_scale is not None and checks.choice("cuff_scale", cuff_scale, SCALES) and not cuffs:
            raise InputError(f"cuff_scale={cuff_scale!r} needs cuff values, such as {_EXAMPLE} (--cuff).")
        if cuff_scale == ARTERIAL_SCALE:
            cuffs, sd = {key: _unbiased(one) for key, one in cuffs.items()}, math.hypot(sd, _BIAS_SPREAD_MMHG)
        return cls(cuffs, sd, calibration, cuff_scale)

    def __bool__(self) -> bool:
        return bool(self.cuffs)

    @property
    def values(self) -> dict[str, tuple[float, float, float]]:
        """As the `cuff` option gives them."""
        return {key: (one.systolic, one.mean, one.diastolic) for key, one in self.cuffs.items()}

    @property
    def bias(self) -> Array:
        """For each value that was given, the bias against a catheter that may be left in it."""
        given = np.isfinite(list(self.values.values()))
        return np.broadcast_to(_BIAS_MMHG, given.shape)[given] * (self.scale != ARTERIAL_SCALE)

    @property
    def adjusted(self) -> str:
        """Words to follow the values in a message."""
        return " once its bias is taken off" * (self.scale == ARTERIAL_SCALE)

    def of_signal(self, name: str) -> Cuff | None:
        """The reading under a signal's name, or the only one at its site."""
        site = sites.site_of(name)
        at_site = [one for key, one in self.cuffs.items() if site and sites.site_of(key) == site]
        return (
            self.cuffs.get(name) or self.cuffs.get(site or "") or (at_site[0] if len(at_site) == 1 else None)
        )

    def nearest(self, name: str) -> Cuff | None:
        """The signal's own reading, or else any."""
        return self.of_signal(name) or next(iter(self.cuffs.values()), None)


def scale_note(scale: str) -> Finding:
    """Which of the two scales a result is on."""
    number, words, meaning = SCALES[scale]
    return note("calibration type", f"The pressures are of {words}. {meaning}", values={"type": number})


def _unbiased(cuff: Cuff) -> Cuff:
    systolic, mean, diastolic = np.subtract((cuff.systolic, cuff.mean, cuff.diastolic), _BIAS_MMHG).tolist()
    if cuff.rule in FORM_FACTORS:
        mean = diastolic + FORM_FACTORS[cuff.rule] * (systolic - diastolic)
    return replace(cuff, systolic=systolic, mean=mean, diastolic=diastolic)


def checked_sd(cuff_sd: object) -> float:
    """The `cuff_sd` option."""
    sd = checks.number("cuff_sd", cuff_sd, at_least=0)
    if sd > _LARGEST_SD_MMHG:
        raise InputError(
            f"cuff_sd must be at most {_LARGEST_SD_MMHG:g} mmHg, not {sd:g}: a reading that may be so far "
            f"off says nothing. A validated device has about {CUFF_SD_MMHG:g}."
        )
    return sd


def checked_cuffs(cuff: Any, calibration: object, names: tuple[str, ...]) -> dict[str, Cuff]:
    """The `cuff` option, whose keys are sites or any of the signal `names`."""
    if calibration is not None:
        checks.choice("calibration", calibration, (MODEL, CUFF_ONLY, *SCHEMES))
    if cuff is None:
        if calibration is not None:
            raise InputError(f"calibration={calibration!r} needs cuff values, such as {_EXAMPLE} (--cuff).")
        return {}
    if not isinstance(cuff, Mapping) or not cuff:
        raise InputError(
            f"cuff must map each site to its reading, as in {_EXAMPLE} or cuff={{'brachial': (120, 80)}}, "
            f"not be {cuff!r}."
        )
    for key in cuff:
        if key not in names and not (isinstance(key, str) and sites.site_of(key)):
            raise checks.unknown_name("site or signal in cuff:", key, [*names, *sites.SITES])
    return {key: _reading(key, values, calibration) for key, values in cuff.items()}


def _reading(site: str, values: Any, calibration: object) -> Cuff:
    given = list(values) if isinstance(values, tuple | list | np.ndarray) and np.iterable(values) else []
    if len(given) == 2:
        given.insert(1, None)
    if len(given) != 3:
        raise InputError(
            f"The cuff values of {site!r} must be (systolic, mean, diastolic) or (systolic, diastolic), "
            f"not {values!r}."
        )
    systolic, mean, diastolic = (
        math.nan
        if _absent(value)
        else checks.number(f"The {label} cuff pressure of {site!r}", value, above=0)
        for label, value in zip(("systolic", "mean", "diastolic"), given, strict=True)
    )
    if systolic <= mean or mean <= diastolic or systolic <= diastolic:
        raise InputError(
            f"The cuff values of {site!r}, {tuple(values)}, do not fall. Give (systolic, mean, diastolic)."
        )
    rule = (
        str(calibration)
        if calibration in SCHEMES
        else SYSTOLIC_DIASTOLIC
        if math.isnan(mean)
        else MEAN_DIASTOLIC
    )
    upper = mean if rule == MEAN_DIASTOLIC else systolic
    if math.isnan(upper + diastolic):
        raise InputError(
            f"A {rule} reading needs both of those values, and {site!r} has {tuple(values)}. "
            "Give (systolic, mean, diastolic), or choose another calibration."
        )
    if not 30 <= upper <= 350:
        raise InputError(
            f"The cuff values of {site!r}, {tuple(values)}, are not plausible. Give them in mmHg."
        )
    if rule in FORM_FACTORS:
        mean = diastolic + FORM_FACTORS[rule] * (systolic - diastolic)
    return Cuff(site, systolic, mean, diastolic, rule)


def _absent(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))
