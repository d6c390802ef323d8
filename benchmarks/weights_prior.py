"""Fit `COSTS` of likelihood/explanations.py on simulated plants: python benchmarks/weights_prior.py.

Each explanation is forced in turn, and its weight is scored against the true input. The costs then minimise a
smooth bound on the loss of the explanation that they choose. No seed is one of those that weights.py scores.
"""

import warnings
from collections.abc import Mapping
from functools import cache
from unittest import mock

import numpy as np
from joblib import Parallel, delayed
from plants import TWISTS, twisted_case
from scipy import optimize, special

from cbp_opt.checks import Array
from cbp_opt.likelihood import explanations, fit_statistics

FIRST_SEED, CASES = 100_000, 400
# How much each kind of case counts, if not once. Plain ones have no twist.
SHARES = {
    "": 6.0,
    "short": 2.0,
    "redder noise": 2.0,
    "harmonics": 2.0,
    "arterial pulse": 10.0,
    "vibration": 0.5,
}
NEGLIGIBLE = 0.02  # an error, as a share of the input's deviation
OVERSTATED, HOPELESS, RIDGE = 0.5, 200.0, 2e-5


def trial(twist: str, seed: int) -> tuple[Array, Array]:
    """By explanation: its misfit and its signs, and its loss."""
    case, total, rows = twisted_case(twist, seed), explanations.total_costs, list[Array]()
    error = cache(lambda step: case.error_at(10 ** (step / 8)) / case.truth.std())
    samples, model = case.problem.recording.to_array(), case.problem._declaration.model

    def loss(chosen: int) -> float:
        def forced(misfits: Array, signs: Mapping[str, Array]) -> Array:
            if "red" not in signs:  # the noise has been settled
                return total(misfits, signs)
            misfits = misfits + sum(cost * signs[name] for name, cost in explanations.GIVEN.items())
            rows[:] = [misfits - misfits.min(), *(signs[name] for name in explanations.COSTS)]
            return misfits + 1e9 * (np.arange(len(misfits)) != chosen)

        with mock.patch.object(explanations, "total_costs", forced), warnings.catch_warnings(action="ignore"):
            found = fit_statistics(samples, model.response, model.recording.fs)
            off = error(round(8 * np.log10(found.weights(2, [1.0])[0])))
        # Noise that is overstated also widens the bands, and misleads the smoothers.
        return float(np.log(off + NEGLIGIBLE) + OVERSTATED * np.log(max(1, found.noise[0] / case.noise / 3)))

    losses = [loss(0)]
    for k in range(1, len(explanations.EXPLANATIONS)):
        same = np.flatnonzero(np.abs(np.array(rows)[:, :k].T - np.array(rows)[:, k]).max(axis=1) < 0.02)
        losses.append(losses[same[0]] if len(same) else losses[0] + 3 if rows[0][k] > HOPELESS else loss(k))
    return np.transpose(rows), np.array(losses)


def fitted(signs: Array, losses: Array, shares: Array) -> Array:
    def bound(costs: Array, aversion: float) -> tuple[float, Array]:
        logs = special.log_softmax(-signs @ costs, axis=1)
        tilted = logs + aversion * losses
        slopes = (np.exp(logs) - special.softmax(tilted, axis=1)) / aversion
        value = shares @ special.logsumexp(tilted, axis=1) / aversion + RIDGE * costs @ costs
        return value, np.einsum("n,nk,nkf->f", shares, slopes, signs) + 2 * RIDGE * costs

    costs = np.zeros(signs.shape[2])
    for aversion in (2.0, 0.3):  # the first has fewer false minima, and the second is nearer the mean loss
        costs = optimize.minimize(bound, costs, args=(aversion,), jac=True, bounds=[(0, None)] * len(costs)).x
    return np.asarray(costs / costs[0])


def main() -> None:
    twists = np.repeat(["", "", "short", "harmonics", *["arterial pulse"] * 3, *TWISTS], CASES).tolist()
    trials = Parallel(-1)(delayed(trial)(twist, seed) for seed, twist in enumerate(twists, FIRST_SEED))
    signs, losses = (np.array(each) for each in zip(*trials, strict=True))
    shares = np.array([SHARES.get(twist, 1) / twists.count(twist) for twist in twists])
    losses, shares = losses - losses.min(axis=1, keepdims=True), shares / shares.sum()
    found = fitted(signs, losses, shares)
    print(dict(zip(explanations.COSTS, found[1:].round(1).tolist(), strict=True)))
    for title, costs in (("in use", np.array([1, *explanations.COSTS.values()])), ("fitted", found)):
        loss = shares @ losses[np.arange(len(losses)), (signs @ costs).argmin(axis=1)]
        print(f"With the costs {title}, the error is {np.expm1(loss):.1%} above the best explanation's.")


if __name__ == "__main__":
    main()
