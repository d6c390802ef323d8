"""When a monitor does what. The values were chosen on our simulated subjects."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    """Seconds of signal, never of the clock, so that no result depends on the chunks or the machine."""

    step_s: float = 0.05  # the samples of one step are handled together
    constrained_step_s: float = 0.08
    horizon_s: float = 4.0
    # Identification
    shortest_s: float = 4.0
    longest_s: float = 30.0
    interval_s: float = 10.0
    retry_s: float = 2.0
    followed_s: float = 1.0  # between two looks at the sensors
    stage_s: float = 0.15  # between the stages of an identification, so that one push has few of them
    fallback_s: float = 30.0  # for which channels that were found together outlive the loss of a signal
    outage_s: float = 10.0  # without any signal; the subject may then be another
    stale_s: float = 60.0
    # The filter
    memory_s: float = 1.5
    least_lag_s: float = 0.12  # after the wave has reached the nearest sensor
    eased_s: float = 0.003  # by which a hand-over may move the clock, until the windows are of full length
    lead_s: float = 2.0  # from a window's end to the middle of its filter's use, while a clock drifts
    fade_s: float = 1.0
    settle_s: float = 0.15
