"""A whole `Estimate` in one file: a zip of `estimate.json` and one .npy per array. Nothing is pickled."""

import json
import math
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

import numpy as np

from cbp_opt import outputs, storage
from cbp_opt.errors import InputError
from cbp_opt.findings import OTHER, Finding, caution, note, omission
from cbp_opt.io import limits
from cbp_opt.outputs import PathLike
from cbp_opt.result import Estimate, Stretch

_VERSION = 3  # 2 has sentences for findings; 1 also lacks beat_draws and identification, which are optional
_DOCUMENT = "estimate.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    RuntimeError,
)


def write_archive(result: Estimate, path: Path) -> None:
    body = _fields(result, without=["observer", "_beats"])
    body["identification"] = result.identification and _fields(
        result.identification, without=["signals", "sharpen"]
    )
    body["excluded"] = [list(astuple(stretch)) for stretch in result.excluded]
    arrays: dict[str, Any] = {}
    encoded = {name: _encode(value, name, arrays) for name, value in body.items()}
    document = json.dumps(storage.stamp("estimate", _VERSION, encoded), allow_nan=False)
    with outputs.replacing(path) as (scratch,), zipfile.ZipFile(scratch, "w") as archive:
        # A bare ZipInfo has a fixed date, so that the same result gives the same bytes.
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _fields(value: Any, *, without: list[str]) -> dict[str, Any]:
    from cbp_opt.channels.stored import channel_to_dict

    body = {field.name: getattr(value, field.name) for field in fields(value) if field.name not in without}
    body["findings"] = [finding.to_dict() for finding in value.findings]
    body["sensors"] = [vars(sensor) for sensor in value.sensors]
    return body | {"channels": {name: channel_to_dict(channel) for name, channel in value.channels.items()}}


def _restored(body: dict[str, Any]) -> dict[str, Any]:
    from cbp_opt.channels.sensor import Sensor
    from cbp_opt.channels.stored import channel_from_dict

    body["channels"] = {name: channel_from_dict(stored) for name, stored in body["channels"].items()}
    # Version 2 has no sensors, but the gain and offset that a cuff gave each signal.
    scales = body.get("details", {}).get("cuff_calibration", {}).items()
    older = [{"signal": n, "gain": 1 / s["gain"], "offset": -s["offset"] / s["gain"]} for n, s in scales]
    body["sensors"] = tuple(Sensor(**stored) for stored in body.get("sensors", older))
    if "findings" in body:
        return body | {"findings": tuple(Finding(**stored) for stored in body["findings"])}
    notes, warnings = body.pop("notes", ()), body.pop("warnings", ())
    return body | {"findings": _migrated(notes, warnings, body.get("details", {}).get("warning_times", {}))}


def _migrated(notes: Sequence[str], warnings: Sequence[str], times: Mapping[str, Any]) -> tuple[Finding, ...]:
    """The sentences of versions 1 and 2 as findings. Their fixed words are all that marked their severity."""
    findings = [note(OTHER, text) for text in notes]
    for text in warnings:
        make = omission if text.partition("% ")[2].startswith("of the recording was left out") else caution
        corrected = text.startswith("Sensor fault, corrected:")
        spans = times.get(text, [(None, None)])
        findings += [make(OTHER, text, start=start, stop=stop, corrected=corrected) for start, stop in spans]
    return tuple(findings)


def load_estimate(path: PathLike) -> Estimate:
    """Read an estimate that `save` wrote to a .npz file, with its channels, settings and provenance.

    Args:
        path: The file, written by this or an earlier version.

    Returns:
        The result as it was saved, but for its `observer`.

    Raises:
        InputError: The file is missing, damaged, of another kind or of a later version.
    """
    from cbp_opt.steps import Identification

    try:
        with zipfile.ZipFile(path) as archive:
            limits.check_bytes(sum(member.file_size for member in archive.infolist()), f"Unpacked, {path}")
            document = json.loads(archive.read(_DOCUMENT)) if _DOCUMENT in archive.namelist() else None
            document = storage.check_stamp(document, "estimate", _VERSION, path)
            names = [*(field.name for field in fields(Estimate)), "notes", "warnings"]
            body = {name: _decode(document[name], archive) for name in names if name in document}
        if body.get("identification") is not None:
            body["identification"] = Identification(**_restored(body["identification"]))
        body["excluded"] = tuple(Stretch(*stored) for stored in body["excluded"])
        return Estimate(**_restored(body))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not an estimate saved as .npz ({error}). Save the estimate again."
        ) from None


def _encode(value: Any, where: str, arrays: dict[str, Any]) -> Any:
    """`value` as strict JSON. Every object has one key, which says what it stands for."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        name = where if where.isidentifier() and where not in arrays else f"array{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, Mapping):
        return {
            "dict": [
                [_encode(k, where, arrays), _encode(v, f"{where}.{k}", arrays)] for k, v in value.items()
            ]
        }
    if isinstance(value, list | tuple):
        items = [_encode(item, f"{where}[{index}]", arrays) for index, item in enumerate(value)]
        return {"tuple": items} if isinstance(value, tuple) else items
    if isinstance(value, complex):
        return {"complex": str(value)}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(f"The estimate cannot be saved: {where} is a {type(value).__name__}, not a plain value.")


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, stored),) = value.items()
    if kind == "array":
        with archive.open(f"{stored}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)
    return {"dict": dict, "tuple": tuple, "float": float, "complex": complex}[kind](_decode(stored, archive))
