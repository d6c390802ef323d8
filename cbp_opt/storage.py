"""Versioned documents: the one way anything is stored."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cbp_opt import outputs
from cbp_opt.errors import InputError
from cbp_opt.outputs import PathLike


def stamp(kind: str, version: int, body: Mapping[str, Any]) -> dict[str, Any]:
    """`body` under the header that `check_stamp` looks for."""
    return {"format": f"cbp-opt {kind}", "version": version, **body}


def check_stamp(document: Any, kind: str, version: int, source: PathLike) -> dict[str, Any]:
    """`document`, if it is of this kind and no newer than `version`."""
    found = document.get("format") if isinstance(document, dict) else None
    if found != f"cbp-opt {kind}":
        holds = f" It holds a {found}." if isinstance(found, str) else ""
        raise InputError(f"{source} is not a cbp-opt {kind} file.{holds}")
    stored = document.get("version")
    if not isinstance(stored, int) or not 1 <= stored <= version:
        raise InputError(
            f"{source} has {kind} format version {stored!r}, and this cbp-opt reads up to {version}. "
            "Upgrade cbp-opt."
        )
    return document


def save_json(path: PathLike, kind: str, version: int, body: Mapping[str, Any]) -> None:
    """Write `body`, which may hold NumPy arrays and scalars, as a versioned document."""
    text = json.dumps(stamp(kind, version, body), indent=1, default=lambda value: value.tolist())
    with outputs.replacing(path) as (scratch,):
        scratch.write_text(text + "\n", encoding="utf-8")


@contextmanager
def load_json(
    path: PathLike, kind: str, version: int, *, formerly: str | None = None
) -> Iterator[dict[str, Any]]:
    """Yield a versioned document. A missing or ill-typed field met in the block is reported as damage.

    `formerly` is another kind under which earlier releases wrote it.
    """
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a cbp-opt {kind} file: it is not valid JSON ({error}).") from None
    former = formerly and isinstance(document, dict) and document.get("format") == f"cbp-opt {formerly}"
    check_stamp(document, formerly if formerly and former else kind, version, path)
    try:
        yield document
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        cause = f"the field {error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is damaged: {cause}. Save the {kind} again.") from None
