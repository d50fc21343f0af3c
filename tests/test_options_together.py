"""The promises hold for options drawn at random. Each seed compiles programs of its own, so most are slow."""

import dataclasses
import itertools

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

    def search(self, runs, factor=1.0, **options):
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
        options |= {"args": (factor * CENTRES[runs],), "args_axes": 0} if self.rows else {"args": (factor,)}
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


def under_vmap(f):
    return lambda factor: jax.tree.map(lambda leaf: leaf[1], jax.vmap(f)(jnp.stack([factor / 2, factor])))


def under_grad(f):
    return jax.grad(f, has_aux=True)


def under_jvp(f):
    return lambda factor: jax.jvp(f, (factor,), (1.0,), has_aux=True)[1:]


# Each takes and gives a function with two values: a number, which a derivative replaces, and the result.
TRANSFORMATIONS = {
    "none": lambda f: f,
    "jit": jax.jit,
    "vmap": under_vmap,
    "grad": under_grad,
    "jvp": under_jvp,
}
PAIRS = list(itertools.product(TRANSFORMATIONS, repeat=2))


# Seed 10 is a plain `grad`, outside `jit`.
@pytest.mark.filterwarnings("ignore:implicit_diff gives NaN")
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=() if seed == 10 else pytest.mark.exhaustive)
        for seed in range(2 * len(PAIRS))
    ],
)
def test_the_promises_hold_under_transformations(seed):
    names = PAIRS[np.random.default_rng(0).permutation(len(PAIRS))[seed % len(PAIRS)]]
    order = sum(name in ("grad", "jvp") for name in names)
    case = dataclasses.replace(Case.drawn(seed, [jm.DE(population_size=20)]), budget=3000)
    if order and seed < len(PAIRS):  # so that each pair meets implicit_diff, which needs exact JAX values
        case.host, case.noise = False, ""
    case.aux &= not case.host
    implicit = not (case.host or case.noise)
    print(names, case)

    def f(factor):
        result = case.search(range(2), factor, implicit_diff=implicit)
        return result.fun.sum(), (case.flat(result.x), result.fun, result.nfev, result.aux)

    for name in names:
        f = TRANSFORMATIONS[name](f)
    number, (x, fun, nfev, aux) = f(1.0)
    x, centres = np.asarray(x), CENTRES[:2, None] if case.rows else np.ones((2, 1))
    assert (nfev <= case.budget).all()
    values = case.value(x, centres)
    assert (values >= 0).all()
    np.testing.assert_allclose(case.sign * fun, values, rtol=1e-12, atol=1e-3 if case.noise else 1e-15)
    if case.aux:
        np.testing.assert_allclose(aux, x - centres, atol=1e-15)
    if order and not implicit:
        assert number == 0
    elif order and case.constraint != "equality":  # on which the search may not have converged
        assert np.isfinite(number)
    if order == 1 and implicit and np.isfinite(number):  # the envelope theorem
        np.testing.assert_allclose(number, case.sign * 2 * (centres * (centres - x)).sum(), atol=0.05)
