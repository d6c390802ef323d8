"""State-space systems of any size: the layer beneath channels, plants and observers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy

from cbp_opt.checks import Array, ComplexArray

if TYPE_CHECKING:
    import control

RANK_TOLERANCE = 1e-10
"""A singular value below this share of a balanced system's size counts as zero."""

_ENTRIES_AT_ONCE = 1_000_000
_ZERO_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class System:
    """x[k+1] = A x[k] + B u[k] at `fs` hertz, or dx/dt = A x + B u without `fs`; and y = C x + D u."""

    A: Array
    B: Array
    C: Array
    D: Array
    fs: float | None = None

    @classmethod
    def static(cls, gain: Array, fs: float | None = None) -> "System":
        return cls(np.zeros((0, 0)), np.zeros((0, gain.shape[1])), np.zeros((len(gain), 0)), gain, fs)

    @classmethod
    def window(cls, signals: int, length: int, fs: float | None = None) -> "System":
        """The delay line whose output is the last `length` samples of each signal, oldest first."""
        held, size = signals * (length - 1), signals * length
        A, B = np.eye(held, k=signals), np.eye(held, signals, signals - held)
        return cls(A, B, np.eye(size, held), np.eye(size, signals, -held), fs)

    @classmethod
    def apart(cls, systems: Sequence["System"]) -> "System":
        """The systems side by side, each with its own inputs and outputs."""
        A, B, C, D = (scipy.linalg.block_diag(*(getattr(s, name) for s in systems)) for name in "ABCD")
        return cls(A, B, C, D, systems[0].fs)

    @classmethod
    def sharing_input(cls, systems: Sequence["System"]) -> "System":
        """The systems side by side, all driven by the same inputs."""
        copies = np.tile(np.eye(systems[0].B.shape[1]), (len(systems), 1))
        return cls.static(copies).then(cls.apart(systems))

    @property
    def order(self) -> int:
        return len(self.A)

    def pick(
        self, outputs: Sequence[int] | slice = slice(None), inputs: Sequence[int] | slice = slice(None)
    ) -> "System":
        return replace(self, B=self.B[:, inputs], C=self.C[outputs], D=self.D[outputs][:, inputs])

    def then(self, other: "System") -> "System":
        """This system followed by `other`."""
        A = np.block([[self.A, np.zeros((self.order, other.order))], [other.B @ self.C, other.A]])
        B, C = np.vstack([self.B, other.B @ self.D]), np.hstack([other.D @ self.C, other.C])
        return System(A, B, C, other.D @ self.D, self.fs or other.fs)

    def transposed(self) -> "System":
        return System(self.A.T, self.C.T, self.B.T, self.D.T, self.fs)

    def at(self, points: ComplexArray) -> ComplexArray:
        """The transfer matrix at each of `points` in the s- or z-plane, along the leading axes."""
        flat, identity = points.reshape(-1, 1, 1), np.eye(self.order)
        chunks = np.array_split(flat, 1 + flat.size * self.order**2 // _ENTRIES_AT_ONCE)
        gains = [self.C @ np.linalg.solve(chunk * identity - self.A, self.B[None]) for chunk in chunks]
        return (np.concatenate(gains) + self.D).reshape(*points.shape, *self.D.shape).astype(complex)

    def frequency_response(self, frequencies: Array) -> ComplexArray:
        s = np.asarray(2j * np.pi * frequencies)
        return self.at(s if self.fs is None else np.asarray(np.exp(s / self.fs)))

    def poles(self) -> ComplexArray:
        return np.linalg.eigvals(self.A).astype(complex)

    def scales(self) -> tuple[Array, Array, Array]:
        """Units for the states, inputs and outputs in which no entry dwarfs the others.

        Ranks are judged in these units, so that they do not depend on the user's.
        """
        n, (p, m) = self.order, self.D.shape
        size = np.abs(np.block([[self.A - np.diag(np.diag(self.A)), self.B], [self.C, self.D]]))
        # Entries that are rounding beside both their row and their column say nothing about units.
        largest = np.minimum(size.max(axis=1, initial=0)[:, None], size.max(axis=0, initial=0))
        rows, columns = np.nonzero(size > 1e-13 * largest)
        # Least squares on the logarithms, which draws every entry towards `rate`.
        links = np.zeros((len(rows), n + m + p))
        links[np.arange(len(rows)), columns] += 1
        links[np.arange(len(rows)), np.where(rows < n, rows, rows + m)] -= 1
        target = np.log2(self.rate) - np.log2(size[rows, columns])
        logarithms = np.linalg.solve(links.T @ links + 1e-6 * np.eye(n + m + p), links.T @ target)
        states, inputs, outputs = np.split(2.0 ** np.round(logarithms), [n, n + m])
        return states, inputs, outputs

    @property
    def rate(self) -> float:
        """The typical size of A in balanced units: 1 per sample, or the fastest pole's in 1/s."""
        fastest = float(np.abs(self.poles()).max(initial=0))
        return 1.0 if self.fs or fastest < 1e-4 * min(1.0, np.abs(self.A).max(initial=0)) else fastest or 1.0

    def in_units(self, states: Array, inputs: Array, outputs: Array) -> "System":
        """The same system for x / states, u / inputs and y / outputs."""
        x, y = states[:, None], outputs[:, None]
        return System(
            self.A * states / x, self.B * inputs / x, self.C * states / y, self.D * inputs / y, self.fs
        )

    def minimal(self) -> "System":
        """Without the modes that no input reaches or no output shows. A minimal system stays as it is."""
        states, inputs, outputs = self.scales()
        system = self.in_units(states, inputs, outputs)
        for _ in range(2):
            size = float(np.linalg.norm(system.C)) or 1.0
            seen = observable_basis(system.A / self.rate, system.C / size, RANK_TOLERANCE)
            system = System(seen.T @ system.A @ seen, seen.T @ system.B, system.C @ seen, system.D, self.fs)
            system = system.transposed()
        if system.order == self.order:
            return self
        return system.in_units(np.ones(system.order), 1 / inputs, 1 / outputs)

    def in_basis(self, basis: Array) -> "System":
        """The same system for the states z of x = basis z."""
        A, B = (np.linalg.solve(basis, matrix).astype(float) for matrix in (self.A @ basis, self.B))
        return replace(self, A=A, B=B, C=self.C @ basis)

    def structure(self) -> tuple[ComplexArray, list[int], Array]:
        """The invariant zeros, hidden modes included, the feedthrough's rank at each step, and a basis.

        Each step takes the states that the outputs without feedthrough show, and makes their next values
        outputs instead (the reduction of Emami-Naeini and Van Dooren). The last rank is that of the transfer
        matrix. If it is below the number of inputs, the system matrix loses rank everywhere: none is given.
        The basis lists the states in the order taken, and then makes the zero dynamics triangular.
        """
        scales, count = self.scales(), self.D.shape[1]
        system, states = self.in_units(*scales), np.diag(scales[0])
        A, B, C, D = (matrix / self.rate for matrix in (system.A, system.B, system.C, system.D))
        tolerance = RANK_TOLERANCE * np.linalg.norm(np.block([[A, B], [C, D]]))
        ranks = []
        while True:
            mixing, rank = row_compression(D, tolerance)
            C, D = mixing @ C, mixing @ D
            ranks.append(rank)
            if rank == count:
                break
            basis, shown = row_compression(C[rank:].T, tolerance)
            if not shown:
                return np.zeros(0, complex), ranks, states
            states[:, self.order - len(A) :] @= basis.T
            A, B, C = basis @ A @ basis.T, basis @ B, C[:rank] @ basis.T
            C, D = np.vstack([C[:, shown:], A[:shown, shown:]]), np.vstack([D[:rank], B[:shown]])
            A, B = A[shown:, shown:], B[shown:]
        A = A - B @ np.linalg.solve(D[:rank], C[:rank])
        states[:, self.order - len(A) :] @= scipy.linalg.schur(A)[1]
        return self.rate * hidden_modes(A, C[rank:]), ranks, states

    def to_control(self, **labels: Sequence[str]) -> "control.StateSpace":
        import control

        return control.StateSpace(self.A, self.B, self.C, self.D, **self.control_options(**labels))

    def control_options(self, **labels: Sequence[str]) -> dict[str, object]:
        # python-control reserves the dot.
        named = {kind: [name.replace(".", "_") for name in names] for kind, names in labels.items()}
        return {"dt": 1 / self.fs if self.fs else 0, **named}


def step_responses(A: Array, count: int) -> tuple[Array, Array]:
    """exp(A), and the state of dx/dt = A x + t^i I at t = 1, for each i below `count`."""
    n = len(A)
    generator = np.eye(n * (count + 1), k=n)
    # States of very unlike sizes, as a transfer function's are at an extreme rate, would be lost in rounding.
    generator[:n, :n], *_, units, _ = scipy.linalg.lapack.dgebal(A, scale=1)
    blocks = scipy.linalg.expm(generator)[:n].reshape(n, count + 1, n).transpose(1, 0, 2)
    blocks = blocks * units[:, None] / units
    return blocks[0], np.array([math.factorial(i) * block for i, block in enumerate(blocks[1:])])


def row_compression(matrix: Array, tolerance: float | np.floating) -> tuple[Array, int]:
    """An orthogonal Q and the rank r, such that all but the first r rows of Q @ matrix vanish."""
    directions, strengths, _ = np.linalg.svd(matrix)
    rank = int(np.sum(strengths > tolerance))
    return directions.T if rank else np.eye(len(matrix)), rank


def observable_basis(A: Array, C: Array, tolerance: float) -> Array:
    """By an orthogonal staircase; the rank of an observability matrix is meaningless at high orders."""
    seen, block = np.zeros((len(A), 0)), C.T
    while block.size and seen.shape[1] < len(A):
        for _ in range(2):
            block = block - seen @ (seen.T @ block)
        directions, strengths, _ = np.linalg.svd(block, full_matrices=False)
        fresh = directions[:, strengths > tolerance]
        seen, block = np.hstack([seen, fresh]), A.T @ fresh
    return seen


def hidden_modes(A: Array, C: Array) -> ComplexArray:
    """The eigenvalues of A that C does not show, by Hautus's test, for matrices of a size near 1.

    A staircase would amplify rounding at every step, and miss a large mode behind small ones. The
    candidates are the eigenvalues after an arbitrary output injection, which splits off any copy that shows.
    """
    candidates = np.linalg.eigvals(A - np.random.default_rng(0).standard_normal(C.T.shape) @ C)
    if len(C) and len(A):
        pencils = np.vstack([A, C]) - candidates[:, None, None] * np.eye(len(A) + len(C), len(A))
        least = np.linalg.svd(pencils, compute_uv=False)[:, -1]
        candidates = candidates[least < _ZERO_TOLERANCE * (1 + np.abs(candidates))]
    return candidates.astype(complex)
