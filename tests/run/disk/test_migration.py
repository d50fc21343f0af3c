"""Opening a checkpoint at its own limit evaluates nothing, and writes it again in today's format."""

import itertools
import re
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.methods.default.plan import Facts, plan
from jaxmonkey.methods.local.curvature import Pairs
from jaxmonkey.run.disk import carrying, compiling, first_hashes, migration
from jaxmonkey.run.disk.files import read_archive, write_archive
from jaxmonkey.run.disk.renamed import is_same_field
from jaxmonkey.run.request import Request
from tests.released.default_1 import calls
from tests.released.default_2 import calls as calls_2
from tests.released.default_3 import calls as calls_3

# All that may be dropped: an unfinished line search, generation, set of lines, or batch.
SCRATCH = re.compile(
    r"\.(descent\.(line\..*|trials|slope|measured|landed)|generation\.(scores|batches)|shade\.generation\.key"
    r"|lines\.(position|score|planned|rounds|merges)|memory\.asked)$"
)
# These change their layout, and have checks of their own.
CONVERTED = re.compile(r"\.(parts\.descent|shade\.brood|ledger)\.|\.(doublings|global_count)$")
# The parts in the order of their turns: as the release had them, and then today.
LEDGERS = {
    "plain_6": ("descent lines cmaes", "descent lines cmaes shade"),
    "gradients_6": ("descent lines cmaes", "descent gradient-sweep lines cmaes shade"),
    "chained_6": ("descent lines cmaes", "descent lines cmaes shade"),
    "plain_110": ("descent groups lines limited cmaes", "descent groups lines limited cmaes shade"),
}
LEDGERS_1 = LEDGERS | {
    "plain_110": ("descent lines cmaes", LEDGERS["plain_110"][1]),
    "constrained_6": ("descent lines cmaes shade", "sqp lines cmaes shade"),
    "constrained_110": ("descent lines cmaes", "sqp lines cmaes"),
    "noisy_110": ("cmaes", "mirrored"),
}


def opened(module, name, tmp_path):
    """The path of a copy, its arrays before and after it is opened, and the result."""
    path = Path(shutil.copy(Path(module.__file__).with_name(f"{name}.npz"), tmp_path))
    _, old = read_archive(path)
    result = module.search(name, path, max_iters=3)
    return path, old, read_archive(path)[1], result


def under(path, arrays):
    """The arrays of the state at the end of this path, by their own names."""
    return {key.partition(f".{path}.")[2]: array for key, array in arrays.items() if f".{path}." in key}


def assert_kept(keys, old, new):
    for key in keys:
        (same,) = (field for field in new if is_same_field(key, field))
        np.testing.assert_array_equal(new[same], old[key], err_msg=key)


def assert_ledger_follows_the_parts(old, new, old_order, order):
    for field, entries in under("ledger", old).items():
        before = dict(zip(old_order.split(), entries.T, strict=True))
        after = dict(zip(order.split(), under("ledger", new)[field].T, strict=True))
        for part in before.keys() & after.keys():
            np.testing.assert_array_equal(after[part], before[part])


def assert_first_walker_is(descent, new):
    walker = {key: array[:, 0] for key, array in under("walkers", new).items()}
    walker["memory.last_slope"] = walker["memory.last_gradient"]
    for key in descent.keys() - {"laps", "record"}:
        if key in walker:
            np.testing.assert_array_equal(walker[key], descent[key], err_msg=key)
        else:  # BFGS's matrix has become the pairs of L-BFGS
            pairs = Pairs(*(walker[f"memory.inverse_hessian.{field}"][0] for field in Pairs._fields))
            matrix = descent[key][0]
            assert matrix.any()
            np.testing.assert_allclose(
                [pairs.times(axis) for axis in np.eye(6)], matrix, rtol=1e-7, atol=1e-12
            )
    assert not walker["line.going"].any()


def assert_population_is(brood, shade):
    order = np.argsort(brood["agents.score"][0], kind="stable")
    for key in "agents.x", "agents.score", "archive":
        np.testing.assert_array_equal(shade[key][0, :40], brood[key][0, order])
    for key in "history.weights", "history.crossover_rates":
        np.testing.assert_array_equal(shade[key], brood[key][:, :5])
    assert (shade["agents.score"][0, 40:] == np.inf).all()
    assert shade["size"] >= 40
    assert shade["done"] == 0


def assert_last_gain_is_the_historys(new, result):
    np.testing.assert_array_equal(new["tally.last_gain_score"], np.min(new["tally.history_score"], axis=1))
    first = np.argmin(new["tally.history_score"], axis=1)
    np.testing.assert_array_equal(
        new["tally.last_gain_nfev"], new["tally.history_nfev"][range(len(first)), first]
    )
    assert (new["tally.last_gain_nfev"][:, 1] <= result.nfev).all()


@pytest.mark.parametrize("name", calls.CALLS)
def test_a_checkpoint_of_format_1_carries_over_and_goes_on(name, tmp_path):
    path, old, new, result = opened(calls, name, tmp_path)
    assert_kept([key for key in old if key.startswith(("tally.", "key"))], old, new)
    assert_last_gain_is_the_historys(new, result)
    assert_ledger_follows_the_parts(old, new, *LEDGERS_1.get(name, ("cmaes", "cmaes")))
    if name != "noisy_110":  # which has another search now, and that starts at the best point
        before = under("current.gaussian", old)
        after = under("current.gaussian", {key: new[key] for key in new if ".cmaes." in key})
        for field in "mean", "step_size", "root":
            np.testing.assert_array_equal(after[field], before[field])
    if name in ("plain_6", "chained_6", "plain_110"):
        assert_first_walker_is(under("parts.0", old), new)
    if name == "constrained_6":
        assert_population_is(under("parts.3", old), under("shade", new))

    later = calls.search(name, path, max_iters=60 if "noisy" in name else 8)
    assert (later.nfev > result.nfev).all()
    assert (later.fun < result.fun).all()
    assert later.feasible.all()


@pytest.mark.parametrize("name", calls_2.CALLS)
def test_a_checkpoint_of_format_2_drops_only_scratch_and_goes_on(name, tmp_path):
    path, old, new, result = opened(calls_2, name, tmp_path)
    assert_kept([key for key in old if not (SCRATCH.search(key) or CONVERTED.search(key))], old, new)
    assert_last_gain_is_the_historys(new, result)
    if name in LEDGERS:
        assert_ledger_follows_the_parts(old, new, *LEDGERS[name])
    else:
        assert_kept([key for key in old if ".ledger." in key], old, new)
    if part := under("parts.descent", old):
        descent, walkers = under("descent.descent", old), under("parts.descent", new)
        assert_first_walker_is(descent | {key: part[key] for key in ("score", "doubts")}, new)
        np.testing.assert_array_equal(walkers["leader"] == 0, part["leading"])
        np.testing.assert_array_equal(walkers["record"], descent["record"])
        np.testing.assert_array_equal(walkers["led_descents"], descent["laps"])
    if brood := under("brood", old):
        assert_population_is(brood, under("shade", new))
    if name in ("plain_6", "gradients_6", "integers_6", "chained_6"):  # batches of 9 rows have become 16
        for field in "current.doublings", "global_count":  # so a population of 36 becomes one of 32
            np.testing.assert_array_equal(
                under("cmaes", new)[field], np.maximum(under("cmaes", old)[field] - 1, 0)
            )
        assert not under("cmaes", new)["generation.batches"].any()
        assert not under("coordinate", new)["rounds"].any()
    else:
        assert_kept([key for key in old if key.endswith(".doublings")], old, new)

    later = calls_2.search(name, path, max_iters=60 if "noisy" in name else 8)
    assert (later.nfev > result.nfev).all()
    assert "noisy" in name or (later.fun <= result.fun).all()


@pytest.mark.parametrize("name", calls_3.CALLS)
def test_a_checkpoint_of_format_3_opens_whole_and_goes_on(name, tmp_path):
    path, old, new, result = opened(calls_3, name, tmp_path)
    for key in old:
        np.testing.assert_array_equal(new[key], old[key], err_msg=key)
    later = calls_3.search(name, path, max_iters=60 if "noisy" in name else 8)
    assert (later.nfev > result.nfev).all()
    assert "noisy" in name or (later.fun <= result.fun).all()


def test_a_released_checkpoint_that_lacks_an_array_of_a_part_is_refused(tmp_path):
    path = Path(shutil.copy(Path(calls_2.__file__).with_name("plain_6.npz"), tmp_path))
    header, arrays = read_archive(path)
    del arrays["method.ledger.merit"]
    write_archive(path, header, arrays)
    with pytest.raises(ValueError, match="damaged"):
        calls_2.search("plain_6", path, max_iters=3)


def test_every_plan_takes_its_turns_in_the_order_that_a_ledger_is_read_in():
    flags = "gradients", "noisy", "integers", "constrained", "equalities", "given_groups", "minima"
    for dim, budget, *values in itertools.product(
        (6, 50, 110, 300), (None, 500, 10**7), *[(0, 1)] * len(flags)
    ):
        names = [name for name, _ in plan(Facts(dim, budget, **dict(zip(flags, values, strict=True)))).shares]
        assert carrying.turn_order(names) == names


def test_another_batch_size_keeps_the_agents_the_pass_and_a_population_that_fits():
    def arrays(batch, fill):
        method = jm.Auto(parts=["groups", "cmaes", "shade"], batch=batch)
        shapes = compiling.state_shapes(Request.read(jnp.sum, jm.Box(0, 1, shape=6), method).task(())[0])
        return {
            key: fill((1, *leaf.shape)).astype(leaf.dtype) for key, leaf in migration.named(shapes).items()
        }

    old, fresh = arrays(9, lambda shape: np.random.default_rng(0).uniform(6, 7, shape)), arrays(16, np.zeros)
    old["method.parts.shade.size"][:] = 27
    new = carrying.carried(old, fresh)
    assert all(array.shape == fresh[key].shape for key, array in new.items())
    shade = under("shade", new)
    np.testing.assert_array_equal(shade["agents.score"], np.sort(under("shade", old)["agents.score"])[:, :80])
    assert (shade["size"], shade["done"]) == (32, 0)
    assert under("cmaes", new)["current.doublings"] == 5  # 9 * 2^6 agents have become 16 * 2^5
    assert under("cmaes", new)["generation.batches"] == under("group_cmaes", new)["generation.batches"] == 0
    np.testing.assert_array_equal(under("grouping", new)["scores"][:, :23], under("grouping", old)["scores"])


def test_too_few_pairs_keep_the_extremes_of_a_matrix():
    values = np.array([1e-4, 0.9, 1, 1.1, 1e3])
    pairs = Pairs(*map(jnp.asarray, carrying._as_pairs(np.diag(values), 3)))
    np.testing.assert_allclose(pairs.times(jnp.ones(5)), [1e-4, 1, 1, 1, 1e3])


@pytest.mark.parametrize(("tol", "score", "nfev"), [(0, 4.99, 30), (0.01, 5, 20), (2, 10, 10)])
def test_the_last_gain_is_found_in_the_history(tol, score, nfev):
    scores = np.array([[np.inf, 10, np.inf, 5, 4.99, 4.99], [np.inf] * 6])
    counts = np.stack([np.zeros((2, 6), int), [[0, 10, 0, 20, 30, 40]] * 2], axis=2)
    found = migration.last_gain({"tally.history_score": scores, "tally.history_nfev": counts}, tol)
    assert found["tally.last_gain_score"].tolist() == [score, np.inf]
    assert found["tally.last_gain_nfev"].tolist() == [[0, nfev], [0, 0]]


def test_the_default_keeps_the_settings_under_which_released_studies_know_it():
    chain = first_hashes.settings(jm.Chain(["auto"]))
    assert chain == {"name": "Chain", "methods": [{"name": "Auto", "gradients": False}], "shares": None}
    assert first_hashes.settings(jm.Auto(batch=8)) == {"name": "Auto", "gradients": False, "batch": 8}
