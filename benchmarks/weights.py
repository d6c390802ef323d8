"""Automatic weights beside the best weight, on seeded random plants, inputs and colours of noise.

    python benchmarks/weights.py [CASES [FIRST_SEED]]   rewrites the table in docs/weights.md

The best weight is chosen against the true input, so it is oracle-tuned. Signals are simulated by SciPy, and
start in mid-motion. The error is the RMS over all but a twentieth of the samples at each end.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from harness import DOCS, write_table
from scipy import signal

from cbp_opt import Recording
from cbp_opt.channels import FIR
from cbp_opt.checks import Array
from cbp_opt.problems import DataFit, Problem, Smoothness, Solution, Sparsity, TotalVariation

SMOOTH = ("filtered", "band-limited", "tones", "chirp", "pulses", "walk")
# Each row of the table: its title, the term and the kinds of input.
ROWS = (
    ("Any", Smoothness, (*SMOOTH[:-1], "steps", SMOOTH[-1])),
    ("Steps", TotalVariation, ("steps",)),
    ("No steps", TotalVariation, SMOOTH),
    ("Spikes", Sparsity, ("spikes",)),
)
PLANTS = ("lag", "two lags", "resonance", "integrator", "blur", "echo")
COLOURS = ("white", "Chebyshev", "Butterworth", "red")
RUN_IN = 400


@dataclass(frozen=True)
class Case:
    label: str
    term: Callable[[Any], Any]
    problem: Problem
    truth: Array

    @property
    def scored(self) -> slice:
        return slice(len(self.truth) // 20, -len(self.truth) // 20)

    def error(self, solution: Solution) -> float:
        return float(np.sqrt(np.mean((solution.waveform - self.truth)[self.scored] ** 2)))

    def error_at(self, weight: float) -> float:
        return self.error(self.problem.replace(self.term(weight)).solve())

    def least_error(self, weight: float) -> float:
        """Over eight decades about `weight`, further if the best is at an end, and then more finely."""
        errors = {step: self.error_at(weight * 10.0**step) for step in np.arange(-4.0, 5.0)}
        while abs(best := min(errors, key=errors.__getitem__)) == max(map(abs, errors)) < 12:
            errors[best + np.sign(best)] = self.error_at(weight * 10.0 ** (best + np.sign(best)))
        return min(errors[best], *(self.error_at(weight * 10 ** (best + side)) for side in (-0.35, 0.35)))


def between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_input(rng: np.random.Generator, kind: str, count: int) -> Array:
    rate, t, white = between(rng, max(0.006, 6 / count), 0.05), np.arange(count), rng.normal(size=count)
    events = rng.random(count) < rate / 2
    events[RUN_IN + (count - RUN_IN) * np.arange(1, 4) // 4] = True
    if kind == "filtered":
        return np.asarray(signal.sosfilt(signal.butter(rng.integers(2, 5), 2 * rate, output="sos"), white))
    if kind == "band-limited":
        return np.fft.irfft(np.fft.rfft(white) * (np.fft.rfftfreq(count) < 1.5 * rate), count)
    if kind == "tones":
        tones = [(between(rng, 0.3, 1), rate * between(rng, 0.3, 1.5)) for _ in range(rng.integers(1, 4))]
        return np.sum([size * np.sin(2 * np.pi * (at * t + rng.random())) for size, at in tones], axis=0)
    if kind == "chirp":
        return np.asarray(signal.chirp(t, rate / 5, count, rate))
    if kind == "pulses":
        return np.convolve(white * events, signal.windows.gaussian(301, 0.16 / rate), "same")
    return {"steps": white[np.cumsum(events)], "walk": np.cumsum(white), "spikes": white * events}[kind]


def random_plant(rng: np.random.Generator, kind: str, drive: Array) -> tuple[Any, Array]:
    """A plant at 1 Hz, and its response."""
    pole = 2 * np.pi * between(rng, 0.008, 0.1)
    if kind in ("blur", "echo"):
        taps = signal.windows.gaussian(2 * round(2.5 / pole) + 3, 0.7 / pole)
        if kind == "echo":
            decay = np.exp(-4 * pole * np.arange(round(2 / pole) + 1))
            taps = np.convolve(decay, np.append(np.eye(1, rng.integers(3, 12)), 0.6))
        return {"y": FIR(taps / taps.sum(), 1)}, np.convolve(drive, taps / taps.sum())[: len(drive)]
    poles = {
        "lag": [-pole],
        "two lags": [-pole, -pole * between(rng, 1.2, 5)],
        "resonance": pole * np.roots([1, 2 * between(rng, 0.03, 0.7), 1]),
        "integrator": [0, -3 * pole],
    }[kind]
    system = signal.lti([], poles, pole ** len(poles))
    return system, signal.lsim(system, drive, np.arange(len(drive)))[1]


def random_noise(rng: np.random.Generator, colour: str, count: int) -> Array:
    white, corner = rng.normal(size=count), rng.uniform(0.4, 0.8)
    if colour == "Chebyshev":
        return np.asarray(signal.sosfilt(signal.cheby1(8, 0.05, corner, output="sos"), white))
    if colour == "Butterworth":
        return np.asarray(signal.sosfilt(signal.butter(rng.integers(2, 9), corner, output="sos"), white))
    return np.asarray(signal.lfilter([1], [1, -rng.uniform(0.2, 0.7) * (colour == "red")], white))


def random_case(term: Any, inputs: tuple[str, ...], seed: int) -> Case:
    rng = np.random.default_rng(seed)
    kind, plant_kind, colour = (str(rng.choice(each)) for each in (inputs, PLANTS, COLOURS))
    count, decibels = int(rng.choice([400, 800, 1600])), rng.uniform(15, 50)
    drive = random_input(rng, kind, RUN_IN + count)
    plant, response = random_plant(rng, plant_kind, drive)
    noise, clean = random_noise(rng, colour, RUN_IN + count)[RUN_IN:], response[RUN_IN:]
    y = clean + noise / noise.std() * signal.detrend(clean).std() * 10 ** (-decibels / 20)
    label = f"seed {seed}: {kind} through {plant_kind}, {colour} noise at {decibels:.0f} dB, {count} samples"
    return Case(label, term, Problem(Recording({"y": y}, 1), plant, DataFit(), term("auto")), drive[RUN_IN:])


def scores(case: Case) -> tuple[float, float, float]:
    """The error over the best weight's; and the share within the 90% band, of all samples and of events."""
    solution = case.problem.solve()
    ((weight,),) = (each.values() for each in solution.weights.values())
    ratio = case.error(solution) / min(case.least_error(weight), case.error(solution))
    lower, upper = solution.band(0.9, count=19)
    if ratio > 2:
        print(f"{case.term.__name__}, {case.label}: {ratio:.1f} times the best")
    covered, events = ((lower <= case.truth) & (case.truth <= upper))[case.scored], case.truth != 0
    if case.term is TotalVariation:
        events = np.convolve(np.diff(case.truth, prepend=case.truth[0]) != 0, np.ones(4), "same") > 0
    return ratio, float(covered.mean()), float(covered[events[case.scored]].mean())


def main(count: int = 300, first: int = 1000) -> None:
    titles = "Term, Input, Median ratio, Within 1.5, Over 3, Worst, Band covers, At spikes and steps"
    table = [titles.split(", ")]
    for title, term, inputs in ROWS:
        seeds = range(first, first + count)
        ratios, covered, events = np.transpose([scores(random_case(term, inputs, seed)) for seed in seeds])
        figures = f"{np.median(ratios):.2f}", f"{np.mean(ratios <= 1.5):.1%}", str(np.sum(ratios > 3))
        bands = f"{covered.mean():.1%}", f"{events.mean():.0%}" if len(inputs) == 1 else ""
        table.append([f"`{term.__name__}`", title, *figures, f"{ratios.max():.1f}", *bands])
    write_table("weights", table, DOCS / "weights.md")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
