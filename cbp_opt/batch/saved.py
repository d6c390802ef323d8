"""Finding the recording of a saved result."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from cbp_opt.batch.receipts import Receipt
from cbp_opt.errors import CbpError, InputError
from cbp_opt.recording import Recording
from cbp_opt.result import Estimate
from cbp_opt.study.loading import Loaded, load_with_flow
from cbp_opt.study.reading import Files


def find_recording(
    saved_as: Path, result: Estimate, given: Sequence[Path], overrides: Mapping[str, Any]
) -> tuple[Files, dict[str, Any], Loaded]:
    """The files of a saved result, how to read them, and what they hold. `given` files replace its own.

    Raises:
        InputError: They cannot be found or read, or hold other samples than those that were estimated.
    """
    source = result.details.get("source", {})
    settings = {**source.get("settings", {"periodic": result.periodic}), **overrides}
    places = [list(given)] if given else list(_places(saved_as, source.get("files", ())))
    if not places:
        raise InputError("This result does not say which recording it came from.")
    guesses = [
        [folder / path.name for path in places[0]] for folder in (saved_as.parent, Path()) if not given
    ]
    sites, errors = source.get("sites") or (), []
    for paths in (paths for paths in (*places, *guesses) if given or all(map(_exists, paths))):
        files: Files = dict(zip(sites, paths, strict=True)) if len(sites) == len(paths) else paths
        try:
            loaded = load_with_flow(files, settings)
            if not _was_estimated(loaded.reading.recording, result):
                raise InputError(f"{_names(paths)} holds other samples than those that were estimated.")
            return files, settings, loaded
        except CbpError as error:
            errors += [str(error)] if paths in places else []  # a guess may be any file of that name
    raise InputError(errors[0] if errors else f"The recording, {_names(places[0])}, was not found.")


def _names(paths: Sequence[Path]) -> str:
    return ", ".join(path.name for path in paths)


def _exists(path: Path) -> bool:
    return os.path.isfile(path) or os.path.isfile(f"{path}.hea")


def _places(saved_as: Path, stored: Sequence[str]) -> Iterator[list[Path]]:
    """Where it was, seen from the result, and where a batch's receipt has it."""
    if stored:
        yield [Path(os.path.normpath(saved_as.parent.resolve() / path)) for path in stored]
    with suppress(InputError), Receipt(saved_as.parent, saved_as.stem, ()).open() as receipt:
        yield [Path(path) for path in receipt["files"]][: len(stored) or 1]


def _was_estimated(recording: Recording, result: Estimate) -> bool:
    from cbp_opt.pipeline.estimating import provenance

    used = [name for name in result.signals if name in recording]
    candidates = [recording, *([recording.select(used)] if used else [])]
    return any(provenance(one)["input_sha256"] == result.provenance.get("input_sha256") for one in candidates)
