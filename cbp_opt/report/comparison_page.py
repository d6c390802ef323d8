"""The report of a comparison."""

import platform
from collections import Counter
from importlib import metadata
from typing import TYPE_CHECKING

import numpy as np

from cbp_opt import __version__
from cbp_opt.findings import sentences
from cbp_opt.methods.registry import find_method
from cbp_opt.outputs import PathLike
from cbp_opt.report import style
from cbp_opt.report.comparison_agreement import (
    agreement_parts,
    pair_kind,
    protocol_requirements,
    protocol_statistics,
)
from cbp_opt.report.comparison_errors import (
    amplification_parts,
    marked,
    noise_parts,
    pair_parts,
    waveform_parts,
)
from cbp_opt.report.pages import Table, cautions_of, write_page
from cbp_opt.report.wording import ABSENT, cuff_text, number, plain
from cbp_opt.steps import name_of
from cbp_opt.validation.cautions import counted
from cbp_opt.validation.comparison import Comparison
from cbp_opt.validation.conclusions import conclusions, measure, reference_names
from cbp_opt.validation.entrants import FOLDS, LOW_PASS_HZ, Entrant
from cbp_opt.validation.protocol import SOURCE

if TYPE_CHECKING:
    import pandas as pd

_LIBRARIES = ("numpy", "scipy", "pandas", "cvxpy", "scikit-learn", "matplotlib")


def write_comparison_report(
    path: PathLike, comparison: Comparison, *, source: str = "", method: str | None = None
) -> None:
    """Write a comparison as one self-contained HTML page.

    Args:
        path: The file to write.
        comparison: What `compare` returned.
        source: A name for the data, shown in the heading.
        method: The one that the findings and the examples are about; by default `comparison.featured()`.

    Raises:
        InputError: `method` has no score, or the file cannot be written.
    """
    ranking = style.expect(comparison, Comparison).ranking()
    best = comparison.featured(method)
    reported = comparison.reported(method)
    reports = [comparison.protocol(label) for label in reported]
    sections = {}
    if comparison.pair is not None:
        sections["{} against {}".format(*comparison.pair)] = list(pair_parts(comparison, *comparison.pair))
    if best is not None:
        sections["Errors" if comparison.index else "Waveform"] = list(
            waveform_parts(comparison, ranking, best)
        )
        for label in reported:
            sections[f"Agreement of {label} with the reference"] = list(agreement_parts(comparison, label))
        sections["Robustness"] = [*amplification_parts(comparison), *noise_parts(comparison)]
    found = comparison.cautions()
    write_page(
        path,
        "comparison.html",
        subject="; ".join(filter(None, [source, _data(comparison)])),
        links=(),
        cautions=cautions_of(found),
        omissions=sentences(found, "omission"),
        conclusions=conclusions(comparison, best),
        ranking=_ranking_table(comparison, ranking),
        sections={heading: parts for heading, parts in sections.items() if parts},
        verdicts=[str(report) for report in reports],
        protocol=[*map(protocol_requirements, reports[:1]), *protocol_statistics(comparison, reports)],
        protocol_source=SOURCE,
        undrawn=[
            one.label
            for one in comparison.entrants
            if one.asked and comparison.scores(one.label) and one.label not in reported
        ],
        messages=_messages(comparison),
        settings=_settings(comparison),
        methods=[(entrant.label, _describe(entrant, comparison)) for entrant in comparison.entrants],
    )


def _data(comparison: Comparison) -> str:
    cases = comparison.cases
    kind = "simulated recording" if all(case.simulated for case in cases) else "recording"
    subjects = len({case.subject for case in cases})
    signals = dict.fromkeys(name for case in cases for name in case.recording.names)
    of = "" if subjects == len(cases) else f" of {counted(subjects, 'subject')}"
    inputs = f"inputs {', '.join(signals)}; reference {reference_names(comparison)}"
    return f"{counted(len(cases), kind)}{of}; {inputs}"


def _spread(mean: float, sd: float, digits: int = 1, *, signed: bool = True) -> str:
    return number(mean, digits, signed=signed) + (f" ± {number(sd, digits)}" if np.isfinite(sd) else "")


def _ranking_table(comparison: Comparison, ranking: "pd.DataFrame") -> Table:
    name, unit, digits = measure(comparison)
    judged, shown = (
        "Waveform RMSE",
        {"Systolic": "systolic", "Diastolic": "diastolic", "Pulse": "pulse_pressure"},
    )
    norm = {"Norm": "error_norm"}
    if comparison.index is not None:
        judged, shown, norm = "Absolute error", {"Signed error": comparison.index}, {}
    rows = [
        [
            row["rank"],
            marked(method, row),
            f"{row['scored']}/{len(comparison.cases)}",
            _spread(row["error"], row["error_sd"], digits, signed=False),
            *(_spread(row[f"{i}_bias"], row[f"{i}_sd"], digits - 1) for i in shown.values()),
            *(number(row[column]) for column in norm.values()),
            number(1000 * row["seconds"], 0),
        ]
        if row["scored"]
        else [ABSENT, marked(method, row), f"Failed. {row['reason']}"]
        for method, row in ranking.iterrows()
    ]
    trained = ", \N{DOUBLE DAGGER} a method trained on the other subjects" if ranking["trained"].any() else ""
    caption = [
        f"Ranked by {name}. Errors{f' in {unit}' if unit else ''}, estimate minus reference, as mean ± SD "
        f"over {pair_kind(comparison)}. \N{DAGGER} marks a baseline{trained}.",
        "The norm is that of the RMS systolic and pulse-pressure errors." if norm else "",
        "The run time is the median per recording.",
        "A failure counts against a rank but not in the errors." if ranking["failed"].any() else "",
        "The means cover different subjects where Scored differs." if comparison.unequal_cover else "",
    ]
    header = ["Rank", "Method", "Scored", judged, *shown, *norm, "Time (ms)"]
    return Table(" ".join(filter(None, caption)), header, rows, text=[1])


def _messages(comparison: Comparison) -> Table:
    """Every sentence about every recording, with the methods that gave it."""
    said: dict[tuple[str, str], list[str]] = {
        (one.values["recording"], str(one)): [] for one in comparison.doubts
    }
    for trial in (trial for trial in comparison.trials if np.isinf(trial.snr_db)):
        for text in (*trial.warnings, *([f"Failed. {trial.reason}"] if trial.reason else [])):
            said.setdefault((trial.recording, text), []).append(trial.method)
    rows = [[name, ", ".join(methods) or "The data", text] for (name, text), methods in said.items()]
    caption = "Every caution, omission and failure, without added noise."
    return Table(caption, ["Recording", "From", "Message"], rows, text=[0, 1, 2])


def _settings(comparison: Comparison) -> list[tuple[str, object]]:
    recordings, settings = [case.recording for case in comparison.cases], comparison.settings

    def extent(values: list[float]) -> str:
        return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (min(values), max(values))))

    aligned = f"One time shift per recording, of at most {settings['max_shift']:g} s, was removed"
    durations, rates = extent([one.duration for one in recordings]), extent([one.fs for one in recordings])
    count = sum(recording.periodic for recording in recordings)
    periodic = {0: "not periodic", len(recordings): "periodic"}.get(count, f"{count} periodic")
    facts = {
        "Recordings": f"{durations} s at {rates} Hz; {periodic}",
        "Scoring": f"{aligned if settings['max_shift'] else 'No time shift was removed'}. Level and "
        "scale were not corrected. No method saw the reference that it is scored against.",
        **_cuffs(comparison),
        "Artefact screening": "on" if settings["screen"] else "off",
        "Seed": settings["seed"],
        "Versions": ", ".join(
            [
                f"cbp-opt {__version__}",
                f"Python {platform.python_version()}",
                *(f"{name} {metadata.version(name)}" for name in _LIBRARIES),
            ]
        ),
    }
    return list(facts.items())


def _name(step: object) -> str:
    return step if isinstance(step, str) else name_of(step)


def _cuffs(comparison: Comparison) -> dict[str, str]:
    cuffs = [case.knowledge["cuff"] for case in comparison.cases if case.knowledge.get("cuff")]
    if len(comparison.cases) == len(cuffs) == 1:
        return {"Cuff": cuff_text(cuffs[0])}
    return {"Cuff": f"{len(cuffs)} of {len(comparison.cases)} recordings have their own"} if cuffs else {}


def _describe(entrant: Entrant, comparison: Comparison) -> str:
    if entrant.ready:
        return "Ready estimates, scored as given. Whether they were made without the reference is not known."
    if entrant.then is not None:
        return f"The signal through a zero-phase low-pass filter at {LOW_PASS_HZ:g} Hz."
    if entrant.baseline and entrant.method == "scaled":
        return f"The signal as recorded{', calibrated to the cuff' if _cuffs(comparison) else ''}."
    parts = [find_method(entrant.method).summary or "Your own method."]
    trials = [trial for trial in comparison.trials if trial.method == entrant.label and trial.score]
    if trials:
        parts.append(f"Inputs: {', '.join(Counter(trial.signals for trial in trials).most_common(1)[0][0])}.")
        chosen = {name: trials[0].settings.get(name) for name in entrant.options}
        chosen |= {"identifier": _name(entrant.options["identifier"])} if "identifier" in chosen else {}
        chosen |= {"signals": trials[0].signals} if "signals" in chosen else {}
        parts.append(f"Options: {plain(chosen)}." if chosen else "")
    if entrant.trained:
        folds = min(FOLDS, len({case.subject for case in comparison.cases}))
        parts.append(f"Scored only on subjects that it was not trained on ({counted(folds, 'fold')}).")
    elif "model" in entrant.options:
        parts.append("The model was supplied: its errors are too low if it was trained on these subjects.")
    return " ".join(filter(None, parts))
