"""What the user asks for, read and checked once. `minimize`, `Solver`, checkpoints and studies take it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.core import count, minima
from jaxmonkey.core.binding import bind
from jaxmonkey.core.execution import Execution
from jaxmonkey.core.method import Context, Method
from jaxmonkey.core.objective import Objective
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise import resampling
from jaxmonkey.core.tally import Limits, Status, Tally
from jaxmonkey.core.task import Task, numpy_rules
from jaxmonkey.methods import as_method
from jaxmonkey.objective.auxiliary import AuxCache, value_alone
from jaxmonkey.objective.box import Box, as_box, with_integers
from jaxmonkey.objective.checks import is_traced, known_name, real_number, true_or_false, whole_number
from jaxmonkey.objective.constraints import Constraint, as_constraints
from jaxmonkey.objective.hosted import Binding
from jaxmonkey.objective.identity import Fingerprint, digest
from jaxmonkey.objective.losses import Loss
from jaxmonkey.objective.objectives import Objectives
from jaxmonkey.objective.problem import Problem
from jaxmonkey.objective.variables import Chosen, Fixed, namespace
from jaxmonkey.objective.wrappers import Marked, marked
from jaxmonkey.run import debugging
from jaxmonkey.run.disk import compiling, library
from jaxmonkey.run.result import Result, summarise
from jaxmonkey.run.start_values import known_values

MOST_MINIMA = 1000
# A run gives up when this many steps, each with differences of a host constraint, have found no point that
# meets `keep_feasible`. That is all the steps of about 30 points.
FRUITLESS_NEWTON_STEPS = 2000


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    fun: Marked
    constraints: tuple[Constraint, ...]
    box: Box
    space: Space
    method: Method
    start: Any  # the rows of x0, or None
    sign: int  # -1 when maximising
    limits: Limits
    layout: str  # the user's `execution`
    has_aux: bool
    fun0: Any  # a value for each row of x0, or None
    minima: int | None  # how many local minima to keep
    chooses_patience: bool  # whether `tol` was given without it
    record: bool = False  # whether to keep every point
    loss: Loss | None = None  # if `fun` returns the residuals of a fit
    objectives: Objectives | None = None  # if it returns several

    @classmethod
    def read(
        cls,
        fun: Callable[..., Any],
        bounds: Any = None,
        method: str | Method = "auto",
        *,
        x0: Any = None,
        fun0: Any = None,
        scale: Any = None,
        max_evals: float | None = None,
        max_iters: float | None = None,
        target: Any = None,
        constraints: Any = (),
        integrality: Any = None,
        maximize: bool = False,
        execution: str = "auto",
        has_aux: bool = False,
        tol: Any = None,
        patience: Any = None,
        minima: int | None = None,
        record: bool = False,
        loss: Loss | None = None,
    ) -> "Request":
        rules = as_constraints(constraints)
        if isinstance(fun, Problem):
            bounds = fun.box if bounds is None else bounds
            integrality = fun.integrality if integrality is None else integrality
            rules += as_constraints(fun.constraints)
            fun = fun.fun
        if scale is not None and x0 is None:
            raise ValueError("scale is the spread about x0, which is missing: give x0, or leave scale out.")
        function, sign = marked(fun), -1 if maximize else 1
        box, _ = with_integers(as_box(bounds, x0, finite=scale is None), integrality)
        space, start = Space.of(box, integrality), _first_rows(box, x0)
        limits = _limits(box, function.noisy, sign, max_evals, max_iters, target, tol, patience)
        return cls(
            function,
            tuple(rules),
            box,
            space if scale is None else _starting_region(space, box, start, _aligned(scale, x0)),
            as_method(method),
            start,
            sign,
            limits,
            known_name("execution", execution, ["auto", "wide", "compact"]),
            true_or_false("has_aux", has_aux),
            known_values(fun0, start, space),
            None if minima is None else whole_number("minima", minima, 1, MOST_MINIMA),
            tol is not None and patience is None,
            _recording(record, limits),
            loss,
        )

    @property
    def functions(self) -> list[Marked]:
        return [self.fun, *(constraint.function for constraint in self.constraints)]

    @functools.cached_property
    def aux_cache(self) -> AuxCache | None:
        return AuxCache(self.fun) if self.has_aux and self.fun.on_host else None

    def instrumented(self) -> "Request":
        """A copy whose objective obeys the JAX debugging tools that are now turned on."""
        return dataclasses.replace(self, fun=debugging.instrumented(self.fun, self.has_aux))

    def without(self, calls: int) -> "Request":
        """A copy whose budget lacks these calls, which are made outside the search."""
        budget = int(count.value(self.limits.max_evals, np.int64))
        if budget <= calls:
            raise ValueError(f"max_evals is {budget}, and one call goes to trying the function: raise it.")
        if not calls or budget == count.UNLIMITED:
            return self
        return dataclasses.replace(self, limits=self.limits._replace(max_evals=count.of(budget - calls)))  # type: ignore[arg-type]

    def host_code(self, args: Any) -> list[Any]:
        """Each host function with its arguments and the form of its points: all that decides its values."""
        own_args = [None, *(constraint.args for constraint in self.constraints)]
        variables = self.box._variables
        fixed = [slot.value for slot in variables.slots if isinstance(slot, Fixed)]
        return [
            (function.fn, args if own is None else own, variables.treedef, variables.shapes, fixed)
            for function, own in zip(self.functions, own_args, strict=True)
            if function.on_host
        ]

    def variables_digest(self) -> str | None:
        """A hash of what `search`, `log`, `scale` and choices add to the box, or None if they add nothing."""
        variables = self.box._variables
        typed = [(slot.shape, str(slot.dtype)) for slot in variables.searched if slot.dtype is not None]
        added = typed, variables.kept, variables.logarithms, self.space.hard_bounds
        if variables.chosen:
            options = [(slot.shape, slot.choice.options) for slot in variables.chosen]
            return digest((added, Fingerprint(options).digest))
        return digest(added) if jax.tree.leaves(added) else None

    @property
    def budget(self) -> int | None:
        """`max_evals`, or None if neither evaluations nor iterations are limited."""
        evaluations, iterations = (int(count.value(limit, np.int64)) for limit in self.limits[:2])
        return None if evaluations == iterations == count.UNLIMITED else evaluations

    def task(self, args: Any) -> tuple[Task, list[Binding]]:
        """Trace the functions with `args`. The bindings of host functions must outlive the search."""
        fun = self.fun
        for slot in () if fun.on_host else self.box._variables.chosen:
            if slot.choice._table is None:
                raise TypeError(slot.choice._refusal(slot.name))
        if self.has_aux:
            fun = value_alone(fun) if self.aux_cache is None else self.aux_cache.value_alone()
        objective, bindings = bind(
            fun, self.constraints, self.box, args, self.sign, self.loss, self.objectives
        )
        return self.task_for(objective), bindings

    def task_for(self, objective: Objective) -> Task:
        batch = max(function.batch or 0 for function in self.functions)
        workers = max(function.threads for function in self.functions)
        context = Context(objective, self.space, self.budget, batch or None, self.minima is not None, workers)
        method = self.method._planned(context)
        if self.minima is not None and (objective.noisy or not method._descends()):
            reason = "fun is noisy" if objective.noisy else f"{method._name} makes none here"
            raise ValueError(
                f"minima needs local descents, but {reason}. With exact values, use the default method, "
                "'basin-hopping', 'polish', or a Chain that has one of them."
            )
        limits, code = self.limits_for(method), library.of_method(method)
        if any(layout.guarded or layout.exact for layout in objective.hosted):
            calls = count.of(FRUITLESS_NEWTON_STEPS * (self.space.dim + 1))
            limits = limits._replace(repair_calls=calls)  # type: ignore[arg-type]
        return Task(
            objective,
            self.space,
            limits,
            method,
            self.start,
            Execution(),
            minima=self.minima,
            code=code,
            recorded=self.budget if self.record else None,
        )

    def limits_for(self, method: Method) -> Limits:
        """With the method's own patience, if the user gave `tol` alone."""
        if not self.chooses_patience:
            return self.limits
        patience, growth = map(self.space.dtype.type, method._patience(self.space.dim))
        return self.limits._replace(patience=patience, patience_growth=growth)

    @numpy_rules()
    def result(self, tally: Tally, limits: Limits, stopped: Status | None = None, aux: Any = None) -> Result:
        """`limits` are those of the task."""
        if tally.minima is not None:
            best = jax.lax.stop_gradient((tally.answer.x, tally.answer_score))
            tally = tally._replace(minima=compiling.call(minima.with_best, self.space, tally.minima, *best))
        return summarise(tally, limits, self.box._variables, self.sign, stopped, self.fun.on_host, aux)


def _recording(record: Any, limits: Limits) -> bool:
    if true_or_false("record", record) and count.value(limits.max_evals, np.int64) >= count.BASE:
        raise ValueError(
            f"record keeps room for max_evals points, so give max_evals, below {count.BASE:,}. Other limits "
            "may still end the run sooner."
        )
    return bool(record)


def default_budget(dim: int) -> int:
    """`max_evals` when no limit on evaluations, iterations or time is given."""
    return 10_000 + 1_000 * dim


def _limits(
    box: Box, noisy: bool, sign: int, max_evals: Any, max_iters: Any, target: Any, tol: Any, patience: Any
) -> Limits:
    if max_evals is None:
        max_evals = default_budget(box.size) if max_iters is None else count.UNLIMITED
    evals = whole_number("max_evals", max_evals)
    iters = count.UNLIMITED if max_iters is None else whole_number("max_iters", max_iters, 0)
    score = -np.inf if target is None else sign * real_number("target", target)
    dtype, xp = box.dtype, namespace(score)
    resamples = np.int32(resampling.resamples(evals) if noisy else 0)
    tol = 0.0 if tol is None else real_number("tol", tol, 0)
    if patience is not None:
        patience = (
            real_number("patience", patience) if is_traced(patience) else whole_number("patience", patience)
        )
    return Limits(
        max_evals=count.of(evals),  # type: ignore[arg-type]
        max_iters=count.of(iters),  # type: ignore[arg-type]
        target=xp.asarray(score, dtype),
        resamples=resamples,  # type: ignore[arg-type]
        time_used=dtype.type(0),
        tol=namespace(tol).asarray(tol, dtype),
        patience=namespace(patience).asarray(np.inf if patience is None else patience, dtype),
        patience_growth=dtype.type(0),
        repair_calls=count.of(count.UNLIMITED),  # type: ignore[arg-type]
    )


def seed_words(seed: Any) -> Any:
    """A seed as two 32-bit words. The int `s` and `jax.random.key(s)` give the same."""
    dtype, shape = getattr(seed, "dtype", None), np.shape(seed) if hasattr(seed, "dtype") else ()
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        words = jax.random.key_data(seed)
        return words if words.shape == (2,) else jax.random.bits(seed, (2,), jnp.uint32)
    if dtype == np.uint32 and shape == (2,):
        return seed
    if dtype is not None and jnp.issubdtype(dtype, jnp.integer) and shape == ():
        if is_traced(seed):
            high = seed >> 32 if dtype.itemsize == 8 else jnp.where(seed < 0, -1, 0)
            return jnp.stack([high.astype(jnp.uint32), seed.astype(jnp.uint32)])
        seed = int(seed)
    if not isinstance(seed, int) or isinstance(seed, bool) or not -(2**63) <= seed < 2**64:
        raise TypeError(f"seed must be one 64-bit int or one JAX key, got {seed!r:.80}. For many, use runs=.")
    return np.array(divmod(seed % 2**64, 2**32), np.uint32)


def _first_rows(box: Box, x0: Any) -> Any:
    if x0 is None:
        return None
    rows = box._variables.ravel_points("x0", x0)
    if not is_traced((rows, box._lower, box._upper)):
        # A bound that was rounded to float32 on its way here still counts as the edge.
        with np.errstate(over="ignore"):
            narrow, lower, upper = (np.asarray(a, np.float32) for a in (rows, box._lower, box._upper))
        rounded = rows == narrow
        above = (rows >= box._lower) | (rounded & (narrow == lower))
        below = (rows <= box._upper) | (rounded & (narrow == upper))
        if box.dtype == np.float32:
            above, below = narrow >= lower, narrow <= upper
        if (outside := ~(above & below & np.isfinite(rows))).any():
            row, i = np.argwhere(outside)[0].tolist()
            low, high = (np.broadcast_to(bound, box.size)[i] for bound in (box._lower, box._upper))
            raise ValueError(
                f"x0 is outside the box: {box._variables.coordinate_name(i)} is {rows[row, i]}, "
                f"and its bounds are [{low}, {high}]. Move x0, or widen the box."
            )
    return box._variables.encoded(rows).astype(box.dtype)


def _aligned(scale: Any, x0: Any) -> Any:
    """A Series as x0 is read in its own order, so a `scale` with the same labels must follow that order."""
    labelled = hasattr(x0, "__array__") and hasattr(x0, "keys") and hasattr(scale, "keys")
    if labelled and list(x0.keys()) != list(scale.keys()) and set(x0.keys()) == set(scale.keys()):
        return [scale[label] for label, _ in x0.items()]
    return scale


def _starting_region(space: Space, box: Box, start: Any, scale: Any) -> Space:
    if space.choices and isinstance(scale, Mapping):  # a choice has no scale, and need not be given one
        scale = {name: 1.0 for name, slot in box._variables.by_name.items() if isinstance(slot, Chosen)} | {
            **scale
        }
    spread = box._variables.spread("scale", scale)
    with np.errstate(over="ignore", invalid="ignore"):
        space = space.around(start.mean(axis=0), spread)
        if is_traced(space):
            return space
        usable = np.isfinite(np.asarray(space.width)) & ((space.width > 0) | (space.floor == space.ceiling))
    faults = [
        (~((spread > 0) & np.isfinite(spread)), "It must be positive and finite."),
        (~usable, f"Beside x0, {box.dtype} cannot hold such steps: choose one nearer to the size of x0."),
    ]
    for wrong, remedy in faults:
        if wrong.any():
            i = int(wrong.argmax())
            raise ValueError(f"scale is {spread[i]} for {box._variables.coordinate_name(i)}. {remedy}")
    return space
