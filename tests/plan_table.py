"""The manual's table of the default's plan. `python -m tests.plan_table` prints it."""

from jaxmonkey.methods.default.plan import Facts, plan

CASES = {
    "up to 20 dimensions and 300n evaluations": Facts(10, 3000),
    "the same with no budget, as under `max_time`": Facts(10),
    "up to 100 dimensions": Facts(10, 20_000),
    "the same with `gradients=True`": Facts(10, 20_000, gradients=True),
    "more, from 200n evaluations": Facts(1000, 200_000),
    "the same with `gradients=True` ": Facts(1000, 200_000, gradients=True),
    "more, with fewer evaluations": Facts(1000, 100_000),
    "least squares, up to 256 dimensions": Facts(10, 20_000, gradients=True, gauss_newton=True),
    "constraints, up to 256 dimensions": Facts(10, 20_000, constrained=True),
    "the same with integers and equalities": Facts(
        10, 20_000, constrained=True, integers=True, equalities=True, projected=True
    ),
    "noise, up to 100 dimensions": Facts(10, 20_000, noisy=True),
    "noise, in more": Facts(1000, 200_000, noisy=True),
}


def table():
    lines = ["| problem | parts, with their weights |", "|---|---|"]
    for case, facts in CASES.items():
        parts = ", ".join(f"{name} {share.weight:g}" for name, share in plan(facts).shares)
        lines.append(f"| {case.strip()} | {parts} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
