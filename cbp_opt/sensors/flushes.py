"""A fast flush as evidence: it measures a line's response, which is then divided out."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from cbp_opt.channels import LinearSystem, Series
from cbp_opt.channels.sensor import Sensor, in_force, line_denominator
from cbp_opt.findings import note
from cbp_opt.result import Estimate
from cbp_opt.sensors.faults.kinds import Event
from cbp_opt.sensors.screening import LineResponse


def flush_events(lines: Sequence[LineResponse], *, correct: bool) -> list[Event]:
    """Each response holds from its flush to the next, and the first before it too. The last is noted."""
    events = []
    for name, last in {line.signal: line for line in lines}.items():
        own = [line for line in lines if line.signal == name]
        spans = pairwise([None, *(line.time_s for line in own[1:]), None])
        sensors = [
            Sensor(name, denominator=line_denominator(line.natural_hz, line.damping), start=start, stop=stop)
            for line, (start, stop) in zip(own, spans, strict=True)
        ]
        message = (
            f"The flush of {name!r} at {last.time_s:.0f} s shows a line with a natural frequency of "
            f"{last.natural_hz:.1f} Hz and a damping ratio of {last.damping:.2f}."
        ) + " The flush's response was divided out." * correct
        events.append(Event(note("line", message, signal=name, corrected=correct), sensors * correct))
    return events


def with_lines(result: Estimate, lines: Sequence[Sensor]) -> Estimate:
    """`result` with each line as part of its channel, which then ends in the signal as it was measured."""
    own = (window["start_s"] for window in result.details.get("windows", ()) if window["source"] == "own")
    channels = dict(result.channels)
    for name, sensor in in_force(channels, lines, next(own, result.start_time)).items():
        if len(sensor.denominator) > 1:
            omega, lag = sensor.denominator[2] ** -0.5, sensor.denominator[1]
            tubing = LinearSystem([[0, omega], [-omega, -lag * omega**2]], [0, omega], [1, 0], 0)
            channels[name] = Series(channels[name], tubing)
    identification = result.identification and replace(result.identification, channels=channels)
    return replace(result, channels=channels, identification=identification)
