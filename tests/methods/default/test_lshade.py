import numpy as np

import jaxmonkey as jm
from jaxmonkey.methods.default.lshade import SMALLEST
from jaxmonkey.run.disk.files import read_archive

BOX, CENTRE = jm.Box(-5, 5, shape=5), np.linspace(-2, 3, 5)


def rastrigin(x):
    return ((x - CENTRE) ** 2 + 10 * (1 - np.cos(2 * np.pi * (x - CENTRE)))).sum()


def evolve(fun, **options):
    return jm.minimize(jm.host(fun), BOX, method=jm.Auto(parts="shade"), **{"max_evals": 20_000, **options})


def state_in(path):
    prefix = "method.parts.shade."
    return {
        key.removeprefix(prefix): array[0] for key, array in read_archive(path)[1].items() if prefix in key
    }


def test_it_solves_a_shifted_rastrigin_alone():
    assert evolve(rastrigin, target=1e-6).status == jm.Status.TARGET


def test_the_population_shrinks_and_keeps_its_best(tmp_path):
    sizes = []
    for nfev in 100, 2500, 10_000, 16_000:
        result = evolve(
            rastrigin, checkpoint=tmp_path / "run", callback=lambda so_far, n=nfev: bool(so_far.nfev > n)
        )
        state = state_in(tmp_path / "run")
        sizes.append(int(state["size"]))
        assert (state["agents.score"][sizes[-1] :] == np.inf).all()
        if nfev == 100:
            assert state["agents.score"].min() == result.fun
    # The first attempt is short, and has a small population.
    assert sizes[1] > sizes[2] > sizes[3] >= SMALLEST


def test_a_population_that_has_converged_is_drawn_afresh():
    points = []
    result = evolve(lambda x: points.append(x) or 1 + ((x - CENTRE) ** 2).sum())
    distances = abs(np.array(points) - CENTRE).max(axis=1)
    assert result.fun - 1 < 1e-10
    assert distances[np.argmax(distances < 1e-5) :].max() > 3


def test_values_that_are_not_finite_leave_its_history_sound(tmp_path):
    result = evolve(
        lambda x: np.nan if x[0] > 0 else rastrigin(x), max_evals=3000, checkpoint=tmp_path / "run"
    )
    state = state_in(tmp_path / "run")
    assert result.x[0] <= 0
    for key in "history.weights", "history.crossover_rates":
        assert ((state[key] > 0) & (state[key] <= 1)).all()
        assert len(set(state[key])) > 1
