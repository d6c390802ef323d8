"""Observers as versioned JSON, and the migration of the two formats of version 1."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cbp_opt import checks, storage
from cbp_opt.channels.plant import Plant
from cbp_opt.channels.stored import channel_from_dict, channel_to_dict
from cbp_opt.channels.system import System
from cbp_opt.checks import Array
from cbp_opt.observers.certificate import Certificate
from cbp_opt.observers.equations import window_covariance
from cbp_opt.observers.filters import Filter
from cbp_opt.observers.model import Model
from cbp_opt.observers.runtime import Runtime
from cbp_opt.observers.signal_model import SignalModel
from cbp_opt.outputs import PathLike
from cbp_opt.recording import FrozenMapping, sampling_rate

if TYPE_CHECKING:
    from cbp_opt.observers.observer import Observer

_KIND, _VERSION = "observer", 2
_NAMES = ("unknown", "known", "outputs", "states")
_COUNTS = ("estimates", "width", "ahead", "state_lead")
_ARRAYS = ("leads", "later", "entry", "opening")


def save(observer: "Observer", path: PathLike) -> None:
    runtime, model, certificate = observer._runtime, observer._runtime.model, observer.certificate
    body = {
        "design": observer.design,
        "fs": observer.fs,
        "settings": _plain(observer.settings),
        "gain": _pack(observer.gain),
        "certificate": {"sigma": certificate.sigma, "P": _pack(certificate.P)},
        "names": {kind: getattr(model.plant, kind) for kind in _NAMES},
        "channels": {name: channel_to_dict(one) for name, one in (model.channels or {}).items()} or None,
        "plant": model.plant.system and _pack_system(model.plant.system),
        "continuous": model.continuous,
        "Q": _pack(model.Q),
        "R": _pack(model.R),
        "noise_declared": model.noise_declared,
        "filter": _pack_filter(runtime.filter),
        "covariance": _pack(runtime.covariance),
        "inputs": [
            {"poles": [[p.real, p.imag] for p in one.poles], "drive": one.drive, "white": one.white}
            for one in runtime.statistics
        ],
    }
    storage.save_json(path, _KIND, _VERSION, body)


def load(path: PathLike) -> tuple[tuple[str, Array, Certificate, dict[str, Any]], Runtime]:
    """The public fields of the observer, and its runtime."""
    with storage.load_json(path, _KIND, _VERSION, formerly="plant observer") as document:
        if document["version"] == 1:
            document = (_from_plant if "plant" in document else _from_channels)(document)
        model, body, proof = _model(document), document["filter"], document["certificate"]
        parts: dict[str, Any] = {name: checks.whole_number(name, body[name], at_least=0) for name in _COUNTS}
        parts |= {name: body[name] and _unpack(body[name]) for name in _ARRAYS}
        shaped = Filter(_unpack_system(body), **parts)
        _check_shapes(model, shaped)
        certificate = Certificate(checks.number("sigma", proof["sigma"]), _unpack(proof["P"]))
        if not certificate.verify(shaped.system.A):
            raise ValueError("its certificate does not prove that the error decays")
        design, settings = str(document["design"]), dict(document["settings"])
        covariance, inputs = document["covariance"] and _unpack(document["covariance"]), document["inputs"]
        shapes = [(tuple(complex(*z) for z in one["poles"]), one["drive"], one["white"]) for one in inputs]
        statistics = tuple(SignalModel(model.rate, settings["noise"], *shape) for shape in shapes)
        modelled, lag = design in ("kalman-smoother", "wiener"), settings.get("lag")
        runtime = Runtime(model, shaped, covariance, modelled, statistics, lag)
        return (design, _unpack(document["gain"]), certificate, settings), runtime


def _model(document: Mapping[str, Any]) -> Model:
    fs, stored, system = sampling_rate(document["fs"]), document["channels"], document["plant"]
    unknown, known, outputs, states = (tuple(map(str, document["names"][kind])) for kind in _NAMES)
    channels = stored and FrozenMapping({name: channel_from_dict(one) for name, one in stored.items()})
    system = system and _unpack_system(system, None if document["continuous"] else fs)
    plant = Plant(unknown, known, outputs, states, system, None if system else channels)
    Q, R = _unpack(document["Q"]), _unpack(document["R"])
    return Model(plant, fs, Q, R, bool(document["noise_declared"]), channels)


def _check_shapes(model: Model, shaped: Filter) -> None:
    plant, system, signals = model.plant, shaped.system, len(model.plant.signals)
    n, rows, columns = system.order, len(system.C), shaped.width * signals
    shapes = [
        (system.B, (n, columns)),
        (system.C, (rows, n)),
        (system.D, (max(rows, shaped.estimates), columns)),
        (shaped.leads, (signals,)),
        (shaped.later, (shaped.lag, shaped.estimates, rows - shaped.estimates)),
        (shaped.entry, (n, len(plant.states))),
        (shaped.opening, (n, columns)),
        (model.R, (len(plant.outputs),) * 2),
        (plant.system.B if plant.system else None, (len(plant.states), len(plant.inputs))),
    ]
    fits = all(matrix is None or matrix.shape == shape for matrix, shape in shapes) and shaped.behind >= 0
    named = tuple(model.channels or plant.outputs) == plant.outputs
    if not (fits and named and shaped.estimates == len(plant.states + plant.unknown)):
        raise ValueError("its matrices do not fit together")


def _from_channels(old: Mapping[str, Any]) -> dict[str, Any]:
    """Its estimate was the first row plus M[j] times the innovations j samples later, from j = 0."""
    names, system, M = list(old["channels"]), _unpack_system(old["system"]), _unpack(old["system"]["M"])
    mixing = np.eye(len(system.C))
    mixing[0, 1:] = M[0]
    later = M[1:, None] if len(M) > 1 else None
    shaped = Filter(system.then(System.static(mixing)), 1, _unpack(old["system"]["leads"]), later=later)
    if later is not None and not system.order:
        shaped = replace(Filter.of_taps(M[::-1].T[None], len(later)), leads=shaped.leads)
    noise = old["settings"].get("noise", {})
    R, Q = np.diag([noise.get(name, 1.0) ** 2 for name in names]), np.zeros((0, 0))
    new = {"names": dict(zip(_NAMES, (["input"], [], names, []), strict=True)), "Q": _pack(Q), "R": _pack(R)}
    absent = dict.fromkeys(["plant", "continuous", "noise_declared", "covariance"])
    return {**old, **new, **absent, "filter": _pack_filter(shaped), "inputs": []}


def _from_plant(old: Mapping[str, Any]) -> dict[str, Any]:
    """It held the system from unit white noise, where the covariance is now."""
    names, timing = old["names"], old["timing"]
    width = timing["behind"] + 1 + timing["ahead"]
    shaped = {**old["filter"], **timing, "width": width, "later": None, "entry": old["entry"]}
    shaped |= {"estimates": len(names["states"] + names["unknown"]), "opening": old["opening"]}
    shaped["leads"] = _pack(np.zeros(len(names["outputs"] + names["known"])))
    covariance = _pack(window_covariance(_unpack_system(old["noise"]), width))
    return {**old, "channels": None, "filter": shaped, "covariance": covariance, "inputs": []}


def _plain(value: Any) -> Any:
    return {key: _plain(item) for key, item in value.items()} if isinstance(value, Mapping) else value


def _pack(matrix: Array | None) -> dict[str, Any] | None:
    """Nested lists would lose the shape of an empty matrix."""
    return None if matrix is None else {"shape": matrix.shape, "values": matrix.ravel()}


def _unpack(body: Mapping[str, Any]) -> Array:
    matrix = np.array(body["values"], dtype=float).reshape(body["shape"])
    if not np.isfinite(matrix).all():
        raise ValueError("a matrix holds a value that is not finite")
    return matrix


def _pack_system(system: System) -> dict[str, Any]:
    return {name: _pack(getattr(system, name)) for name in "ABCD"}


def _pack_filter(shaped: Filter) -> dict[str, Any]:
    counts = {name: getattr(shaped, name) for name in _COUNTS}
    return _pack_system(shaped.system) | counts | {name: _pack(getattr(shaped, name)) for name in _ARRAYS}


def _unpack_system(body: Mapping[str, Any], fs: float | None = None) -> System:
    A, B, C, D = (_unpack(body[name]) for name in "ABCD")
    return System(A, B, C, D, fs)
