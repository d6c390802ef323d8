"""Any observer as C99: a ring buffer of the last samples, and a state that they drive.

The observer of a plant keeps its state. One of channels, or one that waits for later innovations, is written
as its taps, which hold the fractional leads and stay accurate in single precision.
"""

import re
import textwrap
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from string import Template

import numpy as np

from cbp_opt import checks, outputs
from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.observers.filters import Filter
from cbp_opt.observers.marks import JUMP, JUMP_SAMPLES, SMALLEST_JUMP
from cbp_opt.observers.rounding import require_single_precision
from cbp_opt.observers.runtime import BOUND_MULTIPLE, Runtime

_TEST_SAMPLES = 200
# What may be left of a jump: of its size in balanced units and, for a smoother, of the doubt's peak.
_AFTER_JUMP = 3e-4, 0.02
_LONGEST_WAIT = 2**31 - 1
# The C type, the suffix of a literal, and the test's tolerance relative to each result's largest value.
_PRECISIONS = {"double": ("double", "", 1e-10), "single": ("float", "f", 1e-4)}

_TEMPLATES = Path(__file__).with_name("templates")


def c_files(
    runtime: Runtime, title: str, name: str, precision: str, ranges: Mapping[str, float] | None
) -> dict[str, str]:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise InputError(f"name must be a C identifier that starts with a letter, not {name!r}.")
    real, suffix, tolerance = _PRECISIONS[checks.choice("precision", precision, _PRECISIONS)]
    model, plant, shaped = runtime.model, runtime.model.plant, runtime.plain
    rows = slice(shaped.estimates - len(model.results), shaped.estimates)
    late = [shaped.delay - shaped.state_lead] * runtime.states.stop + [shaped.delay] * len(plant.unknown)
    if shaped.lag:
        shaped, rows = Filter.of_taps(*shaped.taps(rows)), slice(None)
    shaped = replace(shaped, system=(system := shaped.system.pick(rows)), estimates=len(late))
    sizes = None if ranges is None else checks.per_signal("ranges", ranges, plant.signals + plant.unknown)
    if suffix:
        require_single_precision(shaped, model, sizes)
    limits = np.full(len(plant.signals), 1e30) if sizes is None else sizes[: len(plant.signals)]
    signals, expected = _test_vectors(shaped, np.ones(len(limits)) if sizes is None else limits, len(model.R))
    tolerances = tolerance * np.maximum(np.abs(expected).max(axis=0), 1e-3 * np.abs(expected).max())
    matrices = {"D": system.D, "RANGES": limits[None]}
    if system.order:
        matrices |= {"A": system.A, "B": system.B, "C": system.C, "STEADY": shaped.steady}
    jumps, jump_wait = bool(plant.known) and model.continuous, 0
    if jumps:
        matrices["HARMLESS"], jump_wait = _after_jumps(runtime)
    vectors = [
        _table(real, suffix, "SIGNALS", signals),
        _table("double", "", "EXPECTED", expected),
        _table("double", "", "TOLERANCES", tolerances[None]),
    ]
    fields = {
        "name": name,
        "NAME": name.upper(),
        "real": real,
        "title": _comment(title),
        "signals": _comment(", ".join(plant.signals)),
        "results": _comment(", ".join(map("{} ({})".format, model.results, late))),
        "invalid": "not finite" if sizes is None else "beyond its entry of RANGES",
        "signal_count": len(plant.signals),
        "result_count": len(system.D),
        "order": system.order,
        "width": shaped.width,
        "wait": shaped.ahead,
        "unsettled": min(runtime.memory(), _LONGEST_WAIT),
        "watched": len(plant.known) * jumps,
        "jump_wait": jump_wait,
        "bends": JUMP_SAMPLES,
        "ratio": round(JUMP),
        "slight": round(1 / SMALLEST_JUMP),
        "samples": len(signals),
        "tables": "\n".join(_table(real, suffix, key, matrix) for key, matrix in matrices.items()),
        "vectors": "\n".join(vectors),
    }
    texts = {end: (_TEMPLATES / f"observer{end}").read_text("ascii") for end in (".h", ".c", "_test.c")}
    return {name + end: outputs.sealed(Template(text).substitute(fields)) for end, text in texts.items()}


def _after_jumps(runtime: Runtime) -> tuple[Array, int]:
    """The largest harmless jump in each known input, and the samples that a larger one leaves open."""
    E, (states, inputs, _) = runtime.filter.estimates, runtime.model.units
    doubts = np.einsum("rsl,sk->lrk", runtime.sensitivities[:E], runtime.jump_errors)
    if runtime.modelled:
        doubts /= BOUND_MULTIPLE * runtime.deviations[:E, None]
        harmless, limits = 1 / (doubts.max(axis=(0, 1)) + 1e-30), _AFTER_JUMP[1] * doubts.max(axis=(0, 1))
    else:
        units, known = np.split(np.append(states, inputs), [E])
        harmless, limits = 0 * known, _AFTER_JUMP[0] * units[:, None] / known
    return harmless[None], 1 + len(np.trim_zeros(np.any(doubts > limits, axis=(1, 2)), "b"))


def _test_vectors(shaped: Filter, sizes: Array, outputs: int) -> tuple[Array, Array]:
    """Noise within `sizes` that single precision holds exactly, and the results after a constant past."""
    noise = np.random.default_rng(0).integers(-256, 257, (shaped.ahead + _TEST_SAMPLES, len(sizes)))
    signals = noise / 256
    signals[:, outputs:] = 0.5 + noise[:, outputs:] / 2**22  # the known inputs must not jump
    signals *= 2.0 ** np.floor(np.log2(sizes))
    padded = np.pad(signals, ((shaped.width - 1, 0), (0, 0)), mode="edge")
    results = shaped.recursion.run(shaped.steady @ signals[0], padded.T)[0]
    return signals, results[:, shaped.ahead :].T


def _table(real: str, suffix: str, name: str, matrix: Array) -> str:
    if suffix:  # a literal that underflows is a warning
        matrix = np.where(np.abs(matrix) < np.finfo(np.float32).tiny, 0.0, matrix)
    digits = 8 if suffix else 16
    rows = ("{" + ", ".join(f"{value:.{digits}e}{suffix}" for value in row) + "}," for row in matrix)
    body = "\n".join(
        textwrap.fill(row, 110, initial_indent="    ", subsequent_indent="     ") for row in rows
    )
    return f"static const {real} {name}[{len(matrix)}][{matrix.shape[1]}] = {{\n{body}\n}};\n"


def _comment(text: str) -> str:
    """Names are the user's, and must not end the comment that holds them."""
    return re.sub(r"[^\w .,()\[\]-]", "_", text, flags=re.ASCII)
