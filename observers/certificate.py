"""Proof that an observer's error decays, checked without trusting any solver."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cbp_opt.checks import Array
from cbp_opt.observers.equations import gramian_root, lyapunov, spectral_radius
from cbp_opt.observers.errors import DesignError

_WORST_CONDITION = 1e9
_MOST_STATES = 400  # beyond which a refusal would take many seconds


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """A matrix P > 0 with F' P F < sigma^2 P for the error dynamics F (Ghasemi, Eq. 4-19, with a decay rate).

    It proves `|error[k]| <= overshoot * sigma^k * |error[0]|`.

    Attributes:
        sigma: The factor by which the error shrinks per sample.
        P: The Lyapunov matrix.
    """

    sigma: float
    P: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "P", read_only(self.P))

    def verify(self, F: Array) -> bool:
        """Whether both inequalities hold for `F` by more than rounding could account for.

        Args:
            F: The error dynamics.
        """
        if not (0 < self.sigma < 1 and F.shape == self.P.shape and np.array_equal(self.P, self.P.T)):
            return False
        if not (np.isfinite(self.P).all() and np.isfinite(F).all()):
            return False
        # Scaling P to a unit diagonal changes no sign, and keeps states of unlike size from drowning others.
        scale = np.sqrt(np.abs(np.diag(self.P))) + 1e-300
        P, F = self.P / np.outer(scale, scale), F * np.outer(scale, 1 / scale)
        size = np.linalg.norm(np.abs(F).T @ np.abs(P) @ np.abs(F) + np.abs(P))
        rounding = 4 * np.finfo(float).eps * size * np.eye(len(P))
        try:
            np.linalg.cholesky(P - rounding)
            np.linalg.cholesky(self.sigma**2 * P - F.T @ P @ F - rounding)
        except np.linalg.LinAlgError:
            return False
        return True

    @property
    def overshoot(self) -> float:
        """The square root of P's condition number."""
        return float(np.sqrt(np.linalg.cond(self.P))) if self.P.size else 1.0

    def settling_samples(self, fraction: float = 0.02) -> int:
        """A guaranteed number of samples for any initial error to fall to `fraction` of its size.

        Args:
            fraction: Between 0 and 1.
        """
        return math.ceil(math.log(fraction / self.overshoot) / math.log(self.sigma)) if self.P.size else 0

    def __repr__(self) -> str:
        return f"<Certificate: error <= {self.overshoot:.3g} * {self.sigma:.6g}^k, {len(self.P)} states>"


def read_only(values: Array) -> Array:
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def prove(F: Array, sigma: float | None = None, *, strict: bool = True) -> tuple[Certificate, Array | None]:
    """A verified certificate for `F` at the radius `sigma` or, by default, at one just beyond its poles.

    Unless it is `strict`, `sigma` gives way to a radius that rounding allows a proof of. Where the error
    grows too far in the states of `F`, the proof is for the states z of x = basis z, in which it never
    grows, and that basis is returned too.
    """
    if sigma and (certificate := _attempt(F, sigma)):
        return certificate, None
    radius, demanded = spectral_radius(F), sigma if strict else None
    if radius >= (demanded or 1):
        fault = "is unstable" if radius >= 1 else f"misses sigma = {sigma:g}"
        raise DesignError(f"The computed observer {fault}: it has a pole at radius {radius:.6g}.")
    radii = [demanded] if demanded else [max(radius, 0.1) ** power for power in (0.9, 0.5, 0.1)]
    for tried in radii:
        if certificate := _attempt(F, tried):
            return certificate, None
    for tried in radii[:2] if len(F) <= _MOST_STATES else ():
        with suppress(DesignError):
            # The root of a Lyapunov matrix has half the digits of its condition number.
            root = gramian_root(F / tried, np.eye(len(F)), largest=_WORST_CONDITION)
            if np.linalg.cond(root) < _WORST_CONDITION:
                basis = np.linalg.inv(root).astype(float)
                if certificate := _attempt(np.linalg.solve(basis, F @ basis).astype(float), tried):
                    return certificate, basis
    raise DesignError(
        f"The observer's poles lie within radius {radius:.6g}, but its error first grows so far that the "
        "decay cannot be certified in floating point."
    )


def _attempt(F: Array, sigma: float) -> Certificate | None:
    """Solve the Lyapunov equation; if that fails to verify, again with each state weighted by its size."""
    weights = np.ones(len(F))
    for _ in range(2):
        try:
            certificate = Certificate(sigma, lyapunov(F.T / sigma, np.diag(weights)))
        except DesignError:
            return None
        if certificate.verify(F):
            return certificate
        weights = np.abs(np.diag(certificate.P))
    return None
