"""An atlas as a value, and as a file."""

import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from cbp_opt import outputs, storage
from cbp_opt.errors import InputError
from cbp_opt.identification.atlas import traits
from cbp_opt.identification.atlas.features import BLOCK, HARMONICS
from cbp_opt.identification.atlas.mixture import Mixture
from cbp_opt.identification.atlas.references import References
from cbp_opt.outputs import PathLike
from cbp_opt.sites import SITES

_KIND, _VERSION = "atlas", 3
_RATE_MARGIN = 1.4
_SHIPPED = Path(__file__).with_name("population.npz")


@dataclass(frozen=True, eq=False, repr=False)
class Atlas:
    """A prior over a population's channels and beats, made by `build_atlas` or `train_atlas`.

    Attributes:
        sites: The sites that it knows.
        origin: What it was made from.
        heart_rates: The lowest and highest rate among its members, per minute.
    """

    sites: tuple[str, ...]
    origin: str
    heart_rates: tuple[float, float]
    _drop_floor: float
    _mixture: Mixture
    _traits: Mixture | None = None
    _references: References | None = None

    def save(self, path: PathLike) -> None:
        """Write a versioned NumPy archive of plain arrays.

        Args:
            path: The file, which should end in .npz.
        """
        whole = self._mixture if self._traits is None else self._mixture.joined(self._traits)
        header = {
            "sites": self.sites,
            "origin": self.origin,
            "heart_rates": self.heart_rates,
            "drop_floor": self._drop_floor,
        }
        measured: dict[str, Any] = {}
        if (references := self._references) is not None:
            header["references"] = {"sites": references.sites, "one_person": references.one_person}
            measured = {f"reference_{name}": getattr(references, name) for name in _REFERENCE_ARRAYS}
        with outputs.replacing(path) as (scratch,), scratch.open("wb") as file:
            np.savez_compressed(
                file,
                header=json.dumps(storage.stamp(_KIND, _VERSION, header)),
                weights=whole.weights,
                means=whole.means.astype(np.float32),
                factors=whole.factors.astype(np.float16),
                residual=whole.residual,
                **measured,
            )

    @classmethod
    def load(cls, path: PathLike) -> "Atlas":
        """Read what `save` wrote, in this or an earlier version.

        Args:
            path: The file.

        Returns:
            The atlas.

        Raises:
            InputError: The file is missing, damaged, of another kind or of a later version.
        """
        try:
            with Path(path).open("rb") as file:
                if not zipfile.is_zipfile(file):
                    raise InputError(f"{path} is not a cbp-opt atlas file, or is cut short. {_REMAKE}")
                file.seek(0)
                with np.load(file, allow_pickle=False) as archive:
                    document = json.loads(str(archive["header"])) if "header" in archive else None
                    header = storage.check_stamp(document, _KIND, _VERSION, path)
                    mixture = Mixture(*(archive[name].astype(kind) for name, kind in _ARRAYS.items()))
                    references = (
                        _references(header["references"], archive) if "references" in header else None
                    )
            low, high = map(float, header["heart_rates"])
            sites, floor = tuple(header["sites"]), float(header["drop_floor"])
            _check(mixture, sites, (low, high, floor))
            atlas = assembled(mixture, sites, str(header["origin"]), (low, high), floor)
            return replace(atlas, _references=references)
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
        except (LookupError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"{path} is damaged ({error}). {_REMAKE}") from None

    def _knows(self, period: float) -> bool:
        """Whether a beat of so many seconds is near enough to some member's."""
        slowest, fastest = self.heart_rates
        return slowest / _RATE_MARGIN <= 60 / period <= fastest * _RATE_MARGIN

    def __repr__(self) -> str:
        return f"<Atlas of {', '.join(self.sites)}, from {self.origin}>"


# The factors are nearly all of an atlas, and are stored in half precision.
_ARRAYS = {"weights": float, "means": float, "factors": np.float32, "residual": float}
_REFERENCE_ARRAYS = {"periods": float, "coefficients": complex, "variance": float}
_REMAKE = "Make one with `cbp-opt atlas`."


def assembled(
    whole: Mixture, sites: Sequence[str], origin: str, heart_rates: tuple[float, float], drop_floor: float
) -> Atlas:
    """The atlas of a mixture over the features of `sites`, which the traits may follow."""
    count = len(sites) * BLOCK + 1
    known = whole.of(slice(count, None)) if len(whole.residual) > count else None
    return Atlas(tuple(sites), origin, heart_rates, drop_floor, whole.of(slice(count)), known)


def _check(mixture: Mixture, sites: tuple[str, ...], positives: tuple[float, ...]) -> None:
    groups, features = len(mixture.weights), len(sites) * BLOCK + 1
    features += traits.COUNT * (mixture.residual.size > features)
    shapes = [mixture.weights.shape, mixture.means.shape, mixture.factors.shape[:-1], mixture.residual.shape]
    if not groups or shapes != [(groups,), (groups, features), (groups, features), (features,)]:
        raise ValueError("its arrays do not fit together")
    if not set(sites) <= set(SITES):
        raise ValueError("it names an unknown site")
    values = [*(getattr(mixture, name) for name in _ARRAYS), positives]
    if not all(np.isfinite(value).all() for value in values) or min(*mixture.weights, *positives) <= 0:
        raise ValueError("it holds an impossible value")


def _references(header: Any, archive: Any) -> References:
    sites = tuple(header["sites"])
    periods, coefficients, variance = (
        archive[f"reference_{name}"].astype(kind) for name, kind in _REFERENCE_ARRAYS.items()
    )
    shape, one_person = (periods.size, 1 + len(sites), 1 + HARMONICS), bool(header["one_person"])
    if [periods.shape, coefficients.shape, variance.shape] != [shape[:1], shape, shape]:
        raise ValueError("its arrays do not fit together")
    finite = all(np.isfinite(values).all() for values in (periods, coefficients, variance))
    if len(periods) < 2 - one_person or not finite or periods.min() <= 0 or variance.min() < 0:
        raise ValueError("it holds an impossible value")
    return References(sites, periods, coefficients, variance, one_person)


@cache
def shipped_atlas() -> Atlas:
    return Atlas.load(_SHIPPED)


def as_atlas(model: Atlas | PathLike | None) -> Atlas:
    """The `model` option: an atlas, its file, or None for the shipped one."""
    if model is None:
        return shipped_atlas()
    if isinstance(model, Atlas):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"model must be an Atlas or the path of one, not a {type(model).__name__}.")
    if not Path(model).is_file():
        return Atlas.load(model)
    status = Path(model).stat()
    return _load_once(Path(model).resolve(), (status.st_ino, status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=2)
def _load_once(path: Path, _revision: tuple[int, ...]) -> Atlas:
    """Every window of a long recording asks for the same file."""
    return Atlas.load(path)
