"""Which samples of a recording can be used, and what is doubtful about the rest."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
import scipy  # its signal module is slow to import, and loads on first use

from cbp_opt import sites
from cbp_opt.channels import Channel
from cbp_opt.checks import Mask
from cbp_opt.errors import InputError
from cbp_opt.findings import Finding, Reported, caution, gathered
from cbp_opt.pulse.beats import Beats
from cbp_opt.pulse.runs import bridge_gaps
from cbp_opt.recording import Recording
from cbp_opt.result import Stretch
from cbp_opt.sensors.screening.artefacts import DROPOUT, FLUSH, GAP, NO_PULSE
from cbp_opt.sensors.screening.flush import LineResponse, line_response
from cbp_opt.sensors.screening.judging import LOWEST_RATE_HZ, gaps, judge
from cbp_opt.sensors.screening.occlusion import without_occlusions
from cbp_opt.sensors.screening.plausibility import implausibilities

_SAMPLED = 20_000  # enough to judge what kind of signal this is


@dataclass(frozen=True, eq=False)
class Screening(Reported):
    """The verdict on a recording.

    Attributes:
        excluded: Each signal's bad stretches, in order of time.
        usable: True where every signal is good.
        findings: Reasons to distrust the pulse that is kept: its unit, size, damping or polarity, or a
            balloon pump.
        lines: The response of a signal's line, from each fast flush that shows it, in order of time.
        beats: Those of each screened signal, outside its bad stretches.
    """

    excluded: tuple[Stretch, ...]
    usable: Mask
    findings: tuple[Finding, ...] = ()
    lines: tuple[LineResponse, ...] = ()
    beats: Mapping[str, Beats] = field(default_factory=dict)


def screen(recording: Recording) -> Screening:
    """Find the gaps in every signal, and the artefacts in those at known arterial sites.

    Each beat is judged by how well the twenty or so on either side of it explain it.

    Args:
        recording: The signals, in mmHg or any other unit.

    Returns:
        The stretches to leave out, the warnings about the rest, and what any fast flush shows.

    Raises:
        InputError: `recording` is not a `Recording`.

    Example:
        >>> from cbp_opt import Recording
        >>> from cbp_opt.pulse import screen
        >>> from cbp_opt.simulation import simulate
        >>> radial = simulate(seed=2).recording["radial"].copy()
        >>> radial[1000:1250] = 300.0
        >>> [stretch.reason for stretch in screen(Recording({"radial": radial}, fs=125.0)).excluded]
        ['flush']
    """
    if not isinstance(recording, Recording):
        raise InputError(f"screen takes a Recording, not a {type(recording).__name__}.")
    return screen_signals(recording, [name for name in recording.names if sites.site_of(name)])


def screen_signals(
    recording: Recording,
    arterial: list[str],
    uncalibrated: Collection[str] = (),
    channels: Mapping[str, Channel] | None = None,
) -> Screening:
    """`screen` with the `arterial` signals named. The units of `uncalibrated` ones are not doubted."""
    excluded: list[Stretch] = []
    findings: list[Finding] = []
    lines: list[LineResponse] = []
    beats: dict[str, Beats] = {}
    fs, usable = recording.fs, np.ones(len(recording), dtype=bool)
    for name, samples in recording.signals.items():
        if name in arterial and fs >= LOWEST_RATE_HZ:
            any_unit, known = name in uncalibrated, next(iter(beats.values()), None)
            kind, channel = recording.sensors.get(name), (channels or {}).get(name)
            found = judge(samples, fs, recording.periodic, any_unit, kind, known, channel)
            found = found if recording.periodic else without_occlusions(found)
            spans, beats[name] = found.spans, found.beats
            findings += gathered(
                implausibilities(name, found, any_unit, recording.start_time), [(-np.inf, np.inf)]
            )
        else:
            spans = gaps(samples)
        for start, stop, reason in spans:
            usable[start:stop] = False
            excluded.append(Stretch(start, stop, reason, name))
            if reason == FLUSH and (line := line_response(name, samples, fs, start, stop)):
                lines.append(line)
    if arterial and fs < LOWEST_RATE_HZ:
        message = f"A rate of {fs:g} Hz is too low to hold an arterial pulse. Check fs (--fs)."
        findings.append(caution("low rate", message, about="signal"))
    excluded.sort(key=lambda stretch: stretch.start)
    lines.sort(key=lambda line: line.time_s)
    return Screening(tuple(excluded), usable, tuple(findings), tuple(lines), beats)


def assess(
    recording: Recording,
    uncalibrated: Collection[str],
    channels: Mapping[str, Channel] | None,
    *,
    screen: bool,
) -> Screening:
    """Screening as `estimate` applies it: the gaps and, if asked, the artefacts. `channels` are known."""
    arterial = [name for name in recording.names if screen and sites.site_of(name)]
    verdict = screen_signals(recording, arterial, uncalibrated, channels)
    pulseless = sum(s.stop - s.start for s in verdict.excluded if s.reason == NO_PULSE) > len(recording) / 2
    if pulseless and not verdict.usable.any() and _is_test_input(recording, channels is not None):
        doubt = "The signals hold no arterial pulse, so they were not screened. screen=False silences this."
        said = caution("not screened", doubt, about="signal")
        return replace(screen_signals(recording, []), findings=(said,))
    doubts = [
        caution(
            "no site",
            f"Signal {name!r} was not screened for flushes and other artefacts, as its name gives no site. "
            f"Say where it was measured: signals={{{name!r}: 'radial'}} (--signals {name}=radial).",
            signal=name,
            about="signal",
        )
        for name in recording.names
        if screen and sites.is_unplaced_arterial(name)
    ]
    return replace(verdict, findings=(*verdict.findings, *doubts))


def _is_test_input(recording: Recording, known_channels: bool) -> bool:
    """Whether signals without a pulse are the outputs of a system under test, rather than a dead line."""
    samples = np.array([signal[:_SAMPLED] for signal in recording.signals.values()])
    samples = samples[:, np.isfinite(samples).all(axis=0)]
    if samples.shape[1] < 64 or not np.ptp(samples, axis=1).all():
        return False
    if known_channels and np.all(np.abs(samples.mean(axis=1)) < 0.5 * samples.std(axis=1)):
        return True
    length = min(256, samples.shape[1] // 8)
    power = scipy.signal.welch(samples, nperseg=length)[1].sum(axis=0)[1 : length // 4]
    excited = 1 + np.flatnonzero(power >= 1e-3 * power.max())  # an empty band has no coherence to judge
    with np.errstate(invalid="ignore", divide="ignore"):
        shared = [
            scipy.signal.coherence(a, b, nperseg=length)[1][excited] for a, b in combinations(samples, 2)
        ]
    return bool(shared) and all(np.median(coherence) > 0.6 for coherence in shared)


def bridged(recording: Recording, verdict: Screening) -> tuple[Recording, Mask]:
    """The recording with its shortest gaps filled where that is safe; and where a method can run on it."""
    if not (holes := [stretch for stretch in verdict.excluded if stretch.reason in (GAP, DROPOUT)]):
        return recording, verdict.usable
    gappy = {hole.signal for hole in holes}
    signals = dict(recording.signals) | {name: recording[name].copy() for name in gappy}
    for hole in holes:
        signals[hole.signal][hole.start : hole.stop] = np.nan
    for name in gappy:
        some = signals[name][np.isfinite(signals[name])][:_SAMPLED]
        if len(some) > 2 and np.diff(some).std() < 0.6 * some.std():  # it is smooth
            signals[name] = bridge_gaps(signals[name], recording.fs)
    workable = np.logical_and.reduce([np.isfinite(samples) for samples in signals.values()])
    for stretch in verdict.excluded:
        if stretch.reason not in (GAP, DROPOUT):
            workable[stretch.start : stretch.stop] = False
    return replace(recording, signals=signals), workable
