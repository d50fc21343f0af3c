"""The user's objective and constraints, as one function from flat points to scores."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core import scores
from jaxmonkey.core.least_squares.jacobian import LeastSquares, normal_equations
from jaxmonkey.core.meshes import rows
from jaxmonkey.core.repair import derivative, repair
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.control_flow import any_run
from jaxmonkey.core.xla.kernels import computed_once
from jaxmonkey.objective.constraints import Layout, equality_tolerance
from jaxmonkey.objective.derivatives import has_forward_mode, has_reverse_mode, value_and_gradient
from jaxmonkey.objective.hosted import HostFunction
from jaxmonkey.objective.records import record, static
from jaxmonkey.objective.traced import MOST_ELEMENTS, TracedFunction


@record
class Outline:
    """All that a method knows of a function, in a program that is compiled apart from it."""

    differentiable: bool = static()


Function = TracedFunction | HostFunction


class Sample(NamedTuple):
    """An evaluated point. Without constraints, the score is the value and the later fields are None."""

    x: Array  # as the objective saw it: rounded and repaired
    score: Array
    value: Array | None = None
    violation: Array | None = None
    # These go to whoever asked for the point, and are not stored.
    constraints: Array | None = None  # each inequality, met where <= 0, and each equality's error
    repairs: Array | None = None  # the calls of host constraints that moving it took
    residuals: Array | None = None  # of a host function, as a sketch
    gradient_failed: Array | None = None  # whether JAX's gradient was not finite, though the value is
    objectives: Array | None = None  # if there are several; the value is then their mean


class Derivatives(NamedTuple):
    """Of the score."""

    value: Array
    gradient: Array  # 0 along an integer variable
    hessian: Array | None  # Gauss-Newton's, for least squares
    failed: Array  # whether JAX's were not finite, though the value is


@record
class Objective:
    function: Function
    constraints: tuple[Function, ...]
    sign: Array  # -1 when maximising
    noisy: bool = static()
    shared: bool = static(default=False)  # points that are compared with each other get the same key
    layouts: tuple[Layout, ...] = static(default=())  # of the constraints
    joint: int | None = static(default=None)  # the host constraint whose last number is the objective's value
    least_squares: LeastSquares | None = static(default=None)
    devices: int = static(default=1)  # that share the rows of each batch
    objectives: int = static(default=0)  # their number, if there are several

    @property
    def functions(self) -> tuple[Function, ...]:
        return (self.function, *self.constraints)

    @property
    def on_host(self) -> bool:
        return any(isinstance(function, HostFunction) for function in self.functions)

    @property
    def size(self) -> int:
        """The elements in the largest array that evaluating one point makes, as far as JAX can see."""
        return max(f.program.size if isinstance(f, TracedFunction) else 1 for f in self.functions)

    @property
    def differentiable(self) -> bool:
        if not isinstance(self.function, TracedFunction):
            return _is_traced(self.function)
        return has_reverse_mode(self.function) or has_forward_mode(self.function)

    @property
    def sketch(self) -> int:
        """The length of a sample's `residuals`; 0 if it has none."""
        return 0 if self.least_squares is None else self.least_squares.sketch

    @property
    def gives_hessians(self) -> bool:
        """Whether each gradient comes with Gauss-Newton's approximation of the Hessian."""
        return self.least_squares is not None and self.least_squares.gauss_newton and not self.sketch

    @property
    def equalities(self) -> bool:
        return any(layout.errors for layout in self.layouts)

    @property
    def guarded(self) -> bool:
        """Whether some constraint has `keep_feasible`."""
        return any(layout.guarded or layout.exact for layout in self.layouts)

    @property
    def hosted(self) -> list[Layout]:
        """The layouts of the constraints that JAX cannot see into."""
        pairs = zip(self.constraints, self.layouts, strict=True)
        return [layout for constraint, layout in pairs if not _is_traced(constraint)]

    @property
    def pays_for_repair(self) -> bool:
        return any(layout.errors or layout.guarded for layout in self.hosted)

    def constraint_masks(self) -> tuple[np.ndarray, np.ndarray]:
        """Masks over a sample's `constraints`: the equalities, and the inequalities with `keep_feasible`."""
        kinds = [
            kind
            for layout in self.layouts
            for kind in [(False, layout.guarded)] * layout.inequalities + [(True, False)] * layout.equalities
        ]
        equal, guarded = np.array(kinds, bool).reshape(-1, 2).T
        return equal, guarded

    @property
    def equality_mask(self) -> np.ndarray:
        return self.constraint_masks()[0]

    def outline(self, gradients: bool) -> "Objective":
        """The same for all objectives of a shape. It cannot `evaluate`."""
        function: Any = Outline(gradients and self.differentiable)
        constraints: Any = tuple(Outline(_is_traced(constraint)) for constraint in self.constraints)
        return replace(self, function=function, constraints=constraints, joint=None, devices=1)

    def jacobian(self, x: Array) -> Array:
        """The Jacobian of a sample's `constraints`; infinite for a constraint that has no derivative."""
        blocks = []
        for constraint, layout in zip(self.constraints, self.layouts, strict=True):
            found = derivative(constraint, slice(layout.totals, layout.size), x[None])
            shape = layout.size - layout.totals, len(x)
            blocks.append(jnp.full(shape, jnp.inf, x.dtype) if found is None else found[1][0])
        return jnp.concatenate(blocks)

    def allows(self, points: Array) -> Array:
        """Whether each point meets the constraints that have `keep_feasible`."""
        keys, allowed = jnp.zeros((len(points), 2), jnp.uint32), jnp.ones(len(points), bool)
        for constraint, layout in zip(self.constraints, self.layouts, strict=True):
            if layout.guarded or layout.exact:
                allowed &= _keeps(layout, constraint(points, keys, allowed)[0])
        return allowed

    def gradient(self, space: Space, x: Array, key: Array) -> Array:
        """The gradient of the score. Components that are not finite, or of integer variables, are zero."""
        gradient = self._derivatives_at(space, x, key).gradient
        return jnp.where(jnp.isfinite(gradient), gradient, 0)

    def evaluate(
        self, space: Space, points: Array, keys: Array, live: Array, unprojected: Any = None
    ) -> tuple[Sample, Array, Any]:
        """The samples, which of them count, and whether a host function asks to halt.

        `unprojected` points are not moved onto equalities.
        """
        unprojected = jnp.asarray(False if unprojected is None else unprojected)
        points, repairs = repair(
            self.constraints, self.layouts, space, space.round(points), live, unprojected
        )
        points = computed_once(points)  # else computed again for each use
        samples, live, halted = self.score(points, keys, live)
        return samples._replace(repairs=repairs if self.pays_for_repair else None), live, halted

    def evaluate_with_gradients(
        self, space: Space, points: Array, keys: Array, live: Array, unprojected: Any = None
    ) -> tuple[Sample, Array, Any, tuple[Array, Array | None]]:
        """`evaluate`, and at each point the gradient, which may not be finite, and any Hessian."""
        if self.constraints:
            samples, live, halted = self.evaluate(space, points, keys, live, unprojected)
            found = self._derivatives(space, samples.x, keys)
        else:
            points, halted = computed_once(space.round(points)), None
            found = self._derivatives(space, points, keys)
            samples = Sample(points, jnp.where(live, scores.finite_or_worst(found.value), jnp.inf))
        return (
            samples._replace(gradient_failed=live & found.failed),
            live,
            halted,
            (found.gradient, found.hessian),
        )

    def _derivatives(self, space: Space, points: Array, keys: Array) -> Derivatives:
        at_once = max(MOST_ELEMENTS // (self.size * space.dim), 1) if self.gives_hessians else len(points)

        def at(row: tuple[Array, Array]) -> Derivatives:
            return self._derivatives_at(space, *row, self.gives_hessians)

        def at_all(points: Array, keys: Array) -> Derivatives:
            if len(points) <= at_once:
                return jax.vmap(at)((points, keys))
            return jax.lax.map(at, (points, keys), batch_size=at_once)

        return rows.shared(at_all, self.devices, points, keys)

    def _derivatives_at(self, space: Space, x: Array, key: Array, with_hessian: bool = False) -> Derivatives:
        function: Any = self.function

        def of_reals(gradient: Array) -> Array:
            return gradient if space.integers is None else jnp.where(space.integers, 0, gradient)

        if with_hessian:
            fit = normal_equations(function, self.least_squares, space, x, key)  # type: ignore[arg-type]
            return Derivatives(
                (fit.residuals**2).sum(), of_reals(2 * fit.gradient), 2 * fit.matrix, fit.failed
            )
        value, gradient = value_and_gradient(function, x, key)
        gradient = of_reals(self.sign * gradient)
        return Derivatives(
            self.sign * value, gradient, None, jnp.isfinite(value) & ~jnp.isfinite(gradient).all()
        )

    def score(self, points: Array, keys: Array, live: Array) -> tuple[Sample, Array, Any]:
        """`evaluate`, without rounding or repair. A point that breaks `keep_feasible` gets no value."""
        tables, halts, allowed = {}, [], live
        for k, (constraint, layout) in enumerate(zip(self.constraints, self.layouts, strict=True)):
            if k != self.joint:
                tables[k], live, halt, points = constraint(points, keys, live)
                halts.append(halt)
                allowed &= live & _keeps(layout, tables[k])
        last = self.function if self.joint is None else self.constraints[self.joint]
        values, scored, halt, points = self._called(last, points, keys, allowed)
        live = scored | (live & ~allowed) if self.guarded else scored
        if self.joint is not None:
            tables[self.joint] = values
        sketches = values[:, -1 - self.sketch : -1] if self.sketch else None
        objectives = values[:, -1 - self.objectives : -1] if self.objectives else None
        values = jnp.where(scored, scores.finite_or_worst(self.sign * values[:, -1]), jnp.inf)
        halted = jnp.any(jnp.array([h for h in (*halts, halt) if h is not None])) if self.on_host else None
        if not self.constraints:
            return Sample(points, values, residuals=sketches, objectives=objectives), live, halted
        violation, constraint_values = jnp.zeros(len(points), points.dtype), []
        for k, layout in enumerate(self.layouts):
            violation += tables[k][:, 0] + _equality_error(layout, tables[k])
            constraint_values.append(tables[k][:, layout.totals : layout.size])
        violation = jnp.where(live, scores.finite_or_worst(violation), jnp.inf)
        score = scores.of(values, violation)
        table = jnp.concatenate(constraint_values, axis=1)
        return (
            Sample(points, score, values, violation, table, residuals=sketches, objectives=objectives),
            live,
            halted,
        )

    def _called(
        self, function: Function, points: Array, keys: Array, live: Array
    ) -> tuple[Array, Array, Any, Array]:
        if isinstance(function, HostFunction):
            return function(points, keys, live)

        def values_at(points: Array) -> Array:
            return rows.shared(lambda *own: function(*own)[0], self.devices, points, keys, live)

        if not self.guarded:
            return values_at(points), live, None, points
        # JAX code runs on every row, but must see live points only, so one of those fills the other rows.
        shown = jnp.where(live[:, None], points, points[jnp.argmax(live)])
        values = jax.lax.cond(
            any_run(live.any()),
            lambda: values_at(shown),
            lambda: jnp.zeros((len(points), function.outputs), points.dtype),
        )
        return values, live, None, points


def _is_traced(function: Any) -> bool:
    return getattr(function, "differentiable", isinstance(function, TracedFunction))


def _equality_error(layout: Layout, table: Array) -> Array:
    errors = abs(table[:, 1 : 1 + layout.errors])
    return jnp.where(errors <= equality_tolerance(table.dtype), 0, errors).sum(1)


def _keeps(layout: Layout, table: Array) -> Any:
    """Whether each point meets those of a constraint's values that have `keep_feasible`."""
    keeps = table[:, layout.totals - 1] == 0 if layout.guarded else True
    return keeps & (_equality_error(layout, table) == 0) if layout.exact else keeps
