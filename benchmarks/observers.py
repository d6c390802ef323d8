"""Designing and running observers on Liu's two tube-load channels."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import control
import numpy as np
from harness import Row, duration, seconds, speedup

from cbp_opt import EstimateWarning, Recording
from cbp_opt.channels import TubeLoad
from cbp_opt.observers import (
    DesignError,
    kalman_smoother,
    uio_kalman,
    uio_lmi,
    uio_pp,
    unknown_input_observer,
)
from cbp_opt.simulation import add_noise, simulate

CHANNELS = {"radial": TubeLoad(0.0869, 94.6, 16.6), "femoral": TubeLoad(0.0644, 82.5, 40.6)}
RATES = (50, 125, 250, 500, 1000)
FS = 125.0


def _recording(minutes: int) -> Recording:
    pressure = np.resize(simulate(duration=60, fs=FS, periodic=True).reference, round(minutes * 60 * FS))
    signals = {name: channel.simulate(pressure, FS, start="steady") for name, channel in CHANNELS.items()}
    return add_noise(Recording(signals, FS), 25)


def _designs() -> Iterator[Row]:
    for name, design in (("pole-placement", uio_pp), ("LMI", uio_lmi), ("Kalman", uio_kalman)):
        verified = all(design(CHANNELS, fs).verify() for fs in RATES)
        times = [seconds(partial(design, CHANNELS, fs), repeats=2) for fs in RATES]
        yield Row(
            f"Default {name} observer, designed and verified at {', '.join(map(str, RATES))} Hz",
            ", ".join(map(duration, times)),
            target="each at most 1 s",
            met=verified and max(times) <= 1,
        )


def _offline() -> Iterator[Row]:
    recording, observer = _recording(60), uio_kalman(CHANNELS, FS)
    system, late = observer.state_space(), round(observer.latency * FS)
    results = []
    baseline = seconds(
        lambda: results.append(control.forced_response(system, inputs=recording.to_array()).outputs[0]),
        repeats=1,
    )
    difference = np.abs(observer.run(recording, edges="rest")[:-late] - results[0][late:]).max()
    yield speedup(
        "An observer over 1 hour at 125 Hz, from rest",
        seconds(lambda: observer.run(recording, edges="rest"), repeats=5),
        "`control.forced_response`",
        baseline,
        target=50,
        agrees=difference <= 1e-8,
        note=f"equal within {difference:.0e}",
    )
    yield speedup(
        "The same, with both ends fitted", seconds(lambda: observer.run(recording)), "the same", baseline
    )


def _streaming() -> Row:
    recording = _recording(1)
    observer = kalman_smoother(CHANNELS, recording, lag=0.05)
    samples = [dict(zip(recording.names, column, strict=True)) for column in recording.to_array().T]

    def feed() -> None:
        stream = observer.stream(edges="hold")
        for sample in samples:
            stream.push(sample)

    return Row(
        "A Kalman smoother streamed one sample at a time", f"{duration(seconds(feed) / len(samples))} each"
    )


def _plant() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    A, B, C = (rng.standard_normal(shape) for shape in [(20, 20), (20, 3), (5, 20)])
    plant = control.ss(0.95 * A / np.abs(np.linalg.eigvals(A)).max(), B, C, 0, 0.01)
    design = partial(unknown_input_observer, plant, None, range(3))
    times = [seconds(partial(design, name), repeats=2) for name in ("kalman", "place", "lmi")]
    yield Row(
        "A plant of 20 states and 3 unknown inputs: the filter, pole placement, an LMI",
        ", ".join(map(duration, times)),
        target="each at most 1 s",
        met=max(times) <= 1,
    )
    observer, outputs, results = design(), rng.standard_normal((5, 100_000)), []
    warnings.simplefilter("ignore", EstimateWarning)  # these outputs are nothing but noise
    system = observer.state_space()
    baseline = seconds(
        lambda: results.append(control.forced_response(system, inputs=outputs).outputs), repeats=1
    )
    difference = np.abs(observer.run(outputs).inputs[:, 1000:-1] - results[0][20:, 1001:]).max()
    yield speedup(
        "That filter over 100,000 samples",
        seconds(lambda: observer.run(outputs), repeats=5),
        "`control.forced_response`",
        baseline,
        target=50,
        agrees=difference <= 1e-8,
        note=f"equal within {difference:.0e}",
    )


def _slab() -> Row:
    A = 9 * (np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30))

    def design(depth: int) -> None:
        with suppress(DesignError):
            unknown_input_observer((A, np.eye(30, 1), np.eye(1, 30, depth), 0), 10)

    times = [seconds(partial(design, depth), repeats=1) for depth in (0, 4, 10, 29)]
    return Row(
        "A heat slab of 30 states with its sensor at four depths: an observer or a refusal",
        ", ".join(map(duration, times)),
        target="each at most 1 s",
        met=max(times) <= 1,
    )


def rows() -> Iterator[Row]:
    yield from _designs()
    yield from _offline()
    yield _streaming()
    yield from _plant()
    yield _slab()
