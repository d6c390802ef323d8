"""What `estimate` says of a result: what was lost, when each finding holds, and why one is refused."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbp_opt import sites
from cbp_opt.errors import EstimationError, InputError
from cbp_opt.findings import Finding, caution, gathered, note, omission, within
from cbp_opt.pulse.beats import observed_beats
from cbp_opt.pulse.rhythm import rhythm_details, rhythm_notes
from cbp_opt.result import Estimate, Stretch
from cbp_opt.sensors.screening import GAP
from cbp_opt.sensors.screening.plausibility import MMHG_PER_KPA

BESIDE_GAP = "wave arrived during a gap or artefact"
LONGEST_SINGLE_BEAT_S = 2.2

# In mmHg, and wide enough for the deepest shock and for a hypertensive crisis. Below the lowest mean the
# blood has stopped.
_MEAN_MMHG, _HIGHEST_SYSTOLIC_MMHG, _LARGEST_PULSE_MMHG = (20.0, 280.0), 370.0, 250.0
_WIDEST_INTERVAL_MMHG = 300.0


def _tally(excluded: Sequence[Stretch], fs: float) -> str:
    """Such as "flush in radial 3.1 s, gap in femoral 0.5 s", the longest first."""
    samples: Counter[str] = Counter()
    for stretch in excluded:
        where = f" in {stretch.signal}" if stretch.signal else ""
        samples[stretch.reason + where] += stretch.stop - stretch.start
    return ", ".join(
        f"{what} {round(count / fs, 2 if count < fs else 1):g} s" for what, count in samples.most_common()
    )


def nothing_usable(excluded: Sequence[Stretch], fs: float) -> EstimationError:
    screened = any(stretch.signal and stretch.reason != GAP for stretch in excluded)
    mend = (
        " If it is no arterial pressure, or you disagree, give screen=False (--no-screen)."
        if screened
        else ""
    )
    return EstimationError(
        f"The recording has no usable pulse: {_tally(excluded, fs)}. Check the signal, or leave a bad one "
        f"out with signals= (--signals).{mend}"
    )


def beatless(result: Estimate, *, refuse: bool) -> list[Finding]:
    """A caution if an arterial result has no systolic or diastolic pressure; `refuse` a mere fragment."""
    if np.isfinite(result.pulse_pressure):
        return []
    seconds = len(result.pressure) / result.fs
    if refuse and not result.periodic and seconds <= LONGEST_SINGLE_BEAT_S:
        raise InputError(
            f"The recording is too short: its {seconds:.2g} s hold no whole beat. Give several beats, or "
            "check the rate fs (--fs)."
        )
    message = (
        "The result holds no whole beat, so its systolic or diastolic pressure is NaN. Check the rate, any "
        "bounds, and that the recording holds several beats in a row."
    )
    return [caution("no whole beat", message, about="signal")]


def require_possible(result: Estimate) -> None:
    """Refuse the beat averages of `result`, if they are impossible and its signals come from arteries."""
    if not np.isfinite(result.pulse_pressure) or not any(map(sites.site_of, result.signals)):
        return
    low, high = result.systolic_interval or (result.systolic, result.systolic)
    vague = not high - low <= _WIDEST_INTERVAL_MMHG
    if (
        _MEAN_MMHG[0] <= result.mean <= _MEAN_MMHG[1]
        and result.diastolic > 0
        and result.systolic <= _HIGHEST_SYSTOLIC_MMHG
        and result.pulse_pressure <= _LARGEST_PULSE_MMHG
        and not vague
    ):
        return
    interval = f", with a systolic interval up to {high:.0f}" if vague else ""
    in_kpa = 50 <= MMHG_PER_KPA * result.mean <= 150 and result.diastolic > 0 and result.pulse_pressure > 1
    mend = (
        "If the signals are in kPa, read them with unit='kPa' (--unit kPa), or multiply them by "
        f"{MMHG_PER_KPA:.2f}."
        if in_kpa
        else "Check that each signal is an arterial pressure, and check its unit and zero or calibrate it "
        "with cuff= (--cuff). If they are sound and you chose a method, try the default one."
    )
    raise EstimationError(
        f"The result would be {result.systolic:.3g}/{result.diastolic:.3g} mmHg{interval}, which no living "
        f"person could have. {mend}"
    )


def with_rhythm(result: Estimate) -> Estimate:
    beats = observed_beats(result)
    rhythm = rhythm_details(beats.rhythm, result.start_time + beats.feet)
    findings = [note("rhythm", message, about="signal") for message in rhythm_notes(rhythm)]
    if not len(beats):
        findings.append(note("no beat", "No beat was found, so systolic and diastolic are NaN."))
    return replace(
        result, details={**result.details, "rhythm": rhythm}, findings=(*result.findings, *findings)
    )


def losses(result: Estimate) -> list[Finding]:
    """An omission for each stretch that was left out. They share one sentence, which sums them up."""
    if not result.excluded:
        return []
    share = float(np.isnan(result.pressure).mean())
    causes = _tally([stretch for stretch in result.excluded if stretch.reason != BESIDE_GAP], result.fs)
    first = next((f" The first failure: {stretch.cause}" for stretch in result.excluded if stretch.cause), "")
    message = f"{share:.1%} of the recording was left out: {causes}.{first}{_culprit(result)}"
    return [
        omission(
            stretch.reason,
            message,
            signal=stretch.signal or None,
            start=result.start_time + stretch.start / result.fs,
            stop=result.start_time + stretch.stop / result.fs,
            size=(stretch.stop - stretch.start) / result.fs,
        )
        for stretch in result.excluded
        if stretch.reason != BESIDE_GAP
    ]


def with_times(findings: Sequence[Finding], result: Estimate) -> list[Finding]:
    """Findings about the sensors, of which those that hold for a part of `result` give their times."""
    start, stop = result.start_time, result.start_time + len(result.pressure) / result.fs
    whole = [each for each in findings if each.start is None and each.stop is None]
    parts = (each for each in findings if each not in whole)
    return [
        *whole,
        *gathered(replace(f, start=max(f.span[0], start), stop=min(f.span[1], stop)) for f in parts),
    ]


def with_findings(result: Estimate, findings: Iterable[Finding]) -> Estimate:
    """`result` with these findings, and their views in `details`. A sensor fault always has its times."""
    whole = result.start_time, result.start_time + len(result.pressure) / result.fs
    findings = [within([each], *whole)[0] if each.about == "sensor" else each for each in findings]
    faults: list[dict[str, Any]] = []
    times: dict[str, list[list[float]]] = {}
    for each in (each for each in findings if each.severity == "caution"):
        start, stop = max(each.span[0], whole[0]), min(each.span[1], whole[1])
        if (start, stop) != whole and [start, stop] not in times.get(str(each), []):
            times.setdefault(str(each), []).append([start, stop])
        if each.about == "sensor":
            fault = {"kind": each.kind, "signal": each.signal or "", "corrected": each.corrected}
            fault |= {"size": list(each.values.get("sizes", [] if each.size is None else [each.size]))}
            fault |= {"probability": each.values.get("probability", 1.0), "start_s": start, "stop_s": stop}
            faults.append(fault)
    details = {**result.details, "faults": faults, "warning_times": times}
    return replace(result, findings=tuple(findings), details=details)


def _culprit(result: Estimate) -> str:
    """Advice, if one of several signals alone costs much of the recording."""
    lost = Counter[str]()
    for stretch in result.excluded:
        lost[stretch.signal] += stretch.stop - stretch.start
    worst, *others = sorted(result.signals or [""], key=lambda name: -lost[name])
    if not others or lost[worst] - sum(lost[name] for name in others) < len(result.pressure) / 4:
        return ""
    return f" More can be estimated without {worst!r}: choose the inputs with signals= (--signals)."
