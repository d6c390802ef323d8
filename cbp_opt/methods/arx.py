"""A transfer function trained on other subjects."""

import os
from dataclasses import dataclass

from cbp_opt import sites
from cbp_opt.errors import InputError
from cbp_opt.findings import note
from cbp_opt.identification.arx_model import ArxModel, apply_model
from cbp_opt.outputs import PathLike
from cbp_opt.recording import Recording
from cbp_opt.result import Estimate
from cbp_opt.steps import Needs, not_yet_arrived


@dataclass(frozen=True, kw_only=True)
class Arx:
    """An ARX transfer function trained on a cohort with a reference (Swamy's comparator).

    `model` comes from `cbp_opt.identification.train_arx`, or is the file that it was saved to.
    """

    model: ArxModel | PathLike | None = None

    def __post_init__(self) -> None:
        if self.model is not None:
            self._trained()

    @property
    def needs(self) -> Needs:
        return Needs(choose=self._inputs, windowed=False)

    def __call__(self, recording: Recording) -> Estimate:
        model, used = self._trained(), recording.select(self._inputs(recording))
        return Estimate(
            pressure=apply_model(model, used),
            fs=recording.fs,
            signals=used.names,
            assumed_delay=model.delay,
            extrapolated=not_yet_arrived(recording, model.delay),
            calibration="trained model",
            findings=tuple(
                note("stand-in", f"Signal {name!r} stands in for the model's {trained!r}.", signal=name)
                for name, trained in zip(used.names, model.signals, strict=True)
                if name != trained
            ),
        )

    def _inputs(self, recording: Recording) -> list[str]:
        model = self._trained()
        return [_matching_signal(recording, trained, model) for trained in model.signals]

    def _trained(self) -> ArxModel:
        model = ArxModel.load(self.model) if isinstance(self.model, str | os.PathLike) else self.model
        if not isinstance(model, ArxModel):
            given = "" if model is None else f", not a {type(model).__name__}"
            raise InputError(
                f"arx needs a trained ARX model{given}. Train one with cbp_opt.identification.train_arx "
                "and give it, or its file, as model= (--model)."
            )
        return model


def _matching_signal(recording: Recording, trained: str, model: ArxModel) -> str:
    """The signal of that name, else the only one at that site, else a lone signal that may be from there."""
    if trained in recording:
        return trained
    site = sites.site_of(trained)
    at_site = [name for name in recording.names if site is not None and sites.site_of(name) == site]
    if len(at_site) == 1:
        return at_site[0]
    if len(recording.names) == len(model.signals) == 1 and None in (site, sites.site_of(recording.names[0])):
        return recording.names[0]
    raise InputError(
        f"The model was trained on {', '.join(model.signals)}, but the recording holds "
        f"{', '.join(recording.names)}. Name the signals as in training, or train a model on these."
    )
