"""How long a stream must wait before its signals have shown an input.

An unstable zero acts as an all-pass filter, which no causal estimator undoes. So it hides the latest inputs
as a delay does, until that filter's step response has settled. Smoothing waits too.
"""

from collections.abc import Callable

import numpy as np
import scipy

from cbp_opt.channels.system import System
from cbp_opt.checks import ComplexArray
from cbp_opt.problems.convolution import LONG_KERNEL, ConvolutionModel
from cbp_opt.problems.form import Form, as_squares
from cbp_opt.problems.model import Model
from cbp_opt.problems.states import StateModel

_SETTLED = 0.05
_FREQUENCIES = 60
_LONGEST = 100_000  # samples
_SAME_ZERO, _FARTHEST_ZERO = 1e-6, 1e6


def hidden_samples(model: Model) -> int:
    """Beyond the channels' own delay. Nothing is known of a nonlinear plant, or of a very long kernel."""
    delay, candidates = 0, [np.zeros(0, complex)]
    if isinstance(model, StateModel) and model.sampled is not None and model.inputs:
        delay = max(model.first_effect(on) for on in range(len(model.inputs)))
        candidates = _of_squared_down(model.sampled.system, len(model.inputs))
    elif isinstance(model, ConvolutionModel) and model.basis.width <= LONG_KERNEL:
        candidates = [channel.zeros() for channel in model.sampled.values()]
    zeros, *others = (
        each[(abs(each) > 1 + _SAME_ZERO) & (abs(each) < _FARTHEST_ZERO)] for each in candidates
    )
    for own in others:
        zeros = zeros[np.abs(zeros[:, None] - own).min(axis=1, initial=np.inf) < _SAME_ZERO * np.abs(zeros)]
    return delay + _settling(zeros)


def smoothed_samples(form: Form, variance: Callable[[], float]) -> float:
    """How far the smoothing looks ahead: one cycle at the frequency that it halves.

    `variance` is what a cost of 1 stands for.
    """
    model, terms = form.model, as_squares(form, variance).squares
    cycles = np.geomspace(min(2 / model.grid.length, 0.25), 0.4, _FREQUENCIES)
    gains, turns = np.abs(model.response(cycles * model.recording.fs)) ** 2, np.exp(2j * np.pi * cycles)
    seen = sum(fit.weights.max() * gains[:, fit.on - model.first_signal] for fit in form.fits)
    held = np.zeros((len(cycles), len(model.inputs)))
    for term in (term for own in terms.values() for term in own if term.on < len(model.inputs)):
        held[:, term.on] += np.median(term.weights) * np.abs(np.polyval(term.taps, turns)) ** 2
    passed = np.asarray(np.maximum.accumulate((seen > held)[::-1])[::-1].all(axis=1))
    return 0.0 if passed[-1] else float(1 / cycles[max(passed.sum() - 1, 0)])


def _of_squared_down(system: System, inputs: int) -> list[ComplexArray]:
    """The zeros of two random mixtures of the outputs. Those that both have are the plant's."""
    states, outputs = len(system.A), np.hstack([system.C, system.D[:, :inputs]])
    outputs /= np.linalg.norm(outputs, axis=1, keepdims=True) + 1e-300
    found = []
    for mixture in np.random.default_rng(0).standard_normal((2, inputs, len(outputs))):
        pencil = np.vstack([np.hstack([system.A, system.B[:, :inputs]]), mixture @ outputs])
        balanced = scipy.linalg.matrix_balance(pencil, permute=False)[0]
        found.append(scipy.linalg.eigvals(balanced, np.diag(np.arange(len(pencil)) < states).astype(float)))
    return found


def _settling(zeros: ComplexArray) -> int:
    """The samples that the step response of the all-pass filter with these zeros takes."""
    if not len(zeros):
        return 0
    step = np.ones(min(int(np.sum(10 / np.log(np.abs(zeros)))) + 2, _LONGEST), complex)
    for zero in zeros:
        gain = (1 - 1 / zero.conj()) / (1 - zero)
        step = scipy.signal.lfilter([gain, -gain * zero], [1, -1 / zero.conj()], step)
    return int(np.flatnonzero(np.abs(step - 1) > _SETTLED).max(initial=-1)) + 1
