"""How often a planted sensor fault is named, corrected and covered, on simulated subjects.

python benchmarks/faults.py [SUBJECTS]    writes the tables of docs/sensor-faults.md
"""

import sys
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from harness import DOCS, write_table
from scipy import signal as dsp

import cbp_opt
from cbp_opt.checks import Array
from cbp_opt.pulse import find_beats
from cbp_opt.simulation import Subject, simulate_cohort
from cbp_opt.validation.scoring import score

FS = 125.0
KEPT = slice(125, -125)  # a shifted signal wraps around in the rest
Change = Callable[[Array, Array], dict[str, Array]]


def line(samples: Array, hertz: float, damping: float) -> Array:
    omega = 2 * np.pi * hertz
    system = ([omega**2], [1, 2 * damping * omega, omega**2])
    return samples[0] + dsp.lsim(system, samples - samples[0], np.arange(len(samples)) / FS)[1]


def pair(radial: Array, femoral: Array) -> dict[str, Array]:
    return {"radial": radial, "femoral": femoral}


FAULTS: dict[str, Change] = {
    "None": pair,
    "Femoral 48 ms late": lambda r, f: pair(r, np.roll(f, 6)),
    "Femoral 200 ms late": lambda r, f: pair(r, np.roll(f, 25)),
    "Femoral zero 6 mmHg high": lambda r, f: pair(r, f + 6),
    "Femoral zero 12 mmHg high": lambda r, f: pair(r, f + 12),
    "Femoral zero 30 mmHg high after 20 s": lambda r, f: pair(r, f + 30 * (np.arange(len(f)) > 20 * FS)),
    "Femoral pulse times 0.7": lambda r, f: pair(r, f.mean() + 0.7 * (f - f.mean())),
    "Radial line rings at 7 Hz": lambda r, f: pair(line(r, 7, 0.12), f),
    "Radial line damped": lambda r, f: pair(line(r, 4, 1.2), f),
    "Sites swapped": lambda r, f: pair(f, r),
    "Radial alone, no fault": lambda r, _: {"radial": r},
    "Radial alone, line rings": lambda r, _: {"radial": line(r, 7, 0.12)},
    "Radial alone, line damped": lambda r, _: {"radial": line(r, 4, 1.2)},
}


def outcome(subject: Subject, change: Change) -> tuple[bool, bool, float, float]:
    """Whether it warns and corrects, its RMSE, and whether its interval holds. A refusal is a warning."""
    signals = {site: x[KEPT] for site, x in change(*subject.recording.to_array()).items()}
    with warnings.catch_warnings(action="ignore", category=cbp_opt.CbpWarning):
        try:
            result = cbp_opt.estimate(cbp_opt.Recording(signals, FS))
        except cbp_opt.CbpError:
            return True, False, np.nan, np.nan
    reference = np.where(np.isfinite(result.pressure), subject.reference[KEPT], np.nan)
    beats, (low, high) = find_beats(reference, FS), result.systolic_interval or (np.nan, np.nan)
    corrected = any(fault["corrected"] for fault in result.details["faults"])
    rmse = score(result.pressure, reference, FS).rmse
    return bool(result.warnings), corrected, rmse, low < beats.average(beats.systolic) < high


def table(count: int) -> Iterator[list[str]]:
    subjects = list(simulate_cohort(count, seed=3, duration=32))
    yield ["Fault", "Warned", "Corrected", "RMSE, mmHg", "Systolic covered"]
    for name, change in FAULTS.items():
        warned, corrected, rmse, covered = np.nanmean([outcome(each, change) for each in subjects], axis=0)
        yield [name, f"{warned:.0%}", f"{corrected:.0%}", f"{rmse:.1f}", f"{covered:.0%}"]


ONSET_S = 20.3
# By its kind, what each makes of the radial, femoral and carotid signals.
SUDDEN: dict[str, Callable[[Array, Array, Array], tuple[Array, Array]]] = {
    "zero": lambda r, f, _: (r, f + 15),
    "clock": lambda r, f, _: (r, np.roll(f, 25)),
    "pulse gain": lambda r, f, _: (r, f.mean() + 0.6 * (f - f.mean())),
    "ringing": lambda r, f, _: (line(r, 7, 0.12), f),
    "damping": lambda r, f, _: (line(r, 4, 1.2), f),
    "swap": lambda r, f, _: (f, r),
    "filter": lambda r, f, _: (dsp.filtfilt(*dsp.butter(2, 3, fs=FS), r), f),
    "site": lambda _, f, c: (c, f),
}


def both_ways(subject: Subject, kind: str) -> tuple[bool, bool, float, float, float]:
    """Whether `estimate` and `live` name it; and from 15 s on, how they differ, and the error."""
    sound = subject.recording.to_array()
    signals = pair(*np.where(subject.recording.time > ONSET_S, SUDDEN[kind](*sound), sound[:2]))
    with warnings.catch_warnings(action="ignore", category=cbp_opt.CbpWarning):
        offline, monitor = cbp_opt.estimate(cbp_opt.Recording(signals, FS)), cbp_opt.live(list(signals), FS)
    wave, later = np.append(monitor.push(signals), monitor.finish()), slice(round((ONSET_S + 15) * FS), -125)
    first, second = (
        any(each.kind == kind and each.span[0] < ONSET_S + 15 for each in result.findings)
        for result in (offline, monitor)
    )
    apart, error = (
        (wave - offline.pressure)[later],
        score(offline.pressure[later], subject.reference[later], FS),
    )
    return first, second, float(np.sqrt(np.mean(apart**2))), float(np.abs(apart).max()), error.rmse


def sudden_table(count: int) -> Iterator[list[str]]:
    subjects = list(simulate_cohort(count, seed=3, duration=42, sites=("radial", "femoral", "carotid")))
    yield [
        "Fault",
        "Named offline",
        "Named live",
        "RMSE, mmHg",
        "Largest RMS difference",
        "Every sample within 2",
    ]
    for kind in SUDDEN:
        offline, live, rms, worst, rmse = np.transpose([both_ways(each, kind) for each in subjects])
        named = (f"{each.mean():.0%}" for each in (offline, live))
        yield [f"`{kind}`", *named, f"{rmse.mean():.1f}", f"{rms.max():.1f}", f"{np.mean(worst < 2):.0%}"]


if __name__ == "__main__":
    for label, rows in (("faults", table), ("sudden", sudden_table)):
        write_table(label, rows(int(sys.argv[1]) if sys.argv[1:] else 30), DOCS / "sensor-faults.md")
