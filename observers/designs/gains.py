"""The gain of an exact observer, by the Riccati equation, pole placement or an LMI.

Where no decay is asked for, it follows from one cost:

    (variance of the inputs' error + RMS of the states') * (horizon + time constant of the decay),

with both errors over those of the first gain tried, both times in samples, and a horizon of 10 plus four
times the order. So a decay far slower than the horizon is sped up, if halving its time constant does not
double the errors, and a quicker one is left alone. The search halves or doubles the rate, from the
minimum-variance gain for the Riccati design, and from half again the open loop's rate for the others.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from cbp_opt.checks import Array, ComplexArray
from cbp_opt.errors import InputError
from cbp_opt.observers import modes
from cbp_opt.observers.certificate import Certificate, prove
from cbp_opt.observers.designs import placement
from cbp_opt.observers.designs.inequalities import around, decay_gain, noise_gain, unit_states
from cbp_opt.observers.equations import gramian_root, riccati, spectral_radius, window_covariance
from cbp_opt.observers.errors import DesignError
from cbp_opt.observers.model import CIRCLE_MARGIN, Model
from cbp_opt.observers.reduction import InverseForm

_WORTHWHILE, _MOST_REFUSALS = 1.1, 4
_NEAR_LEAST = 1.25  # an RMS error this near the least leaves a slower decay too little to gain
# Designs aim at a decay this much faster, so that rounding cannot spoil the certificate.
_MARGIN, _POLYTOPE_MARGIN = 1.05, 1.2
_FIRST_MOVED = 6  # a delay line has many modes of one speed, and moving them all is ill-conditioned
_SMALL_ORDER = 64
_FLOOR = 1e-5
_GAIN_ERROR_WEIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class Request:
    """What was asked of a design, in the z-plane. `cutoff` is in cycles per sample.

    `exact` says that the noise is wholly known, so that the minimum-variance gain stands as it is.
    """

    design: str
    sigma: float | None = None
    poles: ComplexArray | None = None
    cutoff: float | None = None
    modes: str | int = "slow"
    objective: str = "decay"
    solver: str | None = None
    exact: bool = False
    published: bool = False
    L: Array | None = None
    driving: str | None = None
    form: str = "aligned"
    delay: int | None = None
    vertices: Sequence[Model] = ()


@dataclass(frozen=True, eq=False)
class Gain:
    """L, the radius aimed at, and the M that adds the innovations to the estimate if the design sets it."""

    L: Array
    sigma: float | None = None
    M: Array | None = None
    certificate: Certificate | None = None
    bound: float = np.inf  # on the norm that was minimised
    settings: dict[str, Any] = field(default_factory=dict)

    def proof(self, F: Array, request: Request) -> tuple[Certificate, Array | None]:
        """As `prove` gives it. A radius that nobody asked for may give way."""
        strict = bool(request.sigma)
        return (self.certificate, None) if self.certificate else prove(F, self.sigma, strict=strict)


@dataclass(frozen=True, eq=False)
class Designer:
    """Designs on a `form` that unit white noise drives, whose estimate's first `states` rows are states.

    `fixed` is the radius of the slowest invariant zero, and `fast` one that no default needs to beat.
    `correct` says whether the innovations may be added to the estimate. `floor` is a variance of the input
    that no exact observer beats, if one is known. `levels` are the DC gains to each source of noise, if an
    error in them is to count.
    """

    form: InverseForm
    states: int
    fixed: float
    fast: float = modes.FAST_RADIUS
    correct: bool = True
    floor: float = 0.0
    levels: Array | None = None
    _covariances: dict[bytes, Array] = field(default_factory=dict)

    def solve(self, request: Request, vertices: Sequence[InverseForm] = ()) -> Gain:
        if (L := request.L) is not None:
            if (L[:, None] if L.ndim == 1 else L).shape != (shape := self.form.C.T.shape):
                raise InputError(f"gain must be a matrix of shape {shape}: states by innovations.")
            return Gain(L.reshape(shape))
        if vertices and not self.form.C.size:
            raise InputError("With no states or no more outputs than inputs, there is no gain to share.")
        if request.design == "place":
            return self._place(request)
        if not self.form.C.size or (
            request.design == "open loop" and modes.pole_radii(self.form)[0] < 1 - CIRCLE_MARGIN
        ):
            return Gain(np.zeros(self.form.C.T.shape), request.sigma)
        if request.design in ("kalman", "open loop"):
            return self._kalman(request)
        if vertices or request.objective != "decay" or request.modes == "all":
            return self._on_all_modes(request, vertices)
        design = partial(self._on_slow_modes, solver=request.solver)
        return design(request.sigma) if request.sigma else self._cheapest(design, self._first_radius)

    def _covariance(self, L: Array) -> Array:
        """Of the estimate's error and the innovations."""
        if (key := L.tobytes()) not in self._covariances:
            self._covariances[key] = window_covariance(self.form._closed_loop(L), self.form.width)
        return self._covariances[key]

    def correction(self, L: Array) -> Array:
        """The M with the least error for this gain. Exact data leave no innovations, so any M is exact."""
        covariance, rows = self._covariance(L), len(self.form.Cu)
        if not (self.correct and len(self.form.C)):
            return np.zeros((rows, len(self.form.C)))
        if self.levels is not None:
            # Low-pass channels put nearly all the noise at high frequencies, where a huge M would trim it a
            # little and multiply any error of the models in the pass band.
            static = self.form._closed_loop(L).at(np.asarray(1 + 0j)).real * self.levels
            covariance = covariance + _GAIN_ERROR_WEIGHT * covariance[0, 0] * static @ static.T
        sizes = np.sqrt(np.abs(np.diag(covariance)[rows:])) + 1e-150
        spread = covariance[rows:, rows:] / np.outer(sizes, sizes)
        return -np.linalg.lstsq(spread, covariance[rows:, :rows] / sizes[:, None], rcond=1e-10)[0].T / sizes

    def covariance(self, L: Array, M: Array | None = None) -> Array:
        """Of the corrected estimate's error and the innovations."""
        M = self.correction(L) if M is None else M
        mixing = np.eye(sum(M.shape))
        mixing[: len(M), len(M) :] = M
        return np.asarray(mixing @ self._covariance(L) @ mixing.T)

    def _variances(self, L: Array) -> list[Array]:
        """Of the states' errors, and of the inputs'."""
        return np.split(np.abs(np.diag(self.covariance(L))[: len(self.form.Cu)]), [self.states])

    def excess(self, L: Array, limit: float) -> float:
        """The factor by which this gain's RMS error exceeds the least, or a bound on it below `limit`."""
        own = np.array([part.sum() for part in self._variances(L)])
        if not self.form.C.size or own[1] < limit**2 * self.floor:
            return 1.0 if not self.form.C.size else float(np.sqrt(own[1] / self.floor))
        least = np.array([part.sum() for part in self._variances(self._best)])
        return float(np.sqrt(np.max(own / (least + 1e-6 * least.max() + 1e-300))))

    @cached_property
    def _first_radius(self) -> float:
        radii = modes.pole_radii(self.form)
        unmoved = max([self.fixed, *radii[radii < 1 - CIRCLE_MARGIN][_FIRST_MOVED:]])
        return float(max(modes.natural_radius(self.form, self.fast) ** 1.5, unmoved**0.9))

    def _cheapest(self, design: Callable[[float], Gain], start: float, least: Gain | None = None) -> Gain:
        """`design` at the radius of least cost. The `least` noisy gain, if given, has the radius `start`."""
        horizon, refusals = 2 / (1 - self.fast) + 4 * self.form.order, []
        units: list[list[float]] = []

        def time(radius: float) -> float:
            return float(horizon - 1 / np.log(radius))

        def priced(radius: float) -> tuple[float, Gain | None]:
            try:
                gain = least if least and radius == start else design(radius)
                if self.form.order <= _SMALL_ORDER:
                    prove(F := self.form.A - gain.L @ self.form.C, gain.sigma, strict=False)
                    radius = max(spectral_radius(F), radius**2, self.fast)
                states, inputs = self._variances(gain.L)
                units.append([inputs.sum() + 1e-300, states.sum() ** 0.5 + 1e-150])
            except DesignError as error:
                refusals.append(error)
                return np.inf, None
            counted = [len(inputs) > 0, len(states) > 0]
            return time(radius) * float(np.divide(units[-1], units[0]) @ counted), gain

        radius, (cost, best) = start, priced(start)
        while best and time(radius) > _WORTHWHILE * time(faster := max(radius**2, self.fixed**0.9)):
            if not (tried := priced(faster))[0] < cost:
                break
            radius, (cost, best) = faster, tried
        slower = radius >= start and not least
        while slower and len(refusals) <= _MOST_REFUSALS:
            if best and self.excess(best.L, _NEAR_LEAST) < _NEAR_LEAST:
                break
            radius = radius**0.5
            if _WORTHWHILE * (tried := priced(radius))[0] < cost:
                cost, best = tried
            elif best:
                break
        if best is None:
            raise refusals[-1]
        return best

    @cached_property
    def _with_floor(self) -> InverseForm:
        """A trace of noise on each state and innovation, so that a mode without noise is corrected too."""
        form, (rows, n) = self.form, self.form.C.shape
        size = _FLOOR * (np.linalg.norm(form.E) or 1.0)
        on_states = size * (1 - self.fast) / (np.linalg.norm(form.C) or 1.0) * np.eye(n, n + rows)
        B, E = np.hstack([form.B, on_states]), np.hstack([form.E, size * np.eye(rows, n + rows, n)])
        return replace(form, B=B, E=E, Du=np.pad(form.Du, ((0, 0), (0, n + rows))))

    def _riccati(self, sigma: float) -> Array:
        """The Kalman gain for the form sped up by 1 / sigma. One noise enters its state and innovations."""
        form = self._with_floor
        B, E = form.B / sigma, form.E
        return sigma * riccati(form.A / sigma, form.C, B @ B.T, E @ E.T, -B @ E.T)[1]

    @cached_property
    def _best(self) -> Array:
        return self._riccati(1.0)

    def _kalman(self, request: Request) -> Gain:
        def within(radius: float) -> Gain:
            return Gain(self._riccati(radius), radius)

        if request.sigma or request.exact:
            return within(request.sigma) if request.sigma else Gain(self._best)
        slowest = min(max(spectral_radius(self.form.A - self._best @ self.form.C), self.fast), 1 - 1e-12)
        return self._cheapest(within, slowest, Gain(self._best, slowest**0.9, settings={"sigma": None}))

    def _place(self, request: Request) -> Gain:
        def within(radius: float) -> Gain:
            slow = modes.slow_modes(self.form, radius)
            L = placement.placed(slow, placement.mirrored_poles(slow, radius**_MARGIN))
            return Gain(L, radius, settings={"cutoff": None, "modes": slow.order})

        form, poles, which, cutoff = self.form, request.poles, request.modes, request.cutoff
        if poles is None and cutoff is None and which == "slow":
            return within(request.sigma) if request.sigma else self._cheapest(within, self._first_radius)
        if which == "all" and form.order > 2 * placement.MOST_PLACED:
            raise DesignError(f"Placing {form.order} poles is beyond floating point. {placement.MEND}")
        if isinstance(which, int) and which > form.order:
            raise InputError(f"The plant has {form.order} modes, so {which} cannot move.")
        if which == "slow" and poles is None:
            moved = modes.slow_modes(form, self._first_radius)
        else:
            count = form.order if which == "all" or poles is None else len(poles)
            moved = modes.slowest_modes(form, which if isinstance(which, int) else count)
        if poles is None:
            cutoff = cutoff or placement.least_gain_cutoff(moved, self._first_radius)
            poles = placement.butterworth_poles(moved.order, cutoff)
        elif len(poles) != moved.order:
            raise InputError(
                f"{len(poles)} poles were given, and {moved.order} modes can move: a complex pair moves "
                f"together, and an invariant zero not at all. Give {moved.order} poles."
            )
        L = placement.placed(moved, poles)
        placement.require_achieved(self.form.A - L @ self.form.C, poles)
        return Gain(L, settings={"cutoff": cutoff, "modes": moved.order})

    @cached_property
    def _innovation_noise(self) -> Array:
        E = self._with_floor.E
        return np.asarray(E @ E.T + 1e-4 * np.diag(np.sum(E**2, axis=1)))

    def _on_slow_modes(self, radius: float, solver: str | None) -> Gain:
        slow = modes.slow_modes(self.form, radius)
        if not slow.order:
            return Gain(np.zeros(self.form.C.T.shape), radius)
        asked, whitening = radius**_MARGIN, np.linalg.inv(np.linalg.cholesky(self._innovation_noise))
        seen = whitening @ slow.C
        # The least gain that meets the decay has the Gramian of the reversed modes as its P. In states where
        # that is the identity, the inequality is well scaled.
        backward = np.linalg.inv(slow.A / asked**_MARGIN)
        root = gramian_root(backward, np.vstack([seen @ backward, 1e-12 * np.abs(seen).max() * backward]))
        A, C = (np.linalg.solve(root.T, matrix.T).T.astype(float) for matrix in (root @ slow.A, seen))
        found = decay_gain([(A, C)], asked, solver)
        L = slow.basis @ np.linalg.solve(root, found.L) @ whitening
        return Gain(L, radius, settings={"solver": found.solver})

    def _on_all_modes(self, request: Request, vertices: Sequence[InverseForm]) -> Gain:
        """Solve for the difference from the Riccati gain, whose stable error gives good states."""
        forms, sigma, objective = [self.form, *vertices], request.sigma, request.objective
        if sigma is None and vertices:
            sigma = max(self.fixed**0.5, *(modes.natural_radius(form, self.fast) for form in forms))
        elif sigma is None and objective == "decay":
            sigma = self._first_radius
        asked = (sigma or 1.0) ** (_POLYTOPE_MARGIN if vertices else _MARGIN)
        start = self._riccati(asked) if sigma else self._kalman(request).L
        whole = objective == "decay" or bool(vertices)  # a solver's certificate has to cover every state
        left, right = unit_states(self._with_floor, start, asked, truncate=not whole)
        seen = self.form.C @ right
        mixing = np.linalg.inv(np.linalg.cholesky(seen @ seen.T + self._innovation_noise))
        unit = float(np.sqrt(sum(map(np.sum, self._variances(start))))) or 1.0
        if objective == "decay" and len(left) == np.count_nonzero(left):
            start = np.zeros_like(start)  # without it the matrices stay sparse
        models = [around(form, start, mixing, left, right, unit) for form in forms]
        if objective == "decay":
            found = decay_gain([(model.A, model.C) for model in models], asked, request.solver)
        else:
            found = noise_gain(models, objective, asked, request.solver, correct=self.correct)
        L, P = start + right @ found.L @ mixing, left.T @ found.P @ left
        M = None if found.M is None or objective == "h2" else unit * found.M @ mixing
        certificate = Certificate(sigma, (P + P.T) / 2) if vertices and sigma else None
        if certificate and not all(certificate.verify(form.A - L @ form.C) for form in forms):
            raise DesignError(
                f"The solver's certificate for sigma = {sigma:.6g} fails at a vertex. Raise sigma, or shrink "
                "the polytope."
            )
        return Gain(L, sigma, M, certificate, unit * found.bound, {"solver": found.solver})
