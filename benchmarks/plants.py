"""Seeded random plants, inputs and noise, as problems whose true input is known.

Signals are simulated by SciPy, and start in mid-motion. The error is the RMS over all but a twentieth of the
samples at each end.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import signal

from cbp_opt import Recording
from cbp_opt.channels import FIR
from cbp_opt.checks import Array
from cbp_opt.problems import DataFit, Problem, Smoothness, Solution
from cbp_opt.simulation import Subject, simulate

SMOOTH = ("filtered", "band-limited", "tones", "chirp", "pulses", "walk")
ANY = (*SMOOTH[:-1], "steps", SMOOTH[-1])
PLANTS = ("lag", "two lags", "resonance", "integrator", "blur", "echo")
COLOURS = ("white", "Chebyshev", "Butterworth", "red")
SITES = ("radial", "femoral")
RUN_IN = 400
# What makes a case harder, with the range of its signal-to-noise ratio in dB.
TWISTS = {
    "short": (15, 50),
    "little noise": (50, 110),
    "much noise": (0, 15),
    "redder noise": (15, 50),
    "bursts of noise": (15, 50),
    "filtered record": (15, 50),
    "spikes": (15, 100),
    "harmonics": (20, 100),
    "white input": (15, 80),
    "vibration": (30, 70),
    "single blow": (20, 70),
    "arterial pulse": (15, 60),
}


@dataclass(frozen=True)
class Case:
    label: str
    term: Callable[[Any], Any]
    problem: Problem
    truth: Array
    noise: float = 0.0  # its deviation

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
    correlation = rng.uniform(0.6, 0.9) if colour == "redder" else rng.uniform(0.2, 0.7) * (colour == "red")
    return np.asarray(signal.lfilter([1], [1, -correlation], white))


def random_case(term: Any, inputs: Sequence[str], seed: int, twist: str = "") -> Case:
    """A `twist` from `TWISTS` makes it harder."""
    rng, fs = np.random.default_rng(seed), 1.0
    kind, plant_kind, colour = (str(rng.choice(each)) for each in (inputs, PLANTS, COLOURS))
    count = int(rng.choice([60, 120, 200] if twist == "short" else [400, 800, 1600]))
    decibels = rng.uniform(*TWISTS.get(twist, (15, 50)))
    drive = _twisted_input(rng, twist, random_input(rng, kind, RUN_IN + count))
    plant, response = random_plant(rng, plant_kind, drive)
    noise = random_noise(rng, "redder" if twist == "redder noise" else colour, RUN_IN + count)
    if twist == "arterial pulse":
        subject, site = _subject(int(rng.integers(80))), str(rng.choice(SITES))
        fs, plant, plant_kind, count = (
            subject.clean.fs,
            {"y": subject.channels[site]},
            site,
            max(2 * count, 1600),
        )
        drive, response = subject.reference[: RUN_IN + count], subject.clean[site][: RUN_IN + count]
        noise = random_noise(rng, colour := str(rng.choice([colour, "white"])), RUN_IN + count)
    elif twist == "single blow" and plant_kind != "integrator" and rng.random() < 0.5:
        poles = 0.97 * np.exp(2j * np.pi * between(rng, 0.05, 0.4) * np.array([1, -1]))
        unmodelled = signal.lfilter([1, -1], np.poly(poles).real, drive)
        response = response + unmodelled * between(rng, 0.003, 0.05) * response.std() / unmodelled.std()
    elif twist == "filtered record":
        anti_alias = signal.cheby1(8, 0.05, rng.uniform(0.4, 0.8), output="sos")
        rows = signal.sosfiltfilt(anti_alias, [drive, response, rng.normal(size=len(noise))])[:, :-60]
        drive, response, noise = rows
        noise = noise + between(rng, 0.001, 0.1) * rng.normal(size=len(noise))
    clean = response[RUN_IN:]
    noise = _in_bursts(rng, noise[RUN_IN:], clean) if twist == "bursts of noise" else noise[RUN_IN:]
    y = clean + noise / noise.std() * signal.detrend(clean).std() * 10 ** (-decibels / 20)
    label = f"seed {seed}: {kind} through {plant_kind}, {colour} noise at {decibels:.0f} dB, {count} samples"
    problem = Problem(Recording({"y": y}, fs), plant, DataFit(), term("auto"))
    return Case(f"{twist} {label}".strip(), term, problem, drive[RUN_IN:], float(np.std(y - clean)))


def twisted_case(twist: str, seed: int) -> Case:
    return random_case(Smoothness, ANY, seed, twist)


def _twisted_input(rng: np.random.Generator, twist: str, drive: Array) -> Array:
    count = len(drive)
    if twist == "spikes":
        return random_input(rng, "spikes", count)
    if twist == "white input":
        return np.asarray(signal.lfilter([1], [1, -rng.uniform(0, 0.9)], rng.normal(size=count)))
    if twist == "harmonics":
        orders = np.arange(1, rng.integers(4, 16))[:, None]
        cycles = orders * between(rng, 0.005, 0.02) * np.arange(count) + rng.random(orders.shape)
        return np.asarray(np.sum(np.cos(2 * np.pi * cycles) / orders ** rng.uniform(0, 2), axis=0))
    if twist == "vibration":
        band = signal.butter(2, between(rng, 0.1, 0.5) * np.array([0.7, 1.3]), "band", output="sos")
        extra = signal.sosfilt(band, rng.normal(size=count))
        return np.asarray(drive + extra * between(rng, 0.1, 1) * drive.std() / extra.std())
    if twist == "single blow":
        t = (np.arange(count) - RUN_IN - (count - RUN_IN) * rng.uniform(0.1, 0.7)) / between(rng, 3, 20)
        bell = np.exp(-t * t / 2)
        return np.asarray(rng.choice([bell, bell * np.sin(2 * t), np.cos(t.clip(-np.pi / 2, np.pi / 2))]))
    return drive


@cache
def _subject(seed: int) -> Subject:
    uneven: dict[str, Any] = {"ectopic_rate": 0.1, "variability": 3} if seed % 3 == 0 else {}
    return simulate(seed + 1000, fs=250 if seed % 4 == 0 else 125, sites=SITES, **uneven)


def _in_bursts(rng: np.random.Generator, noise: Array, clean: Array) -> Array:
    """With outliers, with a loud spell, or growing with the signal."""
    count, first = len(noise), rng.uniform(0, 0.75)
    place = np.arange(count) / count - first
    outliers = 1 + (rng.random(count) < 0.02) * between(rng, 5, 50)
    spell = np.where((place > 0) & (place < rng.uniform(0.1, 0.5)), between(rng, 2, 10), 1)
    return np.asarray(noise * rng.choice([outliers, spell, np.abs(clean) / clean.std() + 0.1]))
