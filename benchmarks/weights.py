"""Automatic weights beside the best weight, on seeded random plants, inputs and colours of noise.

    python benchmarks/weights.py [CASES [FIRST_SEED]]   rewrites the tables in docs/weights.md

The best weight is chosen against the true input, so it is oracle-tuned.
"""

import sys
import warnings
from collections.abc import Sequence

import numpy as np
from harness import DOCS, write_table
from joblib import Parallel, delayed
from plants import ANY, SMOOTH, TWISTS, Case, random_case, twisted_case

from cbp_opt.problems import Smoothness, Sparsity, TotalVariation

FAR_OFF = 0.15  # of the input's deviation
# Each row of the table: its title, the term and the kinds of input.
ROWS = (
    ("Any", Smoothness, ANY),
    ("Steps", TotalVariation, ("steps",)),
    ("No steps", TotalVariation, SMOOTH),
    ("Spikes", Sparsity, ("spikes",)),
)


def scores(case: Case) -> tuple[float, float, float]:
    """The error over the best weight's; and the share within the 90% band, of all samples and of events."""
    solution = case.problem.solve()
    ((weight,),) = (each.values() for each in solution.weights.values())
    ratio = case.error(solution) / min(case.least_error(weight), case.error(solution))
    lower, upper = solution.band(0.9, count=19)
    if ratio > 2:
        print(f"{case.term.__name__}, {case.label}: {ratio:.1f} times the best")
    covered, events = ((lower <= case.truth) & (case.truth <= upper))[case.scored], case.truth != 0
    if case.term is TotalVariation:
        events = np.convolve(np.diff(case.truth, prepend=case.truth[0]) != 0, np.ones(4), "same") > 0
    return ratio, float(covered.mean()), float(covered[events[case.scored]].mean())


def plain_scores(term: type, inputs: Sequence[str], seed: int) -> tuple[float, float, float]:
    return scores(random_case(term, inputs, seed))


def twisted_scores(twist: str, seed: int) -> tuple[float, float, float]:
    """The first two `scores`, and the error over the input's deviation."""
    case = twisted_case(twist, seed)
    with warnings.catch_warnings(action="ignore"):
        return *scores(case)[:2], case.error(case.problem.solve()) / float(case.truth.std())


def main(count: int = 300, first: int = 1000) -> None:
    titles = "Term, Input, Median ratio, Within 1.5, Over 3, Worst, Band covers, At spikes and steps"
    table, seeds = [titles.split(", ")], range(first, first + count)
    for title, term, inputs in ROWS:
        found = Parallel(-1)(delayed(plain_scores)(term, inputs, seed) for seed in seeds)
        ratios, covered, events = np.transpose(found)
        figures = f"{np.median(ratios):.2f}", f"{np.mean(ratios <= 1.5):.1%}", str(np.sum(ratios > 3))
        bands = f"{covered.mean():.1%}", f"{events.mean():.0%}" if len(inputs) == 1 else ""
        table.append([f"`{term.__name__}`", title, *figures, f"{ratios.max():.1f}", *bands])
    write_table("weights", table, DOCS / "weights.md")

    table = [["Case", "Within 1.5", "Over 3", "Over 3, and far off", "Band covers"]]
    for twist in TWISTS:
        found = Parallel(-1)(delayed(twisted_scores)(twist, seed) for seed in seeds[: count // 3])
        ratios, covered, errors = np.transpose(found)
        shares = ratios <= 1.5, ratios > 3, (ratios > 3) & (errors > FAR_OFF), covered
        table.append([twist.capitalize(), *(f"{np.mean(each):.0%}" for each in shares)])
    write_table("twists", table, DOCS / "weights.md")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
