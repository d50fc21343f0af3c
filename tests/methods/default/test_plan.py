from pathlib import Path

import jax
import pytest

import jaxmonkey as jm
from jaxmonkey.methods.default.auto import PlannedAuto
from jaxmonkey.methods.default.plan import PARTS, Facts, plan
from jaxmonkey.run.request import Request
from tests import plan_table


def plans(method, **options):
    request = Request.read(jm.host(sum), jm.Box(0, 9, shape=4), method, integrality=True, **options)
    nodes = jax.tree.leaves(request.task(())[0].method, is_leaf=lambda node: isinstance(node, PlannedAuto))
    return [node.plan for node in nodes if isinstance(node, PlannedAuto)]


def names(facts, **choices):
    return [name for name, _ in plan(facts, **choices).shares]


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
def test_a_part_answers_to_both_of_its_names(name):
    facts = Facts(dim=6, constrained=True, gradients=True)
    assert names(facts, parts=jm.Auto(parts=name).parts) == [name]
    assert names(facts, parts=jm.Auto(parts=PARTS[name]).parts) == [name]


def test_a_part_that_cannot_apply_is_refused_by_name():
    with pytest.raises(ValueError, match="trades"):
        jm.minimize(sum, [(0, 1)], method=jm.Chain([jm.Auto(parts="trades")]))


def test_the_manual_shows_the_plan():
    page = Path(plan_table.__file__).parent.parent / "docs" / "methods" / "auto.md"
    assert plan_table.table() in page.read_text("utf-8")
