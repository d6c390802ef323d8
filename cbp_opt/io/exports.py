"""`save`: an estimate to a file, in the format that the suffix names."""

import math
import re
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from cbp_opt import outputs
from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.io.archive import write_archive
from cbp_opt.io.contents import require
from cbp_opt.io.readers.edf import GAP_ANNOTATION, RECORD_STAMP, annotation_bytes
from cbp_opt.io.readers.wfdb_record import named_in
from cbp_opt.outputs import PathLike
from cbp_opt.result import Estimate

_CSV_CHUNK_ROWS = 100_000
_EDF_DECIMALS = 7


def save(result: Estimate, path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    """Write an estimate, atomically, in the format that the suffix of `path` names.

    A .npz file holds everything, and `load_estimate` reads it back. A .csv, .mat, .edf or .hea (WFDB) file
    holds the waveform. A file of that name is replaced.

    Args:
        result: What `cbp_opt.estimate` returned.
        path: The file to write. A .hea file gets a .dat file of the same name.
        inputs: Files that must not be replaced, under any name or link.

    Raises:
        InputError: The suffix names no format, or the file cannot be written, is write-protected or is one of
            `inputs`, or the .dat file belongs to another record.
    """
    if not isinstance(result, Estimate):
        raise InputError(f"save takes an Estimate and then a path, not a {type(result).__name__}.")
    check_export(path, inputs)
    _WRITERS[Path(path).suffix.lower()](result, Path(path))


def check_export(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Raise now what `save` would raise about `path` after the work is done."""
    target, sources = Path(path), list(inputs)
    suffix = target.suffix.lower()
    outputs.check_outputs(target, inputs=sources)
    if suffix not in _WRITERS:
        raise InputError(
            f"Cannot write {target}: its suffix names no format. Use one of {', '.join(_WRITERS)}."
        )
    if suffix == ".edf":
        require("edfio", "edf")
    if suffix == ".hea":
        require("wfdb", "wfdb")
        outputs.check_outputs(
            target.with_suffix(".dat"),
            inputs=sources,
            is_own=lambda data: target.is_file() and data.name in named_in(target),
        )
        if not re.fullmatch(r"[-\w]+", target.stem, re.ASCII):
            raise InputError(f"Cannot write {target}: a WFDB name holds only letters, digits, - and _.")


def _waves(result: Estimate) -> dict[str, Array]:
    band = {} if result.band is None else {"low": result.band[0], "high": result.band[1]}
    return {"central": result.pressure, **band}


def _write_csv(result: Estimate, path: Path) -> None:
    waves = _waves(result)
    columns = [result.time, *waves.values(), result.extrapolated]
    # Enough decimals to give each time exactly, where nine or fewer can.
    steps = np.array([result.start_time, 1 / result.fs])
    decimals = next((d for d in range(9) if np.abs(np.round(steps, d) - steps).max() < 1e-14), 9)
    row = f"%.{decimals}f" + ",%.6f" * len(waves) + ",%d\n"
    with outputs.replacing(path) as (scratch,), scratch.open("w", encoding="ascii", newline="") as file:
        file.write(",".join(["time_s", *(f"{name}_mmHg" for name in waves), "extrapolated\n"]))
        for start in range(0, len(result.pressure), _CSV_CHUNK_ROWS):
            chunk = np.column_stack([column[start : start + _CSV_CHUNK_ROWS] for column in columns])
            file.write((row * len(chunk) % tuple(chunk.ravel().tolist())).replace("nan", ""))


def _write_mat(result: Estimate, path: Path) -> None:
    from scipy.io import savemat

    variables = {
        "time_s": result.time,
        **{f"{name}_mmHg": wave for name, wave in _waves(result).items()},
        "extrapolated": result.extrapolated,
        **{name: getattr(result, name) for name in ("fs", "method", "systolic", "diastolic", "heart_rate")},
    }
    with outputs.replacing(path) as (scratch,), scratch.open("wb") as file:
        savemat(file, variables, oned_as="column")


def _write_wfdb(result: Estimate, path: Path) -> None:
    waves = _waves(result)
    samples = np.column_stack(list(waves.values()))
    # Steps of 0.01 mmHg span 327 mmHg either side of zero; larger values get coarser steps.
    gain = 100.0 / 2 ** max(0, math.ceil(math.log2(max(np.nanmax(np.abs(samples)), 1.0) / 327)))
    with (
        outputs.replacing(path.with_suffix(".dat"), path) as (data, header),
        tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder,
    ):
        require("wfdb", "wfdb").wrsamp(
            path.stem,
            result.fs,
            ["mmHg"] * len(waves),
            list(waves),
            p_signal=samples,
            fmt=["16"] * len(waves),
            adc_gain=[gain] * len(waves),
            baseline=[0] * len(waves),
            comments=[f"Estimated by cbp-opt, method {result.method}; starts at {result.start_time:.12g} s"],
            write_dir=folder,
        )
        Path(folder, f"{path.stem}.hea").replace(header)
        Path(folder, f"{path.stem}.dat").replace(data)


def _write_edf(result: Estimate, path: Path) -> None:
    """EDF has no missing value and only whole data records: gaps and padding are 0 mmHg, and annotated."""
    edfio = require("edfio", "edf")
    per_record, seconds = _edf_record(result.fs, len(result.pressure))
    rate = per_record / seconds
    padding = (0, -len(result.pressure) % per_record)
    waves = {name: np.pad(wave, padding, constant_values=np.nan) for name, wave in _waves(result).items()}
    signals = []
    for name, wave in waves.items():
        span = min(math.floor(np.nanmin(wave)), 0), max(math.ceil(np.nanmax(wave)), 1)
        signals.append(
            edfio.EdfSignal(
                np.nan_to_num(wave), rate, label=name, physical_dimension="mmHg", physical_range=span
            )
        )
    edges = (
        np.flatnonzero(np.diff(np.isnan(waves["central"]), prepend=False, append=False)).reshape(-1, 2) / rate
    )
    gaps = [
        edfio.EdfAnnotation(round(start, _EDF_DECIMALS), round(stop - start, _EDF_DECIMALS), GAP_ANNOTATION)
        for start, stop in edges.tolist()
    ]
    with outputs.replacing(path) as (scratch,):
        edfio.Edf(signals, data_record_duration=seconds, annotations=gaps or None).write(scratch)
        if gaps:
            _round_record_stamps(scratch)


def _round_record_stamps(path: Path) -> None:
    """edfio writes times such as +1.7999999999999998, and EDFlib wants exact multiples of the duration."""

    def rounded(stamp: re.Match[bytes]) -> bytes:
        return f"{float(stamp[0]):+.{_EDF_DECIMALS}f}".rstrip("0").rstrip(".").encode()

    rows = annotation_bytes(path, "r+")
    for row in rows:
        row[:] = list(RECORD_STAMP.sub(rounded, row.tobytes(), count=1).ljust(len(row), b"\0"))
    rows.flush()


def _edf_record(fs: float, count: int) -> tuple[int, float]:
    """The samples and seconds of a data record. The header has eight characters for the seconds."""

    def seconds(samples: int) -> float:
        return float(f"{samples / fs:.8f}"[:8])

    def cost(samples: int) -> tuple[float, int, int]:
        drift = abs(seconds(samples) * fs / samples - 1) * count  # in samples, by the end
        return max(drift, 0.01), -count % samples, abs(samples - round(fs))

    best = min(range(max(1, math.ceil(fs / 1000)), min(math.ceil(10 * fs), 30_000) + 1), key=cost)
    return best, seconds(best)


_WRITERS: dict[str, Callable[[Estimate, Path], None]] = {
    ".csv": _write_csv,
    ".npz": write_archive,
    ".mat": _write_mat,
    ".edf": _write_edf,
    ".hea": _write_wfdb,
}
