"""Receipts: which files of an output folder a batch wrote, and from what.

A batch replaces or removes a file only if a receipt names it and it is unchanged.
"""

import csv
import hashlib
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbp_opt import outputs, storage
from cbp_opt.errors import InputError
from cbp_opt.io.tables import cell_text

RECEIPTS = ".receipts"
_KIND, _VERSION = "batch receipt", 1


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold `folder` for one run. The system frees the lock when its process ends, however it ends."""
    from filelock import FileLock, Timeout

    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / RECEIPTS / "lock", blocking=False))
        except Timeout:
            raise InputError(
                f"Another batch is writing to {folder}. Wait for it to end, or give --output another folder."
            ) from None
        except (OSError, NotImplementedError) as error:
            raise InputError(f"Cannot lock {folder} ({error}). Give --output another folder.") from None
        yield


def hashes(paths: Iterable[Path]) -> dict[str, str | None]:
    """The SHA-256 of each file by its path; None for one that cannot be read."""
    return {str(path): digest(path) for path in paths}


def digest(path: Path) -> str | None:
    """The SHA-256 of a file; None if it cannot be read."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Receipt:
    """The receipt for the files `name` + each of `suffixes` in `folder`. It need not exist yet."""

    folder: Path
    name: str
    suffixes: tuple[str, ...]

    @property
    def path(self) -> Path:
        return self.folder / RECEIPTS / f"{self.name}.json"

    @property
    def results(self) -> list[Path]:
        return [self.folder / f"{self.name}{suffix}" for suffix in self.suffixes]

    def open(self) -> AbstractContextManager[dict[str, Any]]:
        """The stored document. Raises InputError if there is none, or it is damaged."""
        return storage.load_json(self.path, _KIND, _VERSION)

    def check_replaceable(self) -> dict[Path, str]:
        """The `unchanged` results. Raises InputError if any other file has the name of a result."""
        own = self.unchanged()
        for path in self.results:
            if os.path.lexists(path) and path not in own:
                raise InputError(
                    f"{path} exists and no batch wrote it, or it was changed since. It is left as it is. "
                    "Move it, or give --output a folder of its own."
                )
        outputs.check_outputs(*self.results)
        return own

    @contextmanager
    def replacing(self, inputs: Mapping[str, str | None], **facts: Any) -> Iterator[list[Path]]:
        """Yield a scratch file for each result; they take the results' place if the block succeeds.

        The receipt is written first and names the earlier results too. So wherever a run is killed, it names
        every result that is there.
        """
        with outputs.replacing(*self.results, inputs=inputs) as drafts:
            yield drafts
            earlier = self.check_replaceable()
            self.sign(drafts, inputs, earlier=[earlier.get(path) for path in self.results], **facts)

    def sign(self, contents: Iterable[Path], inputs: Mapping[str, str | None], **facts: Any) -> None:
        """Write the receipt, for results that hold what the files `contents` do."""
        written = {str(path): digest(file) for path, file in zip(self.results, contents, strict=True)}
        storage.save_json(self.path, _KIND, _VERSION, {**facts, "files": {**inputs, **written}})

    def unchanged(self) -> dict[Path, str]:
        """The digest of each result that is there, as a batch wrote it."""
        # The results are the last of `files`. They are found by place, since the folder may have moved.
        with suppress(InputError), self.open() as receipt:
            digests = list(receipt["files"].values())[-len(self.results) :]
            known = zip(self.results, digests, receipt.get("earlier", digests), strict=True)
            return {
                path: found
                for path, *own in known
                if not path.is_symlink() and (found := digest(path)) and found in own
            }
        return {}


def set_aside(summary: Receipt) -> None:
    """Move a summary among the receipts, once it no longer describes the results beside it."""
    for table in summary.unchanged():
        with outputs.write_errors(table):
            table.replace(summary.path.with_name("earlier-summary.csv"))


def adopt_summary(summary: Receipt) -> None:
    """Give a summary that has no receipt one, if the recordings' receipts bear it out cell for cell.

    They do not hold labels or errors, so a copy of it is kept among them.
    """
    (table,) = summary.results
    if summary.path.exists() or not table.is_file():
        return
    with suppress(InputError, OSError, ValueError, LookupError, csv.Error):
        with table.open(encoding="utf-8-sig", newline="") as file:
            header, *lines = csv.reader(file)
        rows = [dict(zip(header, line, strict=True)) for line in lines]
        first = header.index("status")
        for row in rows:
            blank = dict.fromkeys(header[first:], "")
            expected = blank | {
                name: row[name] for name in ("status", "quality", "error", "earlier_result") if name in row
            }
            if row["status"] != "failed":
                with Receipt(summary.folder, row["name"], ()).open() as receipt:
                    expected = blank | {name: cell_text(value) for name, value in receipt["row"].items()}
            if expected != {name: row[name] for name in header[first:]}:
                return
        if rows and header[:2] == ["name", "file"] and "error" in header:
            shutil.copyfile(table, summary.path.with_name("summary-without-receipt.csv"))
            summary.sign([table], {})
