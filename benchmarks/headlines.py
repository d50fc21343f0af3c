"""The README's table, from the stored results of the benchmarks that it links to."""

from benchmarks import fronts, learning, markdown, speed
from benchmarks.front_problems import HELD_OUT, TUNING
from benchmarks.layouts import RUNS
from benchmarks.scorecard import nist
from benchmarks.tasks import TASKS

LEVEL = 0.02  # a trained network's score within this share of another is level with it


def _speed(figures):
    def span(peer):
        ratios = [speed.times_ours(size, peer) for size in figures.values()]
        return f"{min(ratios):.1f} to {max(ratios):.1f}"

    return (
        f"At n = 30 to 10,000, our differential evolution is {span('evosax DE')} times as fast as evosax's, "
        f"and our PSO {span('evosax PSO')} times"
    )


def _many_dimensions(layouts, scorecard):
    maga = layouts["maga, compact, float64"]
    shifted = scorecard["Rastrigin, n = 10,000, evaluations to 0.0001"]["figure"]
    return (
        f"MAGA solves a centred Rastrigin in {maga['solved']} runs of {RUNS}, with "
        f"{maga['median evaluations']:,.0f} evaluations and {maga['search, CPU s'] / RUNS:.1f} s "
        f"of one core each. The default solves a shifted one in {shifted:,.0f}"
    )


def _training(figures, generation):
    def is_level(name):
        sign = 1 if TASKS[name]().more_is_better else -1
        ours, *peers = (sign * learning.score(found) for found in figures[name].values())
        return ours >= max(peers) - LEVEL * abs(max(peers))

    times = generation["milliseconds"]
    return (
        f"The default is within {LEVEL:.0%} of evosax's tuned strategies, or ahead, on "
        f"{sum(map(is_level, figures))} tasks of {len(figures)}. A generation of PGPE with "
        f"100,000 weights is {times['evosax PGPE'] / times['PGPE']:.1f} times as fast"
    )


def _fits(scorecard, peers):
    ours, theirs = scorecard[nist.TITLE]["figure"], peers[f"{nist.TITLE}: {nist.PEER}"]["figure"]
    return (
        f"With no start, {ours:.0%} of runs reach NIST's certified fits, "
        f"against {theirs:.0%} for the best of ten SciPy fits"
    )


def _fronts(figures):
    level, worst = fronts.standing(figures, TUNING | HELD_OUT)
    return f"Level with or ahead of the best of pymoo and pygmo on {level} problems; at worst {worst}"


def table(timings, layouts, scorecard, nist_peers, training, generation, hypervolumes):
    rows = [
        ["[speed](docs/performance.md)", _speed(timings)],
        ["[10,000 dimensions](docs/benchmarks.md#many-dimensions)", _many_dimensions(layouts, scorecard)],
        ["[training](docs/training.md#beside-evosax)", _training(training, generation)],
        ["[fits](docs/benchmarks.md#least-squares)", _fits(scorecard, nist_peers)],
        ["[fronts](docs/benchmarks.md#fronts)", _fronts(hypervolumes)],
    ]
    return markdown.table(["work", "on two CPU cores"], rows)
