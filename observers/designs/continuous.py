"""The unknown-input observer in continuous time (Darouach, Zasadzinski and Xu), as a `control.StateSpace`.

Under the rank condition the inverse form takes the signals s and their first derivatives:
dx/dt = A x + B0 s + B1 ds/dt. The state x - B1 s needs no derivative. Its gain L is designed on I + h A for
a short step h, by the discrete designs: a disc |1 + h s| < sigma lies left of Re s = -(1 - sigma) / h, so the
discrete certificate proves that decay rate, and placed poles map exactly.
"""

from dataclasses import replace
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from cbp_opt import checks
from cbp_opt.channels.system import System
from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.observers.certificate import Certificate, read_only
from cbp_opt.observers.designs.exact import reductions, settings_of, warn
from cbp_opt.observers.designs.gains import Designer, Request
from cbp_opt.observers.designs.placement import checked_poles
from cbp_opt.observers.equations import spectral_radius
from cbp_opt.observers.errors import DesignError
from cbp_opt.observers.feasibility import require_feasible
from cbp_opt.observers.model import Model
from cbp_opt.observers.modes import describe
from cbp_opt.observers.reduction import InverseForm

# The step, as a share of the fastest time constant. An LMI over all modes needs a longer one to be solvable.
_STEP, _LMI_STEP = 1e-3, 5e-2
_BANDWIDTH_OVER_RATE = 1e3
_NOISE_BAND_OVER_RATE = 30.0


class ContinuousObserver(control.StateSpace):  # type: ignore[misc]
    """From the outputs and then the known inputs to the states and then the unknown inputs.

    Attributes:
        design: "kalman", "place" or "lmi".
        gain: The matrix L that feeds the innovations back to the state.
        error_dynamics: The F of de/dt = F e, for the error e of the states.
        certificate: Proof that this error decays, for I + F * settings["step"].
        settings: The design's options, with "decay_rate" in 1/s as the certificate proves it.
    """

    design: str
    gain: Array
    error_dynamics: Array
    certificate: Certificate
    settings: dict[str, Any]

    def verify(self) -> bool:
        """Check the certificate against the error dynamics, in NumPy."""
        F = self.error_dynamics
        return self.certificate.verify(np.eye(len(F)) + self.settings["step"] * F)

    def state_space(self) -> control.StateSpace:
        """This system, as the other observers give theirs."""
        return self

    def run(self, *arguments: Any, **options: Any) -> None:
        """Raise `InputError`: samples need an observer that was designed for their rate."""
        raise InputError(
            "This observer is in continuous time. For sampled signals or C, design it with fs=; "
            "or simulate it with control.forced_response."
        )

    stream = to_c = run


def continuous_observer(
    model: Model, request: Request, decay_rate: float | None, poles: ArrayLike | None, bandwidth: float | None
) -> ContinuousObserver:
    found, plant = require_feasible(model), model.plant
    n, zeros = len(plant.states), np.array(found.zeros, complex)
    wanted = checked_poles(poles, continuous=True)
    if decay_rate and len(zeros) and zeros[0].real >= -decay_rate:
        raise DesignError(
            f"The invariant zero at {describe(zeros[0], 's')} is a pole of every unknown-input observer. Ask "
            f"for a decay rate below {-zeros[0].real:.6g}, or add a sensor without that zero."
        )
    reduced = reductions(model, found, request)
    form, *_ = noise = [_without_derivatives(reduction.noise) for reduction in reduced]
    rate = max(plant.linear.rate, decay_rate or 0.0)
    kept = np.append(zeros + (decay_rate or 0.0), () if wanted is None else wanted)
    share = _LMI_STEP if request.objective != "decay" or len(noise) > 1 else _STEP
    fastest = max(rate, spectral_radius(form.A))
    step = float(min([share / fastest, *(0.1 * -kept.real / np.abs(kept) ** 2)]))

    # Noise also passes straight to the estimate. Counted up to a plausible bandwidth, it shows a default
    # how little a faster decay adds.
    direct = np.sqrt(_NOISE_BAND_OVER_RATE * rate) * (request.objective == "decay")
    stepped = [replace(f, A=np.eye(n) + step * f.A, B=step**0.5 * f.B, E=f.E / step**0.5) for f in noise]
    stepped = [replace(f, Cu=f.Cu[:n], Du=direct * f.Du[:n]) for f in stepped]
    fixed = float(np.abs(1 + step * zeros).max(initial=0))
    mapped = None if wanted is None else 1 + step * wanted
    request = replace(request, sigma=1 - step * decay_rate if decay_rate else None, poles=mapped)
    designer = Designer(stepped[0], n, fixed, 1 - step * rate, correct=False)
    gain = designer.solve(request, stepped[1:])
    L, measured = gain.L / step, reduced[0].measured
    system = _without_derivatives(measured)._closed_loop(L).pick(slice(len(measured.Cu)))
    certificate, basis = gain.proof(np.eye(n) + step * system.A, request)
    system = system if basis is None else system.in_basis(basis)
    warn(designer.excess(gain.L, 0), request, [])

    error_dynamics, settings = system.A, settings_of(request, gain, 1 / step)
    del settings["sigma"]
    if bandwidth is not None:
        bandwidth = checks.number("bandwidth", bandwidth, above=0)
    if measured.width > 1:
        settings["bandwidth"] = bandwidth = bandwidth or _BANDWIDTH_OVER_RATE * rate / (2 * np.pi)
        system = _low_passed(system, measured.Du[n:, len(plant.signals) :], 2 * np.pi * bandwidth)

    options = system.control_options(inputs=plant.signals, outputs=replace(model, channels=None).results)
    observer = ContinuousObserver(system.A, system.B, system.C, system.D, **options)
    observer.design, observer.gain = request.design, read_only(L)
    observer.error_dynamics = read_only(error_dynamics)
    observer.certificate = certificate
    observer.settings = settings | {"step": step, "decay_rate": (1 - certificate.sigma) / step}
    if not observer.verify():
        raise DesignError("The certificate does not prove that this observer's error decays.")
    return observer


def _without_derivatives(form: InverseForm) -> InverseForm:
    """In the state x - B1 s. The inputs' estimate is left without its term in ds/dt."""
    if form.width == 1:
        return form
    (B0, B1), (E, _), (Du, _) = (np.hsplit(matrix, 2) for matrix in (form.B, form.E, form.Du))
    return InverseForm(form.A, B0 + form.A @ B1, form.C, E - form.C @ B1, form.Cu, Du + form.Cu @ B1, 1)


def _low_passed(system: System, slopes: Array, corner: float) -> System:
    """With `slopes` times ds/dt added to the last outputs, and those passed through corner / (s + corner)."""
    m, identity = len(slopes), np.eye(len(slopes))
    low_pass = System(-corner * identity, corner * identity, identity, 0 * identity)
    direct = np.pad(corner * slopes, ((len(system.C) - m, 0), (0, 0)))
    # The low-passed derivative of s is corner * (s - its low-passed value).
    filters = System.apart([System.static(np.eye(len(system.C) - m)), low_pass])
    joined = replace(system, D=system.D - direct).then(filters)
    return replace(joined, D=joined.D + direct)
