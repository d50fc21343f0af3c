from pathlib import Path

import jax
import pytest

import jaxmonkey as jm
from jaxmonkey.core.method import Context
from jaxmonkey.methods.default.auto import PlannedAuto
from jaxmonkey.methods.default.plan import PARTS, Facts, plan
from jaxmonkey.run.request import Request
from tests import plan_table


def plans(method, **options):
    request = Request.read(jm.host(sum), jm.Box(0, 9, shape=4), method, integrality=True, **options)
    nodes = jax.tree.leaves(request.task(())[0].method, is_leaf=lambda node: isinstance(node, PlannedAuto))
    return [node.plan for node in nodes if isinstance(node, PlannedAuto)]


def names(facts, **choices):
    return [each.name for each in plan(facts, **choices).slices]


@pytest.mark.parametrize(
    "nested",
    [jm.Chain(["auto"]), jm.Restart("auto"), jm.Widen("auto"), jm.Restart(jm.Chain([jm.Widen("auto")]))],
)
@pytest.mark.parametrize("budget", [200, 1e5])
def test_the_default_has_the_same_plan_inside_another_method(nested, budget):
    assert plans(nested, max_evals=budget) == plans("auto", max_evals=budget) != []


def test_a_stage_of_a_chain_plans_for_its_own_share():
    staged = plans(jm.Chain(["auto", "auto"], [1, 99]), max_evals=1e4)
    assert staged == plans("auto", max_evals=100) + plans("auto", max_evals=9900)
    assert staged[0] != staged[1]


def test_without_a_budget_the_models_open_and_the_other_parts_follow():
    assert names(Facts(dim=6))[0] == names(Facts(dim=6, budget=100))[0] == "trust-region"
    assert set(names(Facts(dim=6))) > set(names(Facts(dim=6, budget=10**6)))


@pytest.mark.parametrize("name", PARTS)
def test_a_part_answers_to_all_of_its_names(name):
    facts = Facts(dim=6, constrained=True, gradients=True, choices=((0, 3),))
    for spelling in PARTS[name]:
        assert names(facts, parts=jm.Auto(parts=spelling).parts) == [name]


def test_the_released_names_of_parts_keep_the_order_in_which_files_know_them():
    released = (
        "sqp ejection-chains trades trust-region model descent groups gradient-sweep coordinate lines "
        "lm-maes limited cmaes surrogate-cmaes ranked mirrored shade"
    )
    assert " ".join(jm.Auto(parts=sorted(released.split())).parts) == released


@pytest.mark.parametrize("batch", [None, 1, 3, 16, 31, 32, 50, 128, 1000])
@pytest.mark.parametrize("problem", [{}, {"gradients": True}, {"constrained": True}, {"noisy": True}])
@pytest.mark.parametrize("dim", [2, 30, 3000, 10**6])
def test_the_slices_cover_the_batch_and_never_overlap(dim, problem, batch):
    planned = plan(Facts(dim, 1000 * dim, batch, **problem))
    slices = sorted({(each.first, each.rows) for each in planned.slices})
    assert [row for first, rows in slices for row in range(first, first + rows)] == [*range(planned.rows)]
    assert all(rows > 0 for _, rows in slices)
    assert planned.rows == batch or batch is None


def test_in_a_wide_batch_every_part_has_a_slice_that_grows_with_it():
    narrow, wide = (plan(Facts(30, 10**6, batch)).slices for batch in (128, 1024))
    assert len({each.first for each in narrow}) == len(narrow) == 4
    assert all(more.rows > 4 * fewer.rows for fewer, more in zip(narrow, wide, strict=True))


def test_the_batch_widens_with_the_budget_in_a_few_steps():
    widths = [plan(Facts(30, 10**power)).rows for power in range(4, 10)]
    assert widths == sorted(widths)
    assert len(set(widths)) == 3


def test_a_limit_on_iterations_alone_does_not_widen_the_batch():
    assert plans("auto", max_iters=10)[0].rows == plans("auto", max_evals=10**4)[0].rows


def test_a_part_that_the_user_names_has_a_floor():
    facts = Facts(6, 10**4, gradients=True, constrained=True, choices=((0, 3),))
    everything = plan(facts, parts=tuple(PARTS))
    assert min(each.share.weight for each in everything.slices) >= 0.1


def test_workers_get_more_jobs_at_a_time_from_a_larger_budget_unless_the_batch_is_given():
    assert [plan(Facts(6, budget, workers=8)).rows for budget in (100, 1000, 3000, 10**6)] == [8, 16, 32, 64]
    assert plan(Facts(6, 10**6, batch=8, workers=8)).rows == 8


def test_a_budget_gets_no_memory_that_it_cannot_use():
    scarce, ample = (plan(Facts(2000, budget)) for budget in (3000, 10**6))
    assert scarce.pairs < ample.pairs
    assert (scarce.dense_bfgs, ample.dense_bfgs) == (False, True)
    assert names(Facts(2000, 3000)) == ["descent", "cmaes"]


def test_a_part_that_cannot_apply_is_refused_by_name():
    with pytest.raises(ValueError, match="trades"):
        jm.minimize(sum, [(0, 1)], method=jm.Chain([jm.Auto(parts="trades")]))


def test_the_manual_shows_the_plan():
    page = Path(plan_table.__file__).parent.parent / "docs" / "methods" / "auto.md"
    assert plan_table.table() in page.read_text("utf-8")


def test_the_facts_can_be_read_from_a_traced_space_with_integers():
    task, _ = Request.read(lambda x: x.sum(), [(0, 5)] * 2, integrality=[True, False]).task(())
    found = []
    jax.eval_shape(
        lambda space: found.append(Facts.of(Context(task.objective, space, None, None), False, False)),
        task.space,
    )
    assert found[0].integers
    assert found[0].ordinals
