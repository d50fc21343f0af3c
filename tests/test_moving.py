"""The calls in the manual's tables on moving from evosax and pycma do what those libraries' calls do."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmonkey as jm

PAGE = (Path(__file__).parents[1] / "docs" / "moving.md").read_text("utf-8")
CENTRE = np.array([1.0, -0.5, 2.5])
pytestmark = pytest.mark.slow


def bowl(x):
    return ((x - CENTRE) ** 2).sum(axis=-1)


def our_calls(library):
    """The code that begins the second cell of each row of a section's table."""
    section = PAGE.split(f"## From {library}\n")[1].split("\n## ")[0]
    return re.findall(r"^\|[^|]*\| `(.*?)`", section, re.M)


def test_the_loop_from_evosax_finds_the_minimum_with_one_key_or_many():
    making, starting, asking, telling, best = our_calls("evosax")
    names = {"jm": jm, "x": np.zeros(3)}
    exec(making, names)

    def generation(state, _):
        own = names | {"state": state}
        exec(asking, own)
        own["values"] = bowl(own["points"])
        exec(telling, own)
        return own["state"], None

    def run(key):
        own = names | {"key": key}
        exec(starting, own)
        return eval(best, own | {"state": jax.lax.scan(generation, own["state"], length=80)[0]})

    found = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 2))
    np.testing.assert_allclose(found, [CENTRE, CENTRE], atol=1e-4)


@pytest.mark.parametrize("options", ["", *our_calls("pycma")[1:]])
def test_the_call_from_pycma_finds_the_minimum_with_each_option(options):
    names = {"jm": jm, "f": bowl, "x0": np.zeros(3), "sigma0": 1.0}
    first = eval(our_calls("pycma")[0].replace("jm.minimize(", "dict(fun="), names)
    result = jm.minimize(**{"max_evals": 2000} | first | eval(f"dict({options})", names))
    np.testing.assert_allclose(result.x, CENTRE, atol=0.01)
