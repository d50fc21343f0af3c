"""Opening a checkpoint at its own limit evaluates nothing, and writes it again in today's format."""

import re
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.methods.local.curvature import Pairs
from jaxmonkey.run.disk import carrying, compiling, first_hashes, migration
from jaxmonkey.run.disk.files import read_archive, write_archive
from jaxmonkey.run.disk.renamed import is_same_field
from jaxmonkey.run.request import Request
from tests.released.default_1 import calls
from tests.released.default_2 import calls as calls_2
from tests.released.default_3 import calls as calls_3

# These families have converters, and checks of their own. Every other array is kept as it is.
CONVERTED = re.compile(
    r"\.(parts\.(descent|shade|lm-maes|limited|ranked|surrogate-cmaes|mirrored)|ledger|walkers)\.|\.generation\."
    r"|^method\.(basins\.|minimum_|leader$)|\.gaussian\.(root|covariance_path)$"
    r"|\.(doublings|global_count|local_credit)$|^method\.(\w+\.\d\.)?record$|memory\.(asked|proposed|wanted)$"
    r"|\.(lines|coordinate)\.(position|score|planned|rounds|merges|combines)$"
)
# Counts and hints that the parts no longer keep.
UNUSED = re.compile(
    r"\.(searches_owed|restart_score|failed_restarts|restarts_gain|suggested_start|descents_since_best)$"
    r"|\.sqp\.(passes|hint|fruitless|laps)$|\.blocks\.(fruitless)$"
)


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


def assert_gaussian_is_kept(old, new):
    (before,) = (
        under("current.gaussian", {key: old[key] for key in old if spelling in key})
        for spelling in (".parts.2.", ".parts.0.current", "cmaes.", ".ranked.")
        if any(spelling in key and key.endswith("gaussian.mean") for key in old)
    )
    after = under("current.gaussian", new)
    for field in "mean", "step_size":
        np.testing.assert_array_equal(after[field], before[field])
    root = before["root"][0]
    np.testing.assert_allclose(after["root"][0], root if root.ndim == 2 else np.diag(root), rtol=1e-12)


def inverse_hessian(walkers, number):
    """As a matrix, from either form."""
    entries = walkers.get("memory.inverse_hessian.entries")
    if entries is not None and (entries[number].any() or "memory.inverse_hessian.steps" not in walkers):
        return entries[number]
    pairs = Pairs(*(walkers[f"memory.inverse_hessian.{field}"][number] for field in Pairs._fields))
    return np.array([pairs.times(axis) for axis in np.eye(pairs.steps.shape[1])])


def assert_first_walker_is(walkers, number, new):
    """`walkers` has a leading axis of walkers, or of one run."""
    first = {key: array[0] for key, array in under("walkers", new).items()}
    is_fit = "memory.factor" in walkers  # Levenberg-Marquardt keeps its damping, and no matrix
    for key in "x", "memory.factor" if is_fit else "memory.last_position", "continued", "failures":
        np.testing.assert_array_equal(first[key][0], walkers[key][number], err_msg=key)
    if not is_fit:
        expected = inverse_hessian(walkers, number)
        np.testing.assert_allclose(inverse_hessian(first, 0), expected, rtol=1e-7, atol=1e-12)
    assert not first["line.going"].any()


def assert_population_is(before, after):
    order = np.argsort(before["agents.score"][0], kind="stable")[: after["agents.score"].shape[1]]
    for key in "agents.x", "agents.score", "archive":
        np.testing.assert_array_equal(after[key][0, : len(order)], before[key][0, order])
    for key in "history.weights", "history.crossover_rates":
        np.testing.assert_array_equal(after[key], before[key][:, :5])
    assert (after["size"] >= (after["agents.score"] < np.inf).sum(axis=1)).all()
    assert not after["turn"].any()


def assert_goes_on(module, name, path, result):
    later = module.search(name, path, max_iters=60 if "noisy" in name else 8)
    assert (later.nfev > result.nfev).all()
    assert "noisy" in name or (later.fun <= result.fun).all()
    return later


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
    if name != "noisy_110":  # which has another search now, and that starts at the best point
        assert_gaussian_is_kept(old, new)
    if name in ("plain_6", "chained_6", "plain_110"):
        assert_first_walker_is(under("parts.0", old), 0, new)
    if name == "constrained_6":
        assert_population_is(under("parts.3", old), under("shade", new))

    later = assert_goes_on(calls, name, path, result)
    # The noisy search in many dimensions was saved at a local minimum.
    assert (later.fun < result.fun + 0.05 * (name == "noisy_110")).all()
    assert later.feasible.all()


@pytest.mark.parametrize(
    ("module", "name"),
    [(module, name) for module in (calls_2, calls_3) for name in module.CALLS],
    ids=lambda value: getattr(value, "__package__", value),
)
def test_a_checkpoint_of_format_2_or_3_keeps_what_its_parts_had_learnt_and_goes_on(module, name, tmp_path):
    path, old, new, result = opened(module, name, tmp_path)
    kept = [key for key in old if not (CONVERTED.search(key) or UNUSED.search(key))]
    if name == "noisy_110":  # its search has no batches now, and so no place among them
        kept = [key for key in kept if not key.startswith(("progress.", "place.", "method."))]
    if "tally.is_unconfirmed" in kept:
        kept.remove("tally.is_unconfirmed")
        np.testing.assert_array_equal(new["tally.evidence"] == 0, old["tally.is_unconfirmed"])
    assert_kept(kept, old, new)
    if module is calls_2:
        assert_last_gain_is_the_historys(new, result)
    if any(key.endswith("gaussian.root") for key in old):
        assert_gaussian_is_kept(old, new)
    if descent := under("descent.descent", old):
        assert_first_walker_is(descent, 0, new)
        np.testing.assert_array_equal(under("descent", new)["record"], descent["record"])
    if walkers := under("walkers", old):
        (leader,) = (old[key][0] for key in old if key.endswith(".leader"))
        assert_first_walker_is({key: array[0] for key, array in walkers.items()}, max(leader, 0), new)
        for key, basins in under("basins", old).items():
            np.testing.assert_array_equal(under("basins", new)[key][0, 0], basins[0, max(leader, 0)])
    if strategy := under("mirrored", old):
        spreads = new["method.log_spread"][:, None] + new["method.log_scales"]
        common, own = ("log_spread", "log_shape") if module is calls_2 else ("log_sigma", "log_scales")
        np.testing.assert_allclose(spreads, strategy[common][:, None] + strategy[own])
        is_inside = abs(strategy["mean"] - 0.5) < 0.4  # in units of the box, which is from -1 to 1
        np.testing.assert_allclose(new["method.mean"][is_inside], 2 * strategy["mean"][is_inside] - 1)
    if population := under("brood", old) or under("shade", old):
        assert_population_is(population, under("shade", new))
    assert_goes_on(module, name, path, result)


def test_a_released_checkpoint_that_lacks_an_array_of_a_part_is_refused(tmp_path):
    path = Path(shutil.copy(Path(calls_2.__file__).with_name("plain_6.npz"), tmp_path))
    header, arrays = read_archive(path)
    del arrays["method.parts.cmaes.current.doublings"]
    write_archive(path, header, arrays)
    with pytest.raises(ValueError, match="damaged"):
        calls_2.search("plain_6", path, max_iters=3)


@pytest.mark.parametrize(("batch", "doublings"), [(18, 3), (2, 4 + np.log2(9 / 8))])
def test_another_batch_size_keeps_the_agents_the_pass_and_the_size_of_the_population(batch, doublings):
    def arrays(batch, fill):
        method = jm.Auto(parts=["groups", "cmaes", "shade"], batch=batch)
        shapes = compiling.state_shapes(Request.read(jnp.sum, jm.Box(0, 1, shape=6), method).task(())[0])
        return {
            key: fill((1, *leaf.shape)).astype(leaf.dtype) for key, leaf in migration.named(shapes).items()
        }

    old = arrays(9, lambda shape: np.random.default_rng(0).uniform(6, 7, shape))
    old["method.parts.cmaes.current.doublings"][:] = 4
    fresh = arrays(batch, np.zeros)
    new = carrying.carried(old, fresh)
    assert all(array.shape == fresh[key].shape for key, array in new.items())
    assert_population_is(under("shade", old), under("shade", new))
    assert under("current", new)["doublings"] == pytest.approx(doublings)
    np.testing.assert_array_equal(
        under("grouping", new)["scores"][:, :22], under("grouping", old)["scores"][:, :22]
    )


def test_the_evaluations_so_far_count_against_the_openings():
    fresh = {"method.ledger.credit": np.zeros((1, 3)), "method.ledger.opening": np.array([[30.0, 100, 50]])}
    new = carrying.carried({"tally.nfev": np.array([[0, 70]])}, fresh)
    assert new["method.ledger.opening"].tolist() == [[0, 60, 50]]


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
