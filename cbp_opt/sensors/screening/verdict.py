"""Which samples of a recording can be used, and what is doubtful about the rest."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from cbp_opt import sites
from cbp_opt.checks import Mask
from cbp_opt.errors import InputError
from cbp_opt.findings import Finding, Reported, caution, gathered
from cbp_opt.pulse.beats import Beats
from cbp_opt.recording import Recording
from cbp_opt.result import Stretch
from cbp_opt.sensors.screening.artefacts import FLUSH
from cbp_opt.sensors.screening.flush import LineResponse, line_responses
from cbp_opt.sensors.screening.judging import LOWEST_RATE_HZ, gaps, judge
from cbp_opt.sensors.screening.plausibility import implausibilities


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
    recording: Recording, arterial: list[str], uncalibrated: Collection[str] = ()
) -> Screening:
    """`screen` with the `arterial` signals named. The units of `uncalibrated` ones are not doubted."""
    excluded: list[Stretch] = []
    findings: list[Finding] = []
    lines: list[LineResponse] = []
    beats: dict[str, Beats] = {}
    fs, usable = recording.fs, np.ones(len(recording), dtype=bool)
    for name, samples in recording.signals.items():
        if name in arterial and fs >= LOWEST_RATE_HZ:
            any_unit, finger_cuff = name in uncalibrated, recording.sensors.get(name) == sites.FINGER_CUFF
            known = next(iter(beats.values()), None)
            found = judge(
                samples,
                fs,
                periodic=recording.periodic,
                any_unit=any_unit,
                finger_cuff=finger_cuff,
                known=known,
            )
            spans, beats[name] = found.spans, found.beats
            if found.envelope is not None:
                doubts = implausibilities(name, found.envelope, found.beats, any_unit, recording.start_time)
                findings += gathered(doubts, [(-np.inf, np.inf)])
        else:
            spans = gaps(samples)
        stretches = [Stretch(*span, name) for span in spans]
        for stretch in stretches:
            usable[stretch.start : stretch.stop] = False
        lines += line_responses(samples, fs, [stretch for stretch in stretches if stretch.reason == FLUSH])
        excluded += stretches
    if arterial and fs < LOWEST_RATE_HZ:
        message = f"A rate of {fs:g} Hz is too low to hold an arterial pulse. Check fs (--fs)."
        findings.append(caution("low rate", message, about="signal"))
    excluded.sort(key=lambda stretch: stretch.start)
    lines.sort(key=lambda line: line.time_s)
    return Screening(tuple(excluded), usable, tuple(findings), tuple(lines), beats)
