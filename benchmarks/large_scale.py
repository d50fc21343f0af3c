"""The default method on the CEC 2013 large-scale functions, beside two methods' published errors.

python benchmarks/large_scale.py --data FOLDER     # the official instances
python benchmarks/large_scale.py --seed 1 --functions 4 8 --evals 6e5
"""

import argparse
import time

import jax

import jaxmonkey as jm

# Mean errors after 3e6 evaluations (Molina, LaTorre and Herrera 2018, Table VI), from a transcription.
SHADE_ILS = [2.69e-24, 1e3, 20.1, 1.48e8, 1.39e6, 1.02e6, 74.1, 3.17e11, 1.64e8, 9.18e7, 5.11e5, 61.8]
SHADE_ILS += [1e5, 5.76e6, 6.25e5]
# Means of 25 runs, by function, from results.xlsx of github.com/kommar/IRRG (Komarnicki and others,
# doi:10.1109/TEVC.2022.3216968). The other functions' have not been transcribed.
CBCC_RDG3 = {7: 9.4e-22, 8: 7.6e3, 11: 2.5e-12}
EARLY = 6e5
SOLVED = 1e-15


def report(number, problem, evals, brief):
    early, began = [], time.process_time()

    def note(result):
        if result.nfev <= EARLY:
            early.append(result.fun)
        return bool(brief and result.nfev > EARLY and result.fun < 0.9 * SHADE_ILS[number - 1])

    result = jm.minimize(problem, max_evals=evals, target=SOLVED, callback=note)
    cbcc_rdg3 = f"{CBCC_RDG3[number]:.1e}" if number in CBCC_RDG3 else ""
    print(
        f"f{number:<3} by 6e5 {min(early):8.2e}, at the end {result.fun:8.2e} ({int(result.nfev):9,}); "
        f"SHADE-ILS {SHADE_ILS[number - 1]:8.2e}; CBCC-RDG3 {cbcc_rdg3:7}; "
        f"{len(result.groups):2} groups, {time.process_time() - began:.0f} s",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--functions", type=int, nargs="+", default=range(1, 16))
    parser.add_argument("--evals", type=float, default=3e6)
    parser.add_argument("--data", help="the folder of the suite's files")
    parser.add_argument("--seed", type=int, default=0, help="of the instances, without --data")
    parser.add_argument("--brief", action="store_true", help="after 6e5, stop once 10%% below SHADE-ILS")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for number in options.functions:
        problem = jm.problems.cec2013(number, seed=options.seed, data=options.data)
        report(number, problem, options.evals, options.brief)


if __name__ == "__main__":
    main()
