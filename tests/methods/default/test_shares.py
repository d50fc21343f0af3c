from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmonkey.methods.shared.shares import Report, Share, Shares

ROWS = 10


def usage(terms, progress, batches=2000, firsts=(0, ROWS), filled=False, scopes=(1.0, 1.0)):
    """For each batch, which of two parts are live. `progress` maps their evaluations to their scores."""
    shares = Shares(terms, np.array(firsts), np.array([ROWS, ROWS]), unit=2, filled=filled)

    def search(best):
        return SimpleNamespace(
            space=SimpleNamespace(dtype=float), budget=1e6, best=SimpleNamespace(score=best)
        )

    def batch(ledger, _):
        ledger, is_live = shares.chosen(ledger, jnp.array(scopes), jnp.array(True))
        least = jnp.where(is_live, jnp.array(progress(*(ledger.total + ROWS))), jnp.inf)
        report = Report(is_live * float(ROWS), least, least, jnp.zeros(2, int))
        return shares.charged(search(jnp.minimum(ledger.best, least.min())), ledger, report, is_live), is_live

    return np.asarray(jax.lax.scan(batch, shares.opened(search(jnp.array(jnp.inf))), length=batches)[1])


def stuck(a, b):
    return 1.0, 1.0


@pytest.mark.parametrize("firsts", [(0, ROWS), (0, 0)])
def test_without_evidence_the_floors_decide_however_long_the_search(firsts):
    is_live = usage([Share(3), Share(1)], stuck, firsts=firsts)
    for half in np.split(is_live, 2):
        assert half[:, 0].sum() / half.sum() == pytest.approx(0.75, abs=0.01)
    assert is_live.any(axis=1).all()


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_the_part_that_gains_faster_earns_most_whichever_it_is(order):
    def progress(*used):
        fast, slow = used[order]
        return (1 / fast**2, 1 / slow)[order]

    fast, slow = usage([Share(0.3, efficiency=4)] * 2, progress)[1000:].sum(axis=0)[order]
    assert fast > 8 * slow > 0


def test_a_claim_fades_while_a_part_gains_nothing():
    is_live = usage([Share(1, efficiency=8), Share(1)], stuck)
    assert is_live[:8, 0].sum() > 2 * is_live[:8, 1].sum()
    assert is_live[1000:, 0].sum() == pytest.approx(is_live[1000:, 1].sum(), rel=0.02)


def test_a_restart_earns_by_beating_the_record():
    def later_share(restart_value):
        def progress(a, b):
            return jnp.where(a < 3000, 3.0, restart_value), 2.5

        is_live = usage([Share(1, efficiency=8), Share(1)], progress, batches=500)[320:]
        return is_live[:, 0].sum() / is_live.sum()

    assert later_share(2.0) > 0.7 > 0.55 > later_share(3.0)


def test_parts_that_share_a_slice_never_have_it_at_once():
    assert (usage([Share(1), Share(1)], stuck, firsts=(0, 0)).sum(axis=1) == 1).all()


def test_no_slice_of_a_filled_batch_is_idle():
    assert usage([Share(100), Share(0.1)], stuck, filled=True).all()


def test_a_part_has_its_opening_to_itself_unless_it_has_no_scope():
    terms = [Share(1), Share(1, opening=100)]
    assert usage(terms, stuck, batches=20).sum(axis=0).tolist() == [0, 20]
    assert usage(terms, stuck, batches=20, scopes=(1.0, 0.0)).sum(axis=0).tolist() == [20, 0]
