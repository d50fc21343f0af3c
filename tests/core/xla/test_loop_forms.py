"""Branches and loops give the same values in the form for a CPU and in that for an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmonkey.core.xla import kernels
from jaxmonkey.core.xla.control_flow import BLOCK, MOST_KNOWN, loop, numbered_loop, only_if, scan, sum_below
from jaxmonkey.core.xla.device import traced_for


@pytest.fixture(autouse=True, params=[False, True], ids=["cpu", "accelerator"])
def _form(request):
    with traced_for(request.param):
        yield


@pytest.mark.parametrize("is_traced", [False, True], ids=["known", "traced"])
@pytest.mark.parametrize("has_inner_loop", [False, True], ids=["plain", "nested"])
@pytest.mark.parametrize("most", [0, 2, BLOCK + 1, MOST_KNOWN + 3])
def test_a_loop_ends_each_run_at_its_goal_and_takes_no_turn_past_the_most(most, has_inner_loop, is_traced):
    def run(goal, traced_most):
        def turn(carry):
            turns, reached = carry
            one = scan(lambda _, total: total + 0.5, 0.0, 2) if has_inner_loop else 1.0
            return turns + 1, jnp.minimum(reached + one, goal)

        def going(carry):
            return (carry[0] < most) & (carry[1] < goal)

        return loop(going, turn, (jnp.int32(0), jnp.zeros(())), traced_most if is_traced else most)

    turns, reached = jax.jit(jax.vmap(run, (0, None)))(np.array([0.0, 5.0, 999.0]), np.int32(most))
    assert reached.tolist() == [0, min(5, most), most]
    assert turns.max() == most


@pytest.mark.parametrize("most", [3, MOST_KNOWN + 1])
def test_a_numbered_loop_gives_each_turn_its_number(most):
    def run(goal):
        def turn(k, total):
            return total + jnp.where(k < goal, k + 1, 0)

        return numbered_loop(lambda k, _: (k < goal) & (k < most), turn, turn, jnp.int32(0), most)

    totals = jax.jit(jax.vmap(run))(np.array([0, 2, 999], np.int32))
    assert totals.tolist() == [0, 3, most * (most + 1) // 2]


@pytest.mark.parametrize("size", [1, 9, 40])
def test_a_summary_and_a_running_count_agree_with_numpy(size):
    scores = np.random.default_rng(size).choice([1.0, 2.0, np.inf], size)
    done = scores < 2
    found = jax.jit(lambda *both: (*kernels.summary(*both), kernels.running_count(both[1])))(scores, done)
    np.testing.assert_array_equal(found[:3], [scores.min(), scores.argmin(), done.sum()])
    np.testing.assert_array_equal(found[3], done.cumsum())


@pytest.mark.parametrize("flags", [[False, False], [True, False], [True, True]])
def test_a_branch_changes_only_the_runs_with_the_flag(flags):
    doubled = jax.jit(jax.vmap(lambda flag, x: only_if(flag, lambda x: 2 * x, x)))
    assert doubled(np.array(flags), np.ones(2)).tolist() == [1 + flag for flag in flags]


def test_a_sum_has_each_runs_own_terms():
    total = jax.jit(jax.vmap(lambda count: sum_below(count, 6, lambda k: k + 1, jnp.int32(0))))
    assert total(np.array([0, 3, 6], np.int32)).tolist() == [0, 6, 21]
