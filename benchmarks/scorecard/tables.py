"""The manual's tables, from the scorecard's figures and from those of its peers."""

import itertools
import re

import numpy as np

from benchmarks import markdown
from benchmarks.scorecard import cec2006, cec2011, clusters, nist


def _matching(figures, pattern):
    """Of each line whose whole title matches, the groups of the pattern and the figure."""
    matches = ((re.fullmatch(pattern, title), line["figure"]) for title, line in figures.items())
    return [(*match.groups(), figure) for match, figure in matches if match]


def _count(evaluations):
    return f"{evaluations:,.0f}" if np.isfinite(evaluations) else "not solved"


def bbob(figures):
    lines = _matching(figures, r"BBOB, n = (\d+), ([\d,]+ n)")
    dims, shares = sorted({int(dim) for dim, _, _ in lines}), {}
    for dim, budget, share in lines:
        shares.setdefault(budget, {})[int(dim)] = f"{share:.2f}"
    rows = [[budget, *(found.get(dim, "") for dim in dims)] for budget, found in shares.items()]
    return markdown.table(["evaluations", *(f"n = {dim}" for dim in dims)], rows)


def real_problems(figures, peers):
    runs = [
        figures[cec2011.TITLE]["cases"],
        *(peers[f"{cec2011.TITLE}: {peer}"]["cases"] for peer in cec2011.PEERS),
    ]
    medians = np.transpose(list(map(cec2011.medians, runs)))
    rows = [
        [f"T{number}", *(f"{value:.7g}" for value in values)]
        for number, values in zip(cec2011.PROBLEMS, medians, strict=True)
    ]
    ranks = ["mean rank", *(f"{rank:.2f}" for rank in cec2011.mean_ranks(runs[0]))]
    return markdown.table(["problem", "default", *cec2011.PEERS], [*rows, ranks])


def constraints(figures):
    columns = []
    for kind, numbers in cec2006.KINDS.items():
        points = np.array(figures[cec2006.title(kind)]["cases"])
        medians = np.median(np.where(points > 0, points, np.inf), axis=1)
        cells = [(f"g{number:02}", _count(median)) for number, median in zip(numbers, medians, strict=True)]
        columns.append([("solved", f"{np.isfinite(medians).sum()} of {len(numbers)}"), *cells])
    rows = [[*left, *right] for left, right in itertools.zip_longest(*columns, fillvalue=("", ""))]
    return markdown.table([heading for kind in cec2006.KINDS for heading in (kind, "points")], rows)


def many_dimensions(figures, gradients=False):
    lines = _matching(figures, rf"(.*), n = ([\d,]+){' with gradients' * gradients}, evaluations to (.*)")
    rows = [[name, dim, target, _count(evaluations)] for name, dim, target, evaluations in lines]
    return markdown.table(["function", "n", "target", "evaluations"], rows)


def interacting(figures):
    structures = {
        "4": "7 groups and a rest, elliptic",
        "8": "20 groups, elliptic",
        "11": "20 groups, Schwefel 1.2",
    }
    lines = _matching(figures, r"CEC 2013 f(\d+), .*")
    rows = [[number, structures[number], f"{error:.1e}"] for number, error in lines]
    return markdown.table(["f", "structure", "error"], rows)


def atoms(figures):
    solved = (np.array(figures[clusters.TITLE]["cases"]) > 0).sum(axis=1)
    return markdown.table(["atoms", *clusters.ATOMS], [[f"runs of {clusters.RUNS}", *solved]])


def certified_fits(figures, peers):
    ours, peer = figures[nist.TITLE], peers[f"{nist.TITLE}: {nist.PEER}"]
    *_, second, worst = sorted(case[-1] for case in ours["cases"])
    rows = [
        [
            "`least_squares`, with Jacobians from JAX",
            f"{ours['figure']:.1%}",
            f"{worst:.0e}, then {second:.0e}",
        ],
        ["the best of ten of SciPy's `least_squares` from random starts", f"{peer['figure']:.1%}", ""],
    ]
    return markdown.table(["solver", "right", "the largest relative errors of the standard errors"], rows)


def costs(figures):
    """The lines that `costs.py` measures are the last."""
    titles = itertools.dropwhile(lambda title: not title.startswith("Processor time"), figures)
    return markdown.table(
        ["work", "figure"], [[title, f"{figures[title]['figure']:.2g}"] for title in titles]
    )
