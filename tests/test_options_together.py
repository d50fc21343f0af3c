"""The promises hold for options drawn at random. Each seed compiles programs of its own, so most are slow."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxmonkey as jm

LOWER, UPPER = np.array([0.1, -2.0, 0.0]), np.array([4.0, 2.0, 5.0])
CENTRES = np.array([0.5, 1.0, 1.5])  # for each run number
QUICK = [jm.DE(population_size=8)]
OTHERS = [
    jm.Auto(),
    jm.Auto(batch=12),
    *map(jm.methods.as_method, ["cmaes", "pso", "shade", "smo", "polish"]),
]


@dataclasses.dataclass
class Case:
    method: jm.Method
    budget: int
    constraint: str
    noise: str
    host: bool
    vectorized: bool
    integers: bool
    pytree: bool
    log: bool
    scale: bool
    maximize: bool
    aux: bool
    rows: bool

    def __post_init__(self):
        self.seen, self.sign = [], -1 if self.maximize else 1

    @classmethod
    def drawn(cls, seed, methods):
        random = np.random.default_rng(seed)
        choices = methods, [37, 150, 400], ["", "inequality", "equality"], ["", "", "fresh", "shared"]
        flags = (random.uniform(size=9) < 0.5).tolist()
        return cls(*(options[random.integers(len(options))] for options in choices), *flags)

    def shaped(self, flat, kept=7):
        return {"a": flat[:2], "b": flat[2], "kept": kept} if self.pytree else flat

    def flat(self, x):
        xp = np if isinstance(x["a"] if self.pytree else x, np.ndarray) else jnp
        return xp.concatenate([x["a"], x["b"][..., None]], axis=-1) if self.pytree else x

    def value(self, x, centre):
        """NaN in a part of the box. A point that should never be seen would win."""
        xp = np if isinstance(x, np.ndarray) else jnp
        allowed = ((x >= LOWER) & (x <= UPPER)).all(-1) & ((x[..., 2] % 1 == 0) | (not self.integers))
        return xp.where(allowed, xp.where(x[..., 1] < -1.5, np.nan, ((x - centre) ** 2).sum(-1)), -1e9)

    def objective(self, point, *others):
        x, centre = self.flat(point), others[-1]
        value = self.value(x, centre)
        if self.host:
            self.seen += [(float(centre), row) for row in np.atleast_2d(x)]
        if self.noise:
            key = others[0] if self.host else jax.random.key_data(others[0])
            value += 1e-3 * (key[..., 0] / 2**32)
        return (self.sign * value, x - centre) if self.aux else self.sign * value

    def excess(self, x):
        return x[..., 0] + x[..., 1] - 1

    def search(self, runs, **options):
        fun = jm.noisy(self.objective, shared=self.noise == "shared") if self.noise else self.objective
        fun = jm.vectorized(fun) if self.vectorized else fun
        parts = (
            {"like": self.shaped(LOWER), "search": {"a": True, "b": True, "kept": False}}
            if self.pytree
            else {}
        )
        log = self.shaped(np.array([self.log, False, False]), False)
        box = jm.Box(self.shaped(LOWER), self.shaped(UPPER), log=log, **parts)
        low = 0 if self.constraint == "equality" else -np.inf
        rule = NonlinearConstraint(lambda point: self.excess(self.flat(point)), low, 0)
        options |= {"x0": self.shaped(np.array([3.0, 1, 4])), "scale": 1.0} if self.scale else {}
        options |= {"args": (CENTRES[runs],), "args_axes": 0} if self.rows else {"args": (1.0,)}
        return (jm.maximize if self.maximize else jm.minimize)(
            jm.host(fun) if self.host else fun,
            box,
            method=self.method,
            runs=runs,
            max_evals=self.budget,
            constraints=rule if self.constraint else (),
            integrality=self.shaped(np.array([False, False, self.integers]), False),
            has_aux=self.aux,
            **options,
        )


@pytest.mark.parametrize(
    ("seed", "methods"),
    [
        *(pytest.param(seed, QUICK, id=str(seed)) for seed in range(3)),
        *(pytest.param(seed, QUICK + OTHERS, id=str(seed), marks=pytest.mark.slow) for seed in range(3, 5)),
        *(
            pytest.param(seed, QUICK + OTHERS, id=str(seed), marks=pytest.mark.exhaustive)
            for seed in range(5, 33)
        ),
    ],
)
def test_the_promises_hold(seed, methods, tmp_path, compilations):
    print(case := Case.drawn(seed, methods))
    result = case.search(range(2))
    x, centres = np.asarray(case.flat(result.x)), CENTRES[:2, None] if case.rows else np.ones((2, 1))
    assert (result.nfev <= case.budget).all()
    values = case.value(x, centres)
    assert (values >= 0).all()
    np.testing.assert_allclose(case.sign * result.fun, values, rtol=1e-12, atol=1e-3 if case.noise else 1e-15)
    excess = {"": 0 * values, "inequality": case.excess(x), "equality": abs(case.excess(x)) - 1e-8}
    np.testing.assert_array_equal(result.feasible, excess[case.constraint] <= 0)
    if case.aux:
        np.testing.assert_allclose(result.aux, x - centres, atol=1e-15)
    if case.pytree:
        assert result.x["kept"] == 7
    if case.host:
        assert len(case.seen) == result.nfev.sum()
        assert not any(case.value(point, centre) < 0 for centre, point in case.seen)
    if case.host and not case.noise and case.constraint != "equality" and result.feasible.all():
        scores = [case.value(p, c) for c, p in case.seen if not case.constraint or case.excess(p) <= 0]
        assert np.nanmin(scores) == values.min()

    before = len(compilations)
    later = case.search(range(1, 3))
    assert len(compilations) == before
    np.testing.assert_array_equal(case.flat(later.x)[0], x[1])

    case.search(range(2), checkpoint=tmp_path / "run.npz", callback=lambda result: True)
    resumed = case.search(range(2), checkpoint=tmp_path / "run.npz")
    jax.tree.map(np.testing.assert_array_equal, resumed, result)
