"""Which samples of a recording hold an arterial pulse, and what is doubtful about those."""

from cbp_opt.sensors.screening.artefacts import GAP
from cbp_opt.sensors.screening.flush import LineResponse
from cbp_opt.sensors.screening.verdict import Screening, assess, bridged, screen, screen_signals

__all__ = ["GAP", "LineResponse", "Screening", "assess", "bridged", "screen", "screen_signals"]
