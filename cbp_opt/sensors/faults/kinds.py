"""The faults that a sensor can have: what each does, how likely it is beforehand, and how it is worded.

The odds are our judgement, and count only faults large enough to matter. Their sizes follow two sources. A
line is a second-order system, and is unacceptable below about 7 Hz (Gardner, "Direct Blood Pressure
Measurement: Dynamic Response Requirements"). In 32 patients in shock the radial mean was 7.6 mmHg below the
femoral, with limits of -24 to +9 ("Agreements between mean arterial pressure from radial and femoral
artery measurements in refractory shock patients"), so a limb that loses pressure is always a rival of a
zero that reads low.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cbp_opt.channels.sensor import LARGEST_RESTORATION, Sensor, line_denominator, restored
from cbp_opt.checks import Array, ComplexArray, Mask
from cbp_opt.findings import Finding, caution

if TYPE_CHECKING:
    from cbp_opt.identification.atlas.mean_beat import MeanBeat


class Kind(StrEnum):
    """What is wrong, with the meaning of its size."""

    SOUND = "sound"
    CLOCK = "clock"  # seconds late
    OWN_FEET = "no shared clock"  # seconds late, for every signal
    ZERO = "zero"  # mmHg too high
    FALL = "limb loses pressure"  # likewise: no fault of the sensor, but it looks like one
    GAIN = "gain"  # the factor on the whole signal
    PULSE_GAIN = "pulse gain"  # the factor on its pulse alone
    RINGING = "ringing"  # natural frequency in hertz, and damping ratio
    DAMPING = "damping"  # likewise
    HEART = "two ejection peaks"  # likewise: no fault, but it looks as if every line rang
    FILTER = "filter"  # the cut-off in hertz of a low-pass filter run forwards and backwards
    SWAP = "swap"
    SITE = "site"


class Facts(NamedTuple):
    """The prior odds that one signal has a fault large enough to matter, and the words for it.

    A fault without a `correction` is never undone, though its signal may be left out.
    """

    odds: float
    clause: str
    correction: str
    advice: str


MOST_EVENTS = 200  # that a monitor remembers
CLOCKS = "Check that the signals were recorded on one clock."
_ZEROS = "Check that every transducer was zeroed at the height of the heart."
_GAINS, _LABELS = "Check each sensor's calibration and unit.", "Check the signals' names."
_LINE = "(natural frequency about {0:.1f} Hz, damping ratio {1:.2f})"
FACTS = {
    Kind.CLOCK: Facts(0.02, "{name} {lags} by about {ms:.0f} ms", "Its clock was moved by as much.", CLOCKS),
    Kind.OWN_FEET: Facts(
        1.0,  # for a periodic recording as a whole
        "the beats each start at their own foot, so they have no shared clock",
        "The estimate rests on their shapes alone.",
        "Beats on one clock, such as an ECG's, give a better estimate.",
    ),
    Kind.ZERO: Facts(
        0.03, "the zero of {name} is about {amount:.0f} mmHg too {high}", "That was taken off.", _ZEROS
    ),
    Kind.FALL: Facts(0.03, "the limb of {name} loses about {amount:.0f} mmHg more than is usual", "", _ZEROS),
    Kind.GAIN: Facts(
        0.005, "the gain of {name} is about {0:.2f} times the right one", "That was divided out.", _GAINS
    ),
    Kind.PULSE_GAIN: Facts(
        0.01, "the pulse of {name} is about {0:.2f} times its true size", "That was divided out.", _GAINS
    ),
    Kind.RINGING: Facts(
        0.02,
        "the line of {name} rings " + _LINE,
        "That response was divided out.",
        "Check the line with a fast flush, and for air and long tubing.",
    ),
    Kind.DAMPING: Facts(
        0.02,
        "the line of {name} is damped " + _LINE,
        "That response was divided out, as far as the noise allows.",
        "Check the line for air, clots and kinks, and the signal for a heavy filter or a stenosis.",
    ),
    Kind.HEART: Facts(
        0.004,  # for the subject
        "the heart ejects in two peaks",
        "",
        "An obstructed outflow and a leaking aortic valve give such a pulse.",
    ),
    Kind.FILTER: Facts(
        0.005,
        "{name} rises more slowly than a pulse does, as if filtered at about {0:.1f} Hz",
        "",
        "Use the signal as it was recorded, and check for a damped line or a stenosis.",
    ),
    Kind.SWAP: Facts(0.005, "the sites of {name} and {other} are swapped", "They were exchanged.", _LABELS),
    Kind.SITE: Facts(0.001, "{name} comes from the {site} site", "", _LABELS),
}


@dataclass(frozen=True, eq=False)
class Fault:
    """One kind of fault in the signal `row`, at each of the sizes `sizes[candidate, parameter]`.

    `other` is the row that it was swapped with, and `site` the site that it really comes from.
    """

    kind: Kind
    row: int = 0
    sizes: Array = field(default_factory=lambda: np.zeros((1, 0)))
    other: int = 0
    site: str = ""

    def at(self, size: Array | float) -> "Fault":
        """The same fault at one size."""
        return replace(self, sizes=np.atleast_2d(size))

    def order(self, count: int) -> list[int]:
        """Which of `count` rows belongs in each place."""
        exchange = {self.row: self.other, self.other: self.row} if self.kind is Kind.SWAP else {}
        return [exchange.get(row, row) for row in range(count)]

    def true_sites(self, sites: tuple[str, ...]) -> tuple[str, ...]:
        """The site of each row once the fault is undone."""
        return (*sites[: self.row], self.site, *sites[self.row + 1 :]) if self.site else sites

    def undone(self, spectra: ComplexArray, frequencies: Array) -> ComplexArray:
        """`spectra[row, frequency]`, which start with the means, as each candidate corrects them."""
        result = np.repeat(spectra[None, self.order(len(spectra))], len(self.sizes), axis=0)
        own, size = result[:, self.row], self.sizes[:, :1]
        match self.kind:
            case Kind.CLOCK:
                own *= np.exp(2j * np.pi * frequencies * size)
            case Kind.OWN_FEET:
                result *= np.exp(2j * np.pi * frequencies * self.sizes[..., None])
            case Kind.ZERO:
                own[:, :1] -= size
            case Kind.GAIN:
                own /= size
            case Kind.PULSE_GAIN:
                own[:, 1:] /= size
            case Kind.RINGING | Kind.DAMPING | Kind.HEART:
                ratio, rows = frequencies / size, result if self.kind is Kind.HEART else own[:, None]
                rows *= restored(1 - ratio**2 + 2j * self.sizes[:, 1:] * ratio, frequencies)[:, None]
            case Kind.FILTER:
                own *= np.minimum(1 + (frequencies / size) ** 4, LARGEST_RESTORATION)
        return result

    def corrected_beat(self, beat: "MeanBeat") -> "MeanBeat":
        """`beat` without the fault, at its first size."""
        if self.kind is Kind.HEART:
            return beat
        frequencies = np.arange(beat.coefficients.shape[1]) / beat.period
        gains = np.abs(self.undone(np.ones_like(beat.coefficients), frequencies)[0])
        gains[:, 0] = 1
        order = self.order(len(gains))
        coefficients, variance = (
            self.undone(beat.coefficients, frequencies)[0],
            beat.variance[order] * gains**2,
        )
        return replace(beat, coefficients=coefficients, variance=variance, noise=beat.noise[order])

    def sensors(self, names: Sequence[str], mean: float) -> list[Sensor]:
        """The sensors that have this fault, at its first size. `mean` is that of its signal."""
        name, sizes = names[self.row], self.sizes[0].tolist()
        match self.kind:
            case Kind.CLOCK:
                return [Sensor(name, delay=sizes[0])]
            case Kind.OWN_FEET:
                return [Sensor(each, delay=late) for each, late in zip(names, sizes, strict=True)]
            case Kind.ZERO:
                return [Sensor(name, offset=sizes[0])]
            case Kind.GAIN:
                return [Sensor(name, gain=sizes[0])]
            case Kind.PULSE_GAIN:
                return [Sensor(name, gain=sizes[0], offset=mean * (1 - sizes[0]))]
            case Kind.SWAP:
                return [Sensor(name, source=names[self.other])]
        return [Sensor(name, denominator=line_denominator(*sizes))]

    def clause(self, names: Sequence[str]) -> str:
        """Words for the fault, at its first size."""
        size = self.sizes[0, :1].sum()
        words = {"name": repr(names[self.row]), "other": repr(names[self.other]), "site": self.site}
        words |= {"lags": "lags" if size > 0 else "leads", "high": "high" if size > 0 else "low"}
        clause = FACTS[self.kind].clause
        return clause.format(*self.sizes[0], amount=abs(size), ms=abs(round(1000 * size, -1)), **words)


class Change(NamedTuple):
    """Seconds in which the sensor of a signal changes, so that no window may hold them."""

    start: float
    stop: float
    signal: str


@dataclass(frozen=True)
class Event:
    """Something that a sensor did: what to say of it, what to undo, and what to leave out."""

    finding: Finding
    sensors: Sequence[Sensor] = ()
    changes: Sequence[Change] = ()


def finding(
    kind: str, text: str, signal: str | None, sizes: list[float], probability: float = 1.0, **rest: Any
) -> Finding:
    """A sensor fault, with `text` after the words that say whether it was corrected."""
    opening = "Sensor fault, corrected:" if rest.get("corrected") else "Likely sensor fault, not corrected:"
    values, size = {"sizes": sizes, "probability": min(1.0, probability)}, sizes[0] if sizes else None
    return caution(kind, f"{opening} {text}", signal=signal, size=size, about="sensor", values=values, **rest)


Candidates = Iterator[tuple[Fault, Array]]  # each fault, with the share of its odds that each size has

_CLOCK_REACH_S = 0.098
_USUAL_OFFSET_S, _HARMLESS_OFFSET_S = 0.3, 0.04
_LEVEL_STEPS = np.arange(-10.0, 11.0)  # mmHg
_USUAL_ZERO_MMHG, _HARMLESS_ZERO_MMHG = 10.0, 4.0  # 10 mmHg is a height of 14 cm
_SOUND_GAPS_MMHG = 6.0  # the width of the likelihood of a gap between sound means


def _factors(logs: Array, deviation: float) -> tuple[Array, Array]:
    density = np.gradient(logs) / (1 + (logs / deviation) ** 2) ** 2
    return np.exp(np.append(-logs, logs))[:, None], np.tile(density, 2) / (2 * density.sum())


def _lines(natural_hz: Array, damping: Array, density: Array) -> tuple[Array, Array]:
    natural_hz, damping, density = np.broadcast_arrays(natural_hz, damping, density)
    return np.column_stack([natural_hz.ravel(), damping.ravel()]), density.ravel() / density.sum()


# A line above 11 Hz hardly changes the aortic estimate. Most are that quick, and few are as slow as 4 Hz.
_RINGING_HZ = np.geomspace(4, 11, 11)[:, None]
# A damped line is known mostly by its lag, 2 damping / (2 pi natural_hz).
_LAGS_S, _DAMPINGS = np.geomspace(0.04, 0.3, 12)[:, None], np.array([0.6, 1.1, 2.5])
_FINE_HZ = np.geomspace(4, 11, 31)[:, None]
_FINE_RINGING = _lines(_FINE_HZ, np.geomspace(0.07, 0.4, 8), _FINE_HZ**2)
_SIZES = {
    Kind.RINGING: _lines(_RINGING_HZ, np.array([0.1, 0.18, 0.32]), _RINGING_HZ**2),
    # The two peaks lie 120 to 250 ms apart.
    Kind.HEART: _lines(_RINGING_HZ[:8], np.array([0.1, 0.18, 0.32]), np.ones(1)),
    Kind.DAMPING: _lines(_DAMPINGS / (np.pi * _LAGS_S), _DAMPINGS, 1 / _LAGS_S),
    Kind.FILTER: (np.geomspace(1.7, 7, 10)[:, None], np.full(10, 0.1)),
    Kind.GAIN: _factors(np.geomspace(0.06, 0.4, 10), 0.2),
    Kind.PULSE_GAIN: _factors(np.geomspace(0.15, 1.2, 9), 0.4),
}


def of_pulses(lateness: Array, in_mmhg: Mask, unknown_line: Mask, *, fine: bool) -> Candidates:
    """The faults that change a pulse. `lateness` is the seconds by which each row seems late on row 0.

    An earlier beat tells sizes apart that the population does not, so they are then `fine`.
    """
    count, sizes = len(lateness), _SIZES | {Kind.RINGING: _FINE_RINGING} if fine else _SIZES
    yield Fault(Kind.HEART, 0, _SIZES[Kind.HEART][0]), _SIZES[Kind.HEART][1]
    for row in range(count):
        kinds = [Kind.FILTER, *[Kind.RINGING, Kind.DAMPING] * bool(unknown_line[row])]
        for kind in kinds + [Kind.GAIN, Kind.PULSE_GAIN] * bool(in_mmhg[row] and in_mmhg.sum() > 1):
            yield Fault(kind, row, sizes[kind][0]), sizes[kind][1]
        if row or count > 2:  # of two clocks, either can be called the right one
            steps, step = np.linspace(-_CLOCK_REACH_S, _CLOCK_REACH_S, 57 if fine else 15, retstep=True)
            offsets = lateness[row] - np.median(np.delete(lateness, row)) + steps
            shares = step * _size_density(offsets, _USUAL_OFFSET_S, _HARMLESS_OFFSET_S)
            yield Fault(Kind.CLOCK, row, offsets[:, None]), shares
    for row, other in combinations(range(count), 2):
        yield Fault(Kind.SWAP, row, other=other), np.ones(1)


def of_levels(rows: Sequence[int], levels: Array, sites: tuple[str, ...]) -> Candidates:
    """The faults that move a mean. `levels` is the aortic mean that each of `rows` implies, in mmHg."""
    for place, row in enumerate(rows):
        offsets = levels[place] - np.median(np.delete(levels, place)) + _LEVEL_STEPS
        shares = _size_density(offsets, _USUAL_ZERO_MMHG, _HARMLESS_ZERO_MMHG)
        yield Fault(Kind.ZERO, row, offsets[:, None]), shares
        if sites[row] != "carotid":
            yield Fault(Kind.FALL, row, offsets[:, None]), 2 * shares * (offsets < 0)


def gap_evidence(gaps: Array, odds: float = 2 * FACTS[Kind.ZERO].odds + FACTS[Kind.FALL].odds) -> Array:
    """About the log evidence that `of_levels` gathers for means that lie `gaps` mmHg apart."""
    density = _size_density(np.maximum(gaps, _HARMLESS_ZERO_MMHG), _USUAL_ZERO_MMHG, _HARMLESS_ZERO_MMHG)
    return np.log(odds * _SOUND_GAPS_MMHG * density + 1e-300)


def _size_density(sizes: Array, usual: float, harmless: float) -> Array:
    """A density with a hole for the sizes that count as sound, and with tails heavy enough for any size."""
    return (np.abs(sizes) >= harmless) * (usual + harmless) / (2 * (usual + np.abs(sizes)) ** 2)
