"""Each workaround gives the plain JAX form's values, from a program that lacks the plain form's cost."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmonkey.core.xla import control_flow, kernels

VALUES = np.random.default_rng(0).integers(0, 9, 24).astype(float)  # with ties
MASK = np.random.default_rng(1).random(100) < 0.3
FLAGS = np.array([True, False, True])
STATES = np.arange(3000.0).reshape(3, 1000)


def hlo(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().as_text()


def assert_fewer(instruction, ours, plain, *arguments):
    """`ours` computes what `plain` does, with fewer instructions that match a pattern."""
    jax.tree.map(np.testing.assert_allclose, jax.jit(ours)(*arguments), jax.jit(plain)(*arguments))
    found, usual = (len(re.findall(rf" (?:{instruction})\(", hlo(f, *arguments))) for f in (ours, plain))
    assert found < usual


def test_scan_has_a_known_length():
    def turn(k, x):
        return jnp.sin(x) + k

    def plain(x, times):
        return lax.fori_loop(0, times, turn, x)

    assert "known_trip_count" in hlo(lambda x: control_flow.scan(turn, x, 5), STATES)
    assert "known_trip_count" not in hlo(plain, STATES, 5)


def test_any_run_keeps_a_branch_under_vmap():
    def branching(predicate):
        return jax.vmap(lambda flag, x: lax.cond(predicate(flag), jnp.sin, jnp.cos, x))

    assert " conditional(" in hlo(branching(control_flow.any_run), FLAGS, STATES)
    assert " conditional(" not in hlo(branching(lambda flag: flag), FLAGS, STATES)


def test_restore_idle_selects_only_under_vmap():
    assert_fewer("select", control_flow.restore_idle, control_flow.select, True, STATES, -STATES)
    restored = jax.vmap(control_flow.restore_idle)(FLAGS, STATES, -STATES)
    np.testing.assert_array_equal(restored, np.where(FLAGS[:, None], STATES, -STATES))


def test_only_if_skips_the_work_when_no_run_needs_it():
    calls = []

    def update(x):
        jax.debug.callback(lambda: calls.append(1))
        return x + 1

    def count_calls(branch):
        calls.clear()
        jax.block_until_ready(jax.jit(jax.vmap(branch))(np.zeros(3, bool), STATES))
        jax.effects_barrier()
        return len(calls)

    assert count_calls(lambda flag, x: control_flow.only_if(flag, update, x)) == 0
    assert count_calls(lambda flag, x: lax.cond(flag, update, lambda x: x, x)) > 0


def test_if_any_copies_less_than_cond():
    """The difference shows where something else reads the old state."""

    def looped(branch):
        def turn(k, carry):
            x, total = carry
            return branch(x[0, 0] < k, lambda x: x.at[1].set(k), x), total + x[k]

        return lambda x: lax.fori_loop(0, 3, turn, (x, x[0]))

    def plain(flag, update, x):
        return lax.cond(flag, update, lambda x: x, x)

    ours, usual = (
        len(re.findall(r"f64\[3,1000\]\S* copy\(", hlo(looped(branch), STATES)))
        for branch in (control_flow.if_any, plain)
    )
    assert ours < usual


def test_kept_leaves_unchanged_arrays_alone():
    def with_restore(restore):
        return jax.vmap(lambda flag, x, y: restore(flag, (x + 1, y), (x, y)))

    ours, plain = (
        str(jax.make_jaxpr(with_restore(restore))(FLAGS, STATES[:, 0], STATES))
        for restore in (control_flow.kept, control_flow.select)
    )
    assert "f64[3,1000] = select_n" in plain
    assert "f64[3,1000] = select_n" not in ours


def test_zero_after_depends_on_the_loop():
    def resetting(reset):
        def run(counter):
            turns = lax.while_loop(lambda k: k * k < counter * counter, lambda k: k + 1, 0)
            return reset(turns, counter)

        return run

    assert jax.jit(resetting(control_flow.zero_after))(5) == 0
    assert " while(" in hlo(resetting(control_flow.zero_after), 5)
    assert " while(" not in hlo(resetting(lambda turns, counter: 0 * counter), 5)


def test_computed_once_is_not_fused_into_each_use():
    def used_twice(store):
        def run(x):
            y = store(x * x + 1)
            return y[1:] + 2, y[:-1] - 3

        return run

    assert_fewer("multiply", used_twice(kernels.computed_once), used_twice(lambda y: y), VALUES)


def test_row_has_no_test_for_negative_indices():
    assert_fewer("select", kernels.row, lambda x, index: x[index], STATES, np.array([2, 0]))


def test_put_row_has_no_test_of_its_index():
    assert_fewer("select", kernels.put_row, lambda x, i, new: x.at[i].set(new), STATES, 1, STATES[0])


def test_summary_is_one_reduction():
    def plain(score, done):
        return score.min(), score.argmin(), done.sum()

    assert_fewer("reduce", kernels.summary, plain, VALUES, MASK[:24])


def test_running_count_has_no_windowed_sum():
    assert_fewer("reduce-window", kernels.running_count, jnp.cumsum, MASK)


def test_position_of_has_no_loop():
    def plain(turns, counts):
        return jnp.searchsorted(counts[:-1], turns, "right")

    assert_fewer("while", kernels.position_of, plain, np.arange(50), np.cumsum(MASK, dtype=np.int32))


def test_ranks_has_no_sort():
    assert_fewer("sort", kernels.ranks, lambda x, at: x.argsort().argsort()[at], VALUES, np.arange(5, 20))


def test_ordering_has_no_sort():
    assert_fewer("sort", lambda x: kernels.ordering(x, 10), lambda x: x.argsort()[:10], VALUES)


@pytest.mark.parametrize("size", [kernels.SMALL_SORT, kernels.SMALL_SORT + 1])
def test_ties_keep_their_order_with_and_without_a_sort(size):
    values = np.resize([*VALUES, np.inf], size)
    order = np.argsort(values, kind="stable")
    np.testing.assert_array_equal(jax.jit(lambda x: kernels.ordering(x, size))(values), order)
    np.testing.assert_array_equal(jax.jit(kernels.ranks)(values, order), np.arange(size))


def test_a_small_matmul_is_no_dot():
    assert_fewer("dot", kernels.matmul, jnp.matmul, VALUES.reshape(4, 6), VALUES.reshape(6, 4))


def test_a_large_matmul_asks_for_full_precision():
    assert "HIGHEST" in jax.jit(kernels.matmul).lower(STATES, STATES.T).as_text()
    assert "HIGHEST" not in jax.jit(jnp.matmul).lower(STATES, STATES.T).as_text()
