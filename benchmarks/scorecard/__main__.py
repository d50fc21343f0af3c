"""Measures the default method, and prints each figure beside the stored one of a release.

    python -m benchmarks.scorecard                            # 10 to 30 minutes on two idle cores
    python -m benchmarks.scorecard --tuning --only BBOB       # other instances and seeds, for trying a change
    python -m benchmarks.scorecard --only CEC --parts cmaes   # what some parts do alone
    python -m benchmarks.scorecard --peers                    # other libraries on the same problems

The searches run on all cores, and then the times are taken one by one. Lines with gradients say so: their
counts cannot be compared with the others'.
"""

import re
import time

import click

from benchmarks import store
from benchmarks.scorecard import bbob, cec2006, cec2011, clusters, costs, many_dimensions, nist
from benchmarks.scorecard.line import Setting, on_all_cores, prepare

SEARCHES = bbob, cec2011, cec2006, nist, clusters, many_dimensions
RELEASE = "scorecard-1ed4083"
PEERS = "cma", "evosax", "fcmaes", "ioh", "lmfit", "minionpy", "pygmo"


def measured(lines, setting, peers, submit):
    """Each line's name and cases, as they are done. `submit` gives a function that waits for a result."""
    work = [
        (line, solver, [submit(line.run, solver, setting, *case) for case in line.cases])
        for line in lines
        for solver in (line.peers if peers else ["default"])
    ]
    for line, solver, waits in work:
        yield line, f"{line.title}: {solver}" if peers else line.title, [wait() for wait in waits]


@click.command(help=__doc__)
@click.option("--only", default="", help="A pattern that the lines' titles must contain.")
@click.option("--tuning", is_flag=True, help="Use the instances and seeds that are kept for tuning.")
@click.option("--parts", multiple=True, help="Run only these parts of the default.")
@click.option("--peers", is_flag=True, help="Run the other libraries, in place of the default.")
@click.option("--nist", "folder", help="The folder of NIST's certified fits. Without it, they are left out.")
@click.option("--store", "name", help="Keep the result in benchmarks/results under this name.")
def main(only, tuning, parts, peers, folder, name):
    setting, began = Setting(tuning, parts or None, folder), time.monotonic()
    released, figures = {} if tuning else store.load(RELEASE), {}

    def report(modules, submit):
        lines = [line for module in modules for line in module.lines(setting) if re.search(only, line.title)]
        for line, title, cases in measured(lines, setting, peers, submit):
            figures[title] = {"figure": line.summary(cases), "cases": cases}
            before = f"{released[title]['figure']:.4g}" if title in released else ""
            print(f"{title:76}{before:>10}{figures[title]['figure']:>10.4g}  {line.goal}", flush=True)

    print(f"{'':76}{'release':>10}{'now':>10}  goal")
    with on_all_cores() as pool:
        report(SEARCHES, lambda *call: pool.submit(*call).result)
    prepare()
    report([costs], lambda run, *arguments: lambda: run(*arguments))
    print(f"{(time.monotonic() - began) / 60:.1f} minutes")
    if name:
        store.save(name, figures, PEERS)


if __name__ == "__main__":
    main()
