"""Bad input is refused before anything compiles, with its name and a remedy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxmonkey as jm


def assigns(x):
    x[0] = 0
    return x.sum()


CASES = [
    ({"fun": 3}, "fun must be a function"),
    ({"fun": lambda x: x}, r"shape \(2,\)"),
    ({"fun": lambda x: (x[0], x[1])}, r"tuple of shape \(2,\)"),
    ({"fun": lambda x: None}, "returned None"),
    ({"fun": lambda x: x[0] * 1j}, "complex"),
    ({"fun": lambda x: np.sin(x).sum()}, "jm.host"),
    ({"fun": lambda x: np.array([x[0], x[1]]).sum()}, "jm.host"),
    ({"fun": lambda x: math.cos(x[0])}, "jm.host"),
    ({"fun": lambda x: x[0] if x[0] > 0 else x[1]}, "jm.host"),
    ({"fun": lambda x: x[x > 0].sum()}, "jm.host"),
    ({"fun": assigns}, "jm.host"),
    ({"method": "mgaa"}, "Did you mean 'maga'"),
    ({"method": 3}, "method must be"),
    ({"maxevals": 3}, "Did you mean 'max_evals'"),
    *(
        ({"max_evals": bad}, "max_evals must be a whole number")
        for bad in (0, -5, 2.5, math.nan, math.inf, "9", True)
    ),
    ({"max_iters": -1}, "max_iters"),
    ({"max_time": -1}, "max_time"),
    ({"target": math.nan}, "target"),
    ({"runs": 0}, "runs"),
    ({"runs": range(0)}, "runs"),
    ({"runs": 1e9}, "bytes.*fewer runs"),
    ({"seed": 0.5}, "seed"),
    ({"seed": np.arange(3)}, "runs="),
    ({"x0": [0, 2]}, r"x\[1\] is 2.0.*\[-1.0, 1.0\]"),
    ({"x0": [0, math.nan]}, r"x\[1\] is nan"),
    ({"x0": [0, 0, 0]}, r"x0 has shape \(3,\).*\(2,\)"),
    ({"x0": {"a": 1}}, "x0"),
    ({"integrality": [True] * 3}, "integrality has shape"),
    ({"integrality": [0, 2]}, "mask"),
    ({"integrality": True, "bounds": [(0, 1), (0.2, 0.8)]}, r"x\[1\].*no integer"),
    ({"constraints": [5]}, r"constraints\[0\]"),
    ({"constraints": lambda x: x[0] > 0}, "real numbers"),
    ({"constraints": [jnp.sum, lambda x: float(x[0])]}, r"constraints\[1\].*jm.host"),
    ({"constraints": LinearConstraint([[1, 1, 1]], 0, 1)}, r"shape \(1, 3\)"),
    ({"constraints": NonlinearConstraint(jnp.sum, 1, 0)}, "no value can meet"),
    ({"constraints": NonlinearConstraint(jnp.sin, [0, 0, 0], 1)}, "2 values for 3 bounds"),
    ({"constraints": jm.noisy(jnp.sum)}, "noisy"),
    ({"callback": 1}, "callback"),
    ({"checkpoint": 1}, "checkpoint"),
    ({"checkpoint": "."}, "folder"),
    ({"devices": ["gpu"]}, "devices"),
    ({"execution": "wid"}, "Did you mean 'wide'"),
    ({"method": "cmaes", "bounds": jm.Box(0, 1, shape=100_000)}, r"needs about [\d,]+ bytes.*Use "),
    ({"method": jm.DE(population_size=10**6), "bounds": jm.Box(0, 1, shape=10**6)}, "smaller population"),
]


@pytest.mark.parametrize(("change", "message"), CASES)
def test_minimize_refuses(change, message, compilations):
    before = len(compilations)
    with pytest.raises((ValueError, TypeError), match=message):
        jm.minimize(**{"fun": jnp.sum, "bounds": [(-1, 1)] * 2, "method": "de", **change})
    assert len(compilations) == before


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jm.MAGA(latice_size=3), "Did you mean 'lattice_size'"),
        (lambda: jm.MAGA(lattice_size=1), "lattice_size.*at least 2"),
        (lambda: jm.MAGA(crossover_rate=1.5), "crossover_rate.*at most 1"),
        (lambda: jm.MA(pivot="orign"), "Did you mean 'origin'"),
        (lambda: jm.MA(step_length=-1), "step_length"),
        (lambda: jm.MA(somersault_interval=(1, -1)), "lower end first"),
        (lambda: jm.MA(climb_rule="adam"), "optax"),
        (lambda: jm.DE(weight=[0.5, 0.6]), "weight"),
        (lambda: jm.Chain("de"), "list"),
        (lambda: jm.Chain(["de", "ma"], shares=[1]), "one each"),
        (lambda: jm.host(np.sum, workers=0), "workers"),
        (lambda: jm.problems.get("rastrigen"), "Did you mean 'rastrigin'"),
    ],
)
def test_constructors_refuse(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize(
    "option", [{"callback": print}, {"checkpoint": "x"}, {"max_time": 1}, {"progress": True}]
)
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_options_that_need_the_host_say_so_when_traced(option, transform):
    def solve(centre):
        return jm.minimize(lambda x: (x - centre).sum(), [(0, 1)], method="de", **option).fun

    with pytest.raises(ValueError, match=f"{next(iter(option))} needs the host"):
        transform(solve)(np.ones(1))
