"""From a plant to the inverse form, in which the unknown inputs have been solved for.

The outputs that do not show the unknown inputs u at once are advanced, and mixed by orthogonal matrices,
until z = Z(q) y = C x + D u has a D of full column rank (Silverman's structure algorithm). Then
u = D^+ (z - C x), and the rest of z is an innovation that u does not reach.

For a discrete plant q is one sample ahead. Z is then all-pass, so white measurement noise stays white, and
an ordinary Kalman gain on the inverse form gives the unbiased minimum-variance filter at the least delay.

Channels are advanced by their own delays beforehand, so they need no step. Their mixing puts the driving
signal first, which gives the plant of Ghasemi's Theorem 2.

For a continuous plant that is to be sampled, q = 1 + s * lead / fs, taken from a polynomial through the
nearest samples. The inverse form is sampled, exactly for that polynomial. So it gets none of the sampling
zeros at or beyond z = -1 that would make the plant itself unobservable.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from numpy.polynomial import polynomial
from scipy import linalg

from cbp_opt.channels.sampled import SampledChannel
from cbp_opt.channels.stages import Matrices, Rational, taps_stage
from cbp_opt.channels.system import System, step_responses
from cbp_opt.checks import Array
from cbp_opt.errors import InputError
from cbp_opt.observers.equations import square_root
from cbp_opt.observers.model import Model

_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False, repr=False)
class InverseForm:
    """x[k+1] = A x[k] + B z[k],  innovation[k] = E z[k] - C x[k],  estimate[k] = Cu x[k] + Du z[k].

    Attributes:
        A: From the state to the next.
        B: From z to the next state.
        C: From the state to the innovations.
        E: From z to the innovations.
        Cu: From the state to the estimate.
        Du: From z to the estimate.
        width: z holds so many samples of every signal, oldest first. In continuous time it holds the signals
            and then, if this is 2, their derivatives.
    """

    A: Array
    B: Array
    C: Array
    E: Array
    Cu: Array
    Du: Array
    width: int

    @property
    def order(self) -> int:
        return len(self.A)

    @cached_property
    def _schur(self) -> tuple[Array, Array, Array]:
        """A = U T U' and the size of the pole at each place on T's diagonal, shared by all design steps."""
        T, U = linalg.schur(self.A)
        radii = np.abs(np.diag(T))
        for k in np.flatnonzero(np.diag(T, -1)):
            radii[k : k + 2] = np.sqrt(abs(np.linalg.det(T[k : k + 2, k : k + 2])))
        return T, U, radii

    def _closed_loop(self, L: Array, M: Array | None = None) -> System:
        """From z to the estimate plus M times the innovations, and to those, which L feeds back."""
        M = np.zeros((len(self.Cu), len(self.C))) if M is None else M
        C, D = np.vstack([self.Cu - M @ self.C, -self.C]), np.vstack([self.Du + M @ self.E, self.E])
        return System(self.A - L @ self.C, self.B + L @ self.E, C, D)

    def _of_signals(self, mixing: Array) -> "InverseForm":
        """For other signals, of which the present ones are `mixing` times."""
        lifted = np.kron(np.eye(self.width), mixing)
        return replace(self, B=self.B @ lifted, E=self.E @ lifted, Du=self.Du @ lifted)


@dataclass(frozen=True, eq=False)
class Reduction:
    """The inverse form, driven by what is `measured` and by unit white `noise`. Both estimate (x, u).

    Each signal is first advanced by its entry of `leads`. The estimate at time k then uses `ahead` later
    samples, and its x is that at k + `state_lead`. The form's first states are the plant's in `basis`.
    `mixings` are the steps taken, for a vertex to repeat.
    """

    measured: InverseForm
    noise: InverseForm
    leads: Array
    ahead: int
    state_lead: int
    basis: Array
    mixings: list[Array]


def reduce_channels(model: Model, driving: str, form: str) -> Reduction:
    model.require_few_states()
    realised = [(channel.without_delay().matrices(), 0) for channel in model.sampled.values()]
    for k, (name, channel) in enumerate(model.sampled.items()):
        realised[k] = _strictly_proper(channel) if form == "literal" and name != driving else realised[k]
    joint = System.sharing_input([matrices.system(model.fs) for matrices, _ in realised])
    order = np.argsort([name != driving for name in model.sampled], kind="stable")
    mixing = np.linalg.cholesky(model.R).astype(float)[order]  # which undoes the whitening
    leads = np.array([c.delay_samples for c in model.sampled.values()]) - [lag for _, lag in realised]
    return replace(reduce_system(model, joint, [1], np.zeros((0, 0)), [mixing]), leads=leads)


def _strictly_proper(channel: SampledChannel) -> tuple[Matrices, int]:
    """The dynamics delayed by as many samples as they have zeros at the origin, and at least one."""
    rationals = [stage for stage in channel.stages if isinstance(stage, Rational)]
    if len(rationals) < len(channel.stages):
        return taps_stage(np.array([0.0, 1.0])).matrices().then(channel.without_delay().matrices()), 1
    b = reduce(np.convolve, (stage.b for stage in rationals), np.ones(1))
    a = reduce(np.convolve, (stage.a for stage in rationals), np.ones(1))
    lag = max(1, len(a) - len(b))
    return Rational(np.pad(b, (lag, 0)), a).matrices(), lag


def reduce_system(
    model: Model,
    plant: System,
    ranks: list[int],
    basis: Array,
    mixings: list[Array] | None = None,
    *,
    full_order: bool = False,
    wait: int = 0,
) -> Reduction:
    """In the states of `basis`, which is empty if none is estimated. A discrete plant may `wait` longer.

    `full_order` keeps the outputs from before each advance as innovations, so that every mode can move.
    """
    plant = plant.in_basis(basis) if len(basis) else plant
    m, known, delay = len(model.plant.unknown), len(model.plant.known), len(ranks) - 1 + wait
    n, p, colouring = len(basis), len(model.R), np.linalg.cholesky(model.R)
    G = square_root(np.linalg.solve(basis, np.linalg.solve(basis, model.Q).T))
    G = np.pad(G, ((0, plant.order - n), (0, 0)))
    noisy = System(plant.A, np.hstack([plant.B, G]), plant.C, np.pad(plant.D, ((0, 0), (0, G.shape[1]))))
    if plant.fs and delay > 1 and G.size and not (full_order or wait):
        # Process noise reaches the later outputs more than once. Held as states, it leaves the rest white.
        line = System.window(G.shape[1], delay).pick(outputs=slice(G.shape[1]))
        noisy = System.apart([System.static(np.eye(m + known)), line]).then(noisy)
        noisy = noisy.in_basis(np.roll(np.eye(noisy.order), n, axis=1))  # the plant's states first
    noisy = noisy.then(System.static(np.linalg.inv(colouring)))

    A, B = noisy.A, noisy.B
    if model.fs and not plant.fs:
        A, B = np.eye(n) + A * _lead(delay) / model.fs, B * _lead(delay) / model.fs
    if wait:
        C, Z = _stack(noisy, m, ranks + [m] * wait)
    else:
        C, Z, mixings = _advance(replace(noisy, A=A, B=B), m, ranks, mixings)
    if model.fs:
        C, Z = (C, Z) if full_order or wait else (C[:p], Z[:p])
    else:  # of the rows that u does not reach, only those without a derivative can be innovations
        kept = np.r_[:m, p : len(C)] if delay else np.arange(p)
        C, Z = C[kept], Z[kept]

    # From here Z holds the outputs and the inputs but u; the inputs' first powers pass through the plant.
    system = System(noisy.A, noisy.B, C, -Z[:, 0, p:])
    Z = np.delete(Z, np.s_[p : p + m], axis=2)
    Z[:, 0, p:] = 0
    form, ahead = _solve_for_input(system, m, Z, n), delay
    if model.fs and not plant.fs:
        form, ahead = _sampled(form, model.fs)
    state_lead = int(bool(plant.fs and delay))
    Cx, Dx = (form.A[:n], form.B[:n]) if state_lead else (form.Cu[:n], form.Du[:n])
    form = replace(form, Cu=np.vstack([basis @ Cx, form.Cu[n:]]), Du=np.vstack([basis @ Dx, form.Du[n:]]))

    signals = np.eye(Z.shape[2])
    measured = signals[:, : p + known].copy()
    measured[:p, :p] = np.linalg.inv(colouring)
    noise = np.delete(signals, np.s_[p : p + known], axis=1)
    if model.fs and not plant.fs:
        noise[:, p:] *= np.sqrt(model.fs)  # from an intensity to the variance of a sample
    forms = form._of_signals(measured), form._of_signals(noise)
    return Reduction(*forms, np.zeros(p + known), ahead, state_lead, basis, mixings or [])


def _advance(
    system: System, m: int, ranks: list[int], mixings: list[Array] | None
) -> tuple[Array, Array, list[Array]]:
    """C and Z (row, power, signal) with sum_j Z[:, j] q^j (y, inputs) = C x, for q x = A x + B inputs.

    The first p rows are z, and u reaches the first m of them alone. Below are the rows before each advance.
    """
    p, C = len(system.C), system.C.copy()
    Z = np.zeros((p, len(ranks), p + system.B.shape[1]))
    Z[:, 0] = np.hstack([np.eye(p), -system.D])
    used, earlier_C, earlier_Z = [], [], []
    for step, rank in enumerate(ranks):
        direct = Z[:, 0, p : p + m]
        size = np.abs(direct).max()
        used.append(mixings[step] if mixings else np.linalg.svd(direct)[0].T if rank else np.eye(p))
        C, Z = used[-1] @ C, np.tensordot(used[-1], Z, 1)
        if rank == m:
            break
        if mixings and rank and np.abs(Z[rank:, 0, p : p + m]).max() > 1e-8 * size:
            raise InputError("In every vertex the unknown inputs must reach the same outputs first.")
        Z[rank:, 0, p : p + m] = 0
        earlier_C.append(C[rank:].copy())
        earlier_Z.append(Z[rank:].copy())
        Z[rank:] = np.roll(Z[rank:], 1, axis=1)
        Z[rank:, 0, p:] = -C[rank:] @ system.B
        C[rank:] = C[rank:] @ system.A
    return np.vstack([C, *earlier_C]), np.concatenate([Z, *earlier_Z]), used


def _stack(system: System, m: int, ranks: list[int]) -> tuple[Array, Array]:
    """The same from every mixture of a window of outputs that later values of u do not reach.

    This is Sundaram and Hadjicostis's form. Its noise is not white, but its window may have any length.
    """
    p, width = len(system.C), len(ranks)
    C, Z = [system.C], np.zeros((width, p, width, p + system.B.shape[1]))
    Z[0, :, 0] = np.hstack([np.eye(p), -system.D])
    for step in range(1, width):
        Z[step] = np.roll(Z[step - 1], 1, axis=1)
        Z[step, :, 0, p:] = -C[-1] @ system.B
        C.append(C[-1] @ system.A)
    rows = Z.reshape(width * p, width, -1)
    later = rows[:, 1:, p : p + m].reshape(len(rows), -1)
    unreached = np.linalg.svd(later)[0].T[sum(ranks[:-1]) :]
    mixing = np.linalg.svd(unreached @ rows[:, 0, p : p + m])[0].T @ unreached
    return mixing @ np.vstack(C), np.tensordot(mixing, rows, 1)


def _solve_for_input(system: System, m: int, Z: Array, n: int) -> InverseForm:
    """`system` takes u and the last signals to z = Z * window. Its first `n` states are the plant's."""
    (rows, width, signals), others = Z.shape, system.B.shape[1] - m
    present = np.eye(others, width * signals, signals - others)
    z = Z.reshape(rows, -1) - system.D[:, m:] @ present
    # All inputs, from the state and from the window.
    from_state = np.pad(-np.linalg.solve(system.D[:m, :m], system.C[:m]), ((0, others), (0, 0)))
    from_window = np.vstack([np.linalg.solve(system.D[:m, :m], z[:m]), present])
    C = system.C[m:] + system.D[m:, :m] @ from_state[:m]
    # Outputs that repeat one another leave mere rounding here, on which a design would spend a huge gain.
    C[np.abs(C) < _ROUNDING * np.abs(system.C).max(axis=0, initial=0)] = 0
    return InverseForm(
        A=system.A + system.B @ from_state,
        B=system.B @ from_window,
        C=C,
        E=z[m:] - system.D[m:, :m] @ from_window[:m],
        Cu=np.vstack([np.eye(n, system.order), from_state[:m]]),
        Du=np.pad(from_window[:m], ((n, 0), (0, 0))),
        width=width,
    )


def _mirrored(form: InverseForm, fs: float) -> InverseForm:
    """With the modes mirrored that grow within a sample, whose exponential would drown the others."""
    T, U, count = linalg.schur(form.A, sort=lambda real, _: real > fs)
    if not count:
        return form
    seen = form.C @ U[:, :count]
    gramian = linalg.solve_continuous_lyapunov(T[:count, :count].T, seen.T @ seen)
    L = U[:, :count] @ np.linalg.lstsq(gramian, seen.T)[0]
    return replace(form, A=form.A - L @ form.C, B=form.B + L @ form.E)


def _sampled(form: InverseForm, fs: float) -> tuple[InverseForm, int]:
    """A continuous form of the powers of q as one of samples, and how many of those lie ahead."""
    highest, form = form.width - 1, _mirrored(form, fs)
    half = max(3, highest // 2 + 2)
    nodes = np.arange(-half, half + 1.0) if highest else np.arange(-2, 2.0)
    signals = np.eye(form.B.shape[1] // form.width)
    terms = np.array([np.kron(weights, signals) for weights in _advances(nodes, highest)])
    A, responses = step_responses(form.A / fs, len(nodes))
    responses = responses @ form.B / fs
    drive = (responses @ terms).sum(axis=0)
    # The state leaves out the share of the next instant, so that the noise of one step is nearly that of
    # one sample. Without derivatives no later sample is then needed.
    share = responses[1] if highest else drive[:, -len(signals) :]
    width = len(nodes) if highest else len(nodes) - 1
    drive, now = (one[:, : width * len(signals)] for one in (drive - share @ terms.sum(axis=0), terms[0]))
    held = share @ now
    E, Du = form.E @ now - form.C @ held, form.Du @ now + form.Cu @ held
    return InverseForm(A, drive + A @ held, form.C, E, form.Cu, Du, width), half if highest else 0


def _lead(highest: int) -> float:
    """Half a sample leaves the noise nearly white. More derivatives need more, to keep the zeros stable."""
    return max(0.5, highest / 4)


def _cardinals(nodes: Array) -> Array:
    """Column k: the coefficients of the polynomial that is 1 at node k and 0 at the others."""
    columns = np.transpose([polynomial.polyfromroots(np.delete(nodes, k)) for k in range(len(nodes))])
    return np.asarray(columns / polynomial.polyval(nodes, columns, tensor=False))


def _advances(nodes: Array, highest: int) -> Array:
    """The weights (i, j, node) that give the coefficient of t^i in q^j of a signal, for t in samples."""
    step = np.eye(len(nodes)) + _lead(highest) * np.diag(np.arange(1.0, len(nodes)), 1)
    return np.stack([np.linalg.matrix_power(step, j) @ _cardinals(nodes) for j in range(highest + 1)], axis=1)


def moved(width: int, by: int) -> Array:
    """From a window of samples to the one `by` samples later."""
    nodes = np.arange(width, dtype=np.float64) - width // 2
    return np.asarray(polynomial.polyvander(nodes + by, width - 1) @ _cardinals(nodes))
