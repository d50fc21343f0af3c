"""What `pareto` returns."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.tally import Tally
from jaxmonkey.core.task import numpy_rules
from jaxmonkey.drawing import trade_offs
from jaxmonkey.fronts import selection
from jaxmonkey.fronts.hypervolume import hypervolume
from jaxmonkey.fronts.members import Members
from jaxmonkey.objective.aliases import PyTree
from jaxmonkey.objective.checks import is_traced
from jaxmonkey.objective.objectives import Objectives
from jaxmonkey.objective.records import record, static
from jaxmonkey.objective.variables import Searched, Variables, namespace
from jaxmonkey.run import result_text
from jaxmonkey.run.disk import compiling
from jaxmonkey.run.evaluations import as_rows, variable_columns
from jaxmonkey.run.result import Result, padded_points

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ROUNDS = 64  # in which the population is thinned to the front's size


@record
class Front:
    """Feasible points of which none dominates another. With `runs`, every field has one more leading axis.

    Attributes:
        x: The points along a leading axis of `size`, best first in the first objective.
        fun: Their objectives: a row for each point, or a dict by name.
        count: How many there are. The places beyond are infinite.
        nfev: The evaluations of the objectives.
        nit: The generations.
        success: Whether there is any point.
        status: Why the run stopped, as the value of a `Status`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxmonkey as jm
        >>> front = jm.pareto(lambda x: jnp.array([x[0], 1 - x[0]]), [(0, 1)], size=20, method="nsga2")
        >>> front.fun.shape, round(float(front.hypervolume([1, 1])), 1)
        ((20, 2), 0.5)
    """

    x: PyTree
    fun: Any
    count: Array
    nfev: Array
    nit: Array
    success: Array
    status: Array
    _search: Result  # of the sum of the objectives, which tells why there is no point
    _objectives: Objectives = static()
    _searched: tuple[bool, ...] = static()  # for each leaf of `x`

    @property
    def message(self) -> Any:
        """Why the run stopped, and what to do if it failed; an array of these for several runs."""
        return self._search.message

    def hypervolume(self, reference: Any) -> Any:
        """The volume that the front dominates, up to a reference point.

        Args:
            reference: A value for each objective that is worse than those of interest, in order or by name.

        Returns:
            A number, or one for each run.
        """
        signs, values = self._objectives.signs, self._table()
        corner = signs * self._objectives.in_order("reference", reference)
        volumes = np.vectorize(hypervolume, otypes=[values.dtype], signature="(n,m),(m)->()")
        if not is_traced((values, corner)):
            return volumes(signs * np.asarray(values, float), corner)[()]
        shape = jax.ShapeDtypeStruct(values.shape[:-2], values.dtype)
        inputs = jax.lax.stop_gradient((signs * values, jnp.broadcast_to(corner, (*shape.shape, len(signs)))))
        return jax.pure_callback(
            lambda *a: volumes(*map(np.asarray, a)), shape, *inputs, vmap_method="broadcast_all"
        )

    def rows(self) -> list[dict[str, Any]]:
        """A dict for each point, for `pandas.DataFrame`: any `run`, the variables and the objectives."""
        values, labels = np.asarray(self._concrete("rows")), self._objectives.labels
        is_used = np.arange(values.shape[-2]) < np.asarray(self.count)[..., None]
        columns = variable_columns(self.x, self._searched, is_used, labels)
        return as_rows(columns | {labels[k]: values[is_used][:, k] for k in self._objectives.order})

    def plot(self) -> "Figure":
        """Draw two objectives against each other, three in pairs, and more as parallel coordinates.

        Returns:
            A Matplotlib figure. Write it to a file with its `savefig`.
        """
        order, values = list(self._objectives.order), np.asarray(self._concrete("plot"))
        runs = [run[np.isfinite(run[:, 0])][:, order] for run in values.reshape(-1, *values.shape[-2:])]
        return trade_offs.figure(runs, [self._objectives.labels[k] for k in order])

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.count, "shape"):
            return f"Front(count={self.count!r}, ...)"
        values, counts = np.asarray(self._table()), np.asarray(self.count)
        used = values[np.isfinite(values[..., 0])]
        ranges = [
            f"{self._objectives.labels[k]} from {used[:, k].min():.6g} to {used[:, k].max():.6g}"
            for k in self._objectives.order * bool(len(used))
        ]
        points = f"{counts.min()} to {counts.max()}, in {counts.size} runs" if counts.ndim else f"{counts}"
        lines = {
            "points": points,
            "fun": result_text.NEW_LINE.join(ranges) or "none",
            "nfev": f"{np.median(np.asarray(self.nfev, float)):,.0f}",
            "message": "  ".join(dict.fromkeys(np.ravel(self.message))),
        }
        return "\n".join(f"{name:>9}: {text}" for name, text in lines.items())

    def _table(self) -> Any:
        """The objectives along a last axis, in the search's order."""
        if not isinstance(self.fun, Mapping):
            return self.fun
        return namespace(self.fun).stack([self.fun[name] for name in self._objectives.names or ()], axis=-1)

    def _concrete(self, name: str) -> Any:
        if is_traced(self):
            raise TypeError(f"{name} cannot be traced: return the Front, and call it outside jit.")
        return self._table()


def summarise(
    objectives: Objectives, size: int, on_host: bool, variables: Variables, search: Result, tally: Tally
) -> Front:
    """The front of runs with any leading axes."""
    places, first = np.zeros(size, bool), np.int32(objectives.order[0])
    x, values, is_used = compiling.call(_front_of_runs, Members(*tally.front), places, first)
    xp = namespace((x, variables))
    x, is_used = np.asarray(x) if on_host and xp is np else x, xp.asarray(is_used)
    values = jnp.asarray(objectives.signs.astype(values.dtype) * xp.where(is_used[..., None], values, xp.inf))
    names = objectives.names
    return Front(
        x=padded_points(xp, variables.unravel(x), is_used),
        fun=values if names is None else {names[k]: values[..., k] for k in objectives.order},
        count=jnp.asarray(is_used.sum(axis=-1, dtype=np.int32)),
        nfev=search.nfev,
        nit=search.nit,
        success=jnp.asarray(is_used.any(axis=-1)),
        status=search.status,
        _search=dataclasses.replace(search, x=None, history=None),  # type: ignore[arg-type]
        _objectives=objectives,
        _searched=tuple(isinstance(slot, Searched) for slot in variables.slots),
    )


@numpy_rules()
def _front_of_runs(members: Members, places: Array, first: Array) -> tuple[Array, Array, Array]:
    """As many points as there are `places`, in the order of objective `first`, and a mask of those in use."""
    runs, size = members.violation.shape[:-1], len(places)

    def of_run(members: Members) -> tuple[Array, Array, Array]:
        rounds = min(max(len(members.x) - size, 1), MOST_ROUNDS)
        members, dominators, _ = selection.survivors(members, size, rounds)
        is_used = (dominators == 0) & (members.violation == 0)
        order = jnp.argsort(jnp.where(is_used, members.objectives[:, first], jnp.inf))
        members = members.take(order)
        return members.x, members.objectives, is_used[order]

    each = jax.tree.map(lambda field: field.reshape(-1, *field.shape[len(runs) :]), members)
    return jax.tree.map(lambda field: field.reshape(runs + field.shape[1:]), jax.lax.map(of_run, each))
