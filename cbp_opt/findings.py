"""What a user should know of a result, as values. Warnings, notes and quality flags are views of them."""

import math
import warnings as python_warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import wraps
from typing import Any, Literal, TypeVar, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbp_opt.errors import EstimateWarning, InputError, OmissionWarning, SensorWarning, SignalWarning

Severity = Literal["note", "omission", "caution"]
Subject = Literal["signal", "sensor", "method"]

QUALITIES = ("doubtful", "corrected", "incomplete", "good")  # the worst first
OTHER = "other"  # the kind of a finding that was given as a bare sentence

_CATEGORIES = {"signal": SignalWarning, "sensor": SensorWarning, "method": EstimateWarning}
_LIKE_SIZE = 0.2  # the share by which two corrections may differ and be reported as one
_LISTED_SPANS = 3


@dataclass(frozen=True)
class Finding:
    """One thing that a user should know of a result. `str(finding)` says it in words.

    Attributes:
        kind: What was found, such as "clock", "zero" or "flush".
        severity: "note" for a choice made on the user's behalf, "omission" for a stretch that was left
            out, and "caution" for a reason to doubt the result.
        message: The sentence. Findings that recur along a recording share one, which gives their times.
        signal: The signal that it concerns, if it concerns one.
        start: The second from which it holds, on the recording's clock. None means from the beginning.
        stop: The second at which it ends. None means to the end or, in a monitor, that it still holds.
        size: How large it is, in the unit of its kind, such as seconds for "clock" and mmHg for "zero".
        corrected: Whether the result was corrected for it.
        about: "signal" for the samples, "sensor" for a sensor's fault and "method" for the estimation.
        values: Further numbers and names, such as a fault's `probability`.
    """

    kind: str
    severity: Severity
    message: str
    _: KW_ONLY
    signal: str | None = None
    start: float | None = None
    stop: float | None = None
    size: float | None = None
    corrected: bool = False
    about: Subject = "method"
    values: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for name, allowed in (("severity", get_args(Severity)), ("about", get_args(Subject))):
            if (value := getattr(self, name)) not in allowed:
                raise InputError(f"A finding's {name} is one of {', '.join(allowed)}, not {value!r}.")
        # NumPy's scalars and enumerations would not survive JSON.
        for name, plain in (("kind", str), ("start", float), ("stop", float), ("size", float)):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, plain(value))
        object.__setattr__(self, "corrected", bool(self.corrected))

    def __str__(self) -> str:
        return self.message

    @property
    def span(self) -> tuple[float, float]:
        """`start` and `stop`, with infinities for None."""
        return -math.inf if self.start is None else self.start, math.inf if self.stop is None else self.stop

    @property
    def topic(self) -> tuple[object, ...]:
        """What is equal in two findings that report the same thing, perhaps at other times and sizes."""
        # A bare sentence from a user's step has no kind, so it stands for itself, less its figures.
        kind = "".join(filter(str.isalpha, self.message)) if self.kind == OTHER else self.kind
        return kind, self.severity, self.signal, self.corrected

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain values, from which `Finding(**values)` makes it again."""
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"values": dict(self.values)}


def note(kind: str, message: str, **rest: Any) -> Finding:
    """A choice made on the user's behalf. `rest` holds further fields of `Finding`."""
    return Finding(kind, "note", message, **rest)


def caution(kind: str, message: str, **rest: Any) -> Finding:
    """A reason to doubt the result. `rest` holds further fields of `Finding`."""
    return Finding(kind, "caution", message, **rest)


def omission(kind: str, message: str, **rest: Any) -> Finding:
    """A stretch that was left out. `rest` holds further fields of `Finding`."""
    return Finding(kind, "omission", message, **{"about": "signal", **rest})


def sentences(findings: Iterable[Finding], *severities: Severity) -> tuple[str, ...]:
    """The sentences of the findings that have one of these severities, each once."""
    return tuple(dict.fromkeys(str(each) for each in findings if each.severity in severities))


class Reported:
    """Gives a class that has `findings` their views as sentences."""

    findings: tuple[Finding, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        """Choices made on the user's behalf."""
        return sentences(self.findings, "note")

    @property
    def cautions(self) -> tuple[str, ...]:
        """Reasons to doubt the result."""
        return sentences(self.findings, "caution")

    @property
    def omissions(self) -> tuple[str, ...]:
        """What was left out, which is no reason to doubt the rest."""
        return sentences(self.findings, "omission")

    @property
    def warnings(self) -> tuple[str, ...]:
        """The `cautions` and the `omissions`."""
        return sentences(self.findings, "caution", "omission")


_Class = TypeVar("_Class", bound=type)


def taking_sentences(cls: _Class) -> _Class:
    """Let users' steps give a dataclass with `findings` plain sentences, as `notes=` and `warnings=`."""
    construct: Callable[..., None] = vars(cls)["__init__"]

    @wraps(construct)
    def init(self: Any, *args: Any, notes: Any = (), warnings: Any = (), **named: Any) -> None:
        findings = list(named.pop("findings", ()))
        if not all(isinstance(each, Finding) for each in findings):
            raise InputError("findings must be Finding objects. Give sentences as notes= or warnings=.")
        for given, make in ((notes, note), (warnings, caution)):
            if given:
                said = set(map(str, findings))
                texts = map(str, [given] if isinstance(given, str) else given)
                findings += [make(OTHER, text) for text in texts if text not in said]
        construct(self, *args, findings=tuple(findings), **named)

    cls.__init__ = init  # type: ignore[misc]
    return cls


def quality(findings: Iterable[Finding]) -> str:
    """The group of a result with these findings.

    It is "doubtful" under any caution that was not corrected, else "corrected" under any that was, else
    "incomplete" if something was left out, and else "good".
    """
    return min(map(_quality, findings), key=QUALITIES.index, default="good")


def _quality(finding: Finding) -> str:
    if finding.severity == "caution":
        return "corrected" if finding.corrected else "doubtful"
    return "incomplete" if finding.severity == "omission" else "good"


def quality_at(findings: Iterable[Finding], times: ArrayLike) -> NDArray[np.str_]:
    """For each time in seconds, "good", "corrected" or "doubtful", by the cautions that hold then."""
    seconds = np.asarray(times, dtype=float)
    ranks = np.full(seconds.shape, QUALITIES.index("good"))
    for finding in findings:
        if finding.severity == "caution":
            inside = (finding.span[0] <= seconds) & (seconds < finding.span[1])
            ranks[inside] = np.minimum(ranks[inside], QUALITIES.index(_quality(finding)))
    return np.array(QUALITIES)[ranks]


def warn(findings: Iterable[Finding], stacklevel: int = 2) -> None:
    """Issue each caution and omission as a Python warning. `stacklevel` counts from the caller."""
    for finding in {str(each): each for each in findings if each.severity != "note"}.values():
        category = OmissionWarning if finding.severity == "omission" else _CATEGORIES[finding.about]
        python_warnings.warn(str(finding), category, stacklevel=stacklevel + 1)


def gathered(findings: Iterable[Finding], whole: Sequence[tuple[float, float]] = ()) -> tuple[Finding, ...]:
    """Findings from along a recording, with one sentence for each topic, which gives its times.

    Those of a topic that touch become one, with the size of the first, unless they were corrected by clearly
    different sizes. A topic that holds in all the spans `whole` gets no times.
    """
    topics: dict[tuple[object, ...], list[Finding]] = {}
    for finding in findings:
        # Two findings of one topic at one time say different things, so both sentences are kept.
        key = finding.topic
        while (
            (group := topics.setdefault(key, [])) and group[-1].span == finding.span and group[-1] != finding
        ):
            key = (*key, "again")
        group.append(finding)
    result: list[Finding] = []
    for group in topics.values():
        group.sort(key=lambda each: each.span)
        joined = _joined(group)
        message, alike = str(group[0]), len(set(map(str, group))) == 1
        held = [any(f.span[0] <= start and stop <= f.span[1] for f in joined) for start, stop in whole]
        if not (held and all(held)):
            listed = ", ".join(map(_in_words, joined[:_LISTED_SPANS]))
            more = f" and in {len(joined) - _LISTED_SPANS} more spans" if len(joined) > _LISTED_SPANS else ""
            message += f" (At {listed}{more}{'' if alike else '; the figures are the first'}.)"
        elif not alike:
            message += (
                f" (At {_in_words(group[0])}, and alike in {len(whole) - 1} more of {len(whole)} windows.)"
            )
        result += [replace(each, message=message) for each in joined]
    return tuple(result)


def within(findings: Iterable[Finding], start: float, stop: float) -> list[Finding]:
    """Findings from the seconds `start` to `stop`, with those times unless they have their own."""
    return [replace(f, start=start, stop=stop) if f.start is None and f.stop is None else f for f in findings]


def _joined(findings: Sequence[Finding]) -> list[Finding]:
    joined = [findings[0]]
    for finding in findings[1:]:
        if finding.span[0] > joined[-1].span[1] or _follows_a_change(finding, joined[-1]):
            joined.append(finding)
        elif finding.span[1] > joined[-1].span[1]:
            joined[-1] = replace(joined[-1], stop=finding.stop)
    return joined


def _follows_a_change(finding: Finding, before: Finding) -> bool:
    sizes = finding.size or 0.0, before.size or 0.0
    return finding.corrected and finding.start == before.stop and not math.isclose(*sizes, rel_tol=_LIKE_SIZE)


def _in_words(finding: Finding) -> str:
    start = "the start" if finding.start is None else f"{finding.start:.0f}"
    return f"{start} s onwards" if finding.stop is None else f"{start}-{finding.stop:.0f} s"
