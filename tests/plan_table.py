"""The manual's table of the default's plan. `python -m tests.plan_table` prints it."""

import itertools

from jaxmonkey.methods.default.plan import Facts, plan

CASES = {
    "n = 10, with up to 3,000 evaluations or no budget": Facts(10, 3000),
    "more evaluations": Facts(10, 20_000),
    "the same with `gradients=True`": Facts(10, 20_000, gradients=True),
    "a million evaluations": Facts(10, 10**6),
    "`batch=32`": Facts(10, 3200, batch=32),
    "`batch=1024`": Facts(10, 102_400, batch=1024),
    "8 workers and 3,000 evaluations": Facts(10, 3000, workers=8),
    "n = 1,000, from 200n evaluations": Facts(1000, 200_000),
    "n = 10,000, with 3,000 evaluations": Facts(10_000, 3000),
    "least squares": Facts(10, 20_000, gradients=True, gauss_newton=True),
    "constraints, up to 256 dimensions": Facts(10, 20_000, constrained=True),
    "the same with integers and equalities": Facts(
        10, 20_000, constrained=True, integers=True, equalities=True, projected=True
    ),
    "choices or switches": Facts(10, 20_000, integers=True, choices=((0, 4), (1, 2))),
    "noise, up to 100 dimensions": Facts(10, 20_000, noisy=True),
    "noise, in more, with `batch=64`": Facts(1000, 200_000, batch=64, noisy=True),
}


def table():
    lines = ["| problem | parts, with their rows; those joined by a slash take turns |", "|---|---|"]
    for case, facts in CASES.items():
        slices = itertools.groupby(
            sorted(plan(facts).slices, key=lambda s: s.first), lambda s: (s.first, s.rows)
        )
        parts = ", ".join(
            f"{'/'.join(each.name for each in sharing)} {rows}" for (_, rows), sharing in slices
        )
        lines.append(f"| {case.strip()} | {parts} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
