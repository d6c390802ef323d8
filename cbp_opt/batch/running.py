"""`run_batch`: plan the tasks, hand them to workers, and write the summary."""

import os
import sys
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cbp_opt import checks
from cbp_opt.batch.pages import PAGES, Reviews, remove_other_pages
from cbp_opt.batch.receipts import RECEIPTS, Receipt, adopt_summary, locked, set_aside
from cbp_opt.batch.task import COLUMNS, Outcome, Task, check_settings, with_own_steps
from cbp_opt.errors import InputError
from cbp_opt.findings import QUALITIES
from cbp_opt.io import write_table
from cbp_opt.io.selection import parse_signals
from cbp_opt.outputs import PathLike, check_outputs, check_suffix, remove_scratch
from cbp_opt.recording import arterial_rate
from cbp_opt.study import listing
from cbp_opt.study.manifest import from_manifest
from cbp_opt.study.reading import check_gate, paths_of

if TYPE_CHECKING:
    import pandas as pd

# The settings of a manifest whose few values are checked before any work.
_CHECKED_ONCE = ("method", "identifier", "gate")


@dataclass(frozen=True, repr=False)
class Batch:
    """What `run_batch` did.

    Attributes:
        rows: The summary table: a mapping per recording, in the order of the input.
        summary: The file that holds it.
        reused: The names of the recordings whose results were kept from an earlier run.
        page_errors: Why a recording has no page, by name, if pages were asked for.
        removed: The reviews of earlier runs that were removed, as their figures no longer held.
    """

    rows: tuple[Mapping[str, Any], ...]
    summary: Path
    reused: tuple[str, ...]
    page_errors: Mapping[str, str] = field(default_factory=dict)
    removed: tuple[Path, ...] = ()

    @property
    def totals(self) -> dict[str, int]:
        """The number of recordings of each `quality`, the worst first, as the review gives them."""
        counts = Counter(row["quality"] for row in self.rows)
        return {name: counts[name] for name in ("failed", *QUALITIES)}

    @property
    def failed(self) -> dict[str, str]:
        """The error of each recording that has no result, by name."""
        return {row["name"]: row["error"] for row in self.rows if row["status"] == "failed"}

    def to_frame(self) -> "pd.DataFrame":
        """The summary table."""
        import pandas as pd

        return pd.DataFrame(self.rows)

    def __repr__(self) -> str:
        return f"<Batch of {len(self.rows)} recordings, {len(self.failed)} failed: {self.summary}>"


def run_batch(
    source: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] | None = None,
    report: PathLike | None = None,
    **settings: Any,
) -> Batch:
    """Estimate many recordings. Each gets NAME.csv and NAME.npz in `output`, and a row in summary.csv there.

    A recording that fails costs only its own result. One whose input, settings and results are unchanged
    since an earlier run is not done again.

    Args:
        source: A folder of recordings, a CSV manifest, or a list of files.
        output: A folder of its own for the results; it is created.
        jobs: The number of processes; by default, one per core.
        scheduler: The address of a dask.distributed scheduler, to use its workers instead.
        progress: Called with the number of recordings done and their total.
        report: An HTML file to write, on which the study can be reviewed. Each recording then gets a page,
            pages/NAME.html in `output`.
        settings: For every recording, arguments of `read` (signals, fs, periodic, part, time, unit) and of
            `estimate` (method, identifier, cuff, constraints and the rest; your own functions and steps too).
            `flow` names a measured aortic flow in each file, for wave separation.
            Also `gate`, the name of the ECG in sequential files, and `carotid_femoral_m`, the path length in
            metres for the wave velocity. A manifest's values take their place.

    Returns:
        The summary's rows, with the failures among them.

    Raises:
        InputError: The source, the folder or a setting is wrong. No result has been touched by then.
    """
    if jobs is not None and scheduler is not None:
        raise InputError(
            "Give jobs (--jobs) or scheduler (--scheduler), not both: a cluster has its own workers."
        )
    jobs = None if jobs is None else checks.whole_number("jobs", jobs)
    settings = _normalised(settings)
    entries, manifests = _entries(source)
    folder = Path(output).absolute()
    review = None if report is None else Path(report).absolute()
    tasks = [
        Task(e.absolute(), e.name, folder, _portable(_with_own(settings, e.settings)), e.labels, review)
        for e in entries
    ]
    for task in tasks:
        check_gate(task.files, task.settings)
    summary = Path(output) / f"{listing.SUMMARY}.csv"
    other_inputs = [*manifests, *([settings["model"]] if _is_file(settings.get("model")) else [])]
    if report is not None:
        _check_report(Path(report), folder, [*other_inputs, *(path for e in entries for path in e.paths)])
    _prepare(folder, summary, tasks, other_inputs)
    receipt = Receipt(folder, listing.SUMMARY, (summary.suffix,))
    with locked(folder):
        adopt_summary(receipt)
        receipt.check_replaceable()
        own = {tuple((k, e.settings[k]) for k in _CHECKED_ONCE if k in e.settings) for e in entries}
        variants = [_portable(settings | dict(one)) for one in sorted(own, key=str)]
        check = partial(_check_each, variants, folder)
        outcomes, removed = _collect(_started(tasks, check, jobs, scheduler), len(tasks), receipt, progress)
        remove_scratch(folder)
        remove_scratch(folder / RECEIPTS)
        columns = _columns([outcomes[entry.name].row for entry in entries])
        rows = tuple(_row(entry, columns | dict(outcomes[entry.name].row)) for entry in entries)
        with receipt.replacing({}) as (draft,):
            write_table(rows, draft)
        remove_other_pages(folder, outcomes)
        removed += Reviews(folder).remove_outdated(summary)
        if review is not None:
            named = (
                Path(source).absolute().name if isinstance(source, str | os.PathLike) else "A list of files"
            )
            _write_review(review, tasks, outcomes, named)
            Reviews(folder).add(review, summary)
    return Batch(
        rows,
        summary,
        tuple(task.name for task in tasks if outcomes[task.name].reused),
        {task.name: error for task in tasks if (error := outcomes[task.name].page_error)},
        tuple(path for path in removed if not path.exists()),
    )


def _write_review(path: Path, tasks: Sequence[Task], outcomes: Mapping[str, Outcome], source: str) -> None:
    from cbp_opt.report.review_page import saved_card, write_review_page

    folder = tasks[0].folder
    cards = [
        outcomes[task.name].card or saved_card(task.name, outcomes[task.name].row, folder) for task in tasks
    ]
    write_review_page(path, cards, [task.labels for task in tasks], folder, source)


def _check_each(variants: Iterable[Mapping[str, Any]], folder: Path) -> None:
    for settings in variants:
        check_settings(settings, folder)


def _started(
    tasks: Sequence[Task], check: Callable[[], None], jobs: int | None, scheduler: str | None
) -> Generator[tuple[Task, Outcome], None, None]:
    if scheduler is None:
        import joblib

        from cbp_opt.batch.processes import run_in_processes

        return run_in_processes(tasks, check, jobs or joblib.cpu_count())
    from cbp_opt.batch.cluster import run_on_cluster

    return run_on_cluster(tasks, check, scheduler)


def _collect(
    finished: Generator[tuple[Task, Outcome], None, None],
    total: int,
    summary: Receipt,
    progress: Callable[[int, int], object] | None,
) -> tuple[dict[str, Outcome], list[Path]]:
    """The outcome of each task by its name, and the reviews that had to go."""
    report = progress or (lambda done, total: None)
    outcomes: dict[str, Outcome] = {}
    removed: list[Path] | None = None
    report(0, total)
    with closing(finished):
        for task, outcome in finished:
            if removed is None and not outcome.reused and outcome.row["status"] != "failed":
                set_aside(summary)  # in case the run stops before it writes the new one
                removed = Reviews(summary.folder).remove_outdated(None)
            outcomes[task.name] = outcome
            report(len(outcomes), total)
    return outcomes, removed or []


def _is_file(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) and os.path.isfile(value)


def _normalised(settings: Mapping[str, Any]) -> dict[str, Any]:
    """One spelling per setting, so that a run from Python resumes one from the command line."""
    unset = {"signals": None, "fs": None, "periodic": False, "part": None, "time": None, "unit": None}
    unset |= dict.fromkeys(("gate", "carotid_femoral_m", "flow", "identifier"))
    kept = {name: value for name, value in settings.items() if name not in unset or value is not unset[name]}
    if "signals" in kept:
        pairs = parse_signals(kept["signals"]) or []
        kept["signals"] = [name if site is None else f"{name}={site}" for name, site in pairs]
    if "fs" in kept:
        kept["fs"] = arterial_rate(kept["fs"])
    if _is_file(kept.get("model")):
        kept["model"] = os.path.abspath(kept["model"])  # a worker may be in another folder
    return kept


def _with_own(settings: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """A manifest's settings replace those of the run, but the kinds of sensor do so site by site."""
    both = isinstance(settings.get("sensors"), Mapping) and "sensors" in own
    return {**settings, **own} | ({"sensors": {**settings["sensors"], **own["sensors"]}} if both else {})


def _portable(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A worker does not know the names that this process may have registered."""
    return with_own_steps(settings) if "cbp_opt.methods.registry" in sys.modules else dict(settings)


def _check_report(path: Path, folder: Path, inputs: Sequence[PathLike]) -> None:
    check_suffix(path, "an HTML page", (".html", ".htm"))
    if os.path.realpath(path.parent) == os.path.realpath(folder / PAGES):
        raise InputError(f"{path.parent} is for the recordings' pages. Give --report a place outside it.")
    if folder.exists() or os.path.realpath(path.parent) != os.path.realpath(folder):
        check_outputs(path, inputs=inputs)


def _entries(source: Any) -> tuple[list[listing.Entry], list[Path]]:
    """The recordings, and the manifest if there is one."""
    if not isinstance(source, str | os.PathLike):
        return listing.from_paths(source), []
    if os.path.isdir(source):
        return listing.from_folder(Path(source)), []
    if not os.path.isfile(source):
        raise InputError(f"There is no folder or manifest {os.fspath(source)}.")
    return from_manifest(Path(source)), [Path(source)]


def _prepare(folder: Path, summary: Path, tasks: Sequence[Task], other_inputs: Sequence[PathLike]) -> None:
    """Create the output folder, once it is certain that nothing written there replaces an input."""
    real = Path(os.path.realpath(folder))
    paths = [path for task in tasks for path in paths_of(task.files)]
    homes = {os.path.realpath(path.parent) for path in paths}
    homes |= {os.path.dirname(os.path.realpath(path)) for path in paths}
    if str(real) in homes:
        raise InputError(
            f"{folder} holds recordings, which results could replace. Give --output a folder of its own."
        )
    # In a folder that no batch has used, a clash means the wrong folder. Later it costs one recording.
    targets = [summary, *(path for task in tasks for path in task.receipt.results)]
    if not (folder / RECEIPTS).is_dir() and (taken := next(filter(os.path.lexists, targets), None)):
        raise InputError(
            f"{taken} exists and no batch wrote it. Move it, or give --output a folder of its own."
        )
    try:
        (folder / RECEIPTS).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot create the folder {folder}: {error.strerror}. Choose another place."
        ) from None
    for path in targets if other_inputs else [summary]:
        check_outputs(path, inputs=other_inputs)


def _columns(rows: Sequence[Mapping[str, Any]]) -> dict[str, None]:
    """Every column of any row, in the order of the fullest: subjects may differ in their signals."""
    return dict.fromkeys([*COLUMNS, *(name for row in sorted(rows, key=len, reverse=True) for name in row)])


def _row(entry: listing.Entry, cells: Mapping[str, Any]) -> dict[str, Any]:
    ours = ("name", "file", *cells)
    labels = {f"manifest_{label}" if label in ours else label: text for label, text in entry.labels.items()}
    return {"name": entry.name, "file": "; ".join(map(str, entry.paths)), **labels, **cells}
