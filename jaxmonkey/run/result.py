"""What a search returns."""

import collections
import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.core import count
from jaxmonkey.core.tally import Evidence, Limits, Status, Tally
from jaxmonkey.drawing import curves
from jaxmonkey.objective.aliases import PyTree
from jaxmonkey.objective.checks import is_traced, real_number
from jaxmonkey.objective.curve import Curve
from jaxmonkey.objective.records import record, static
from jaxmonkey.objective.variables import Searched, Variables, namespace
from jaxmonkey.run import curve_plot, debugging, result_text
from jaxmonkey.run.evaluations import Evaluations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HISTORY_LENGTH = 64

_REASONS = {
    Status.RUNNING: "Still running.",
    Status.TARGET: "Reached the target.",
    Status.MAX_EVALS: "Used all of max_evals.",
    Status.MAX_ITERS: "Used all of max_iters.",
    Status.MAX_TIME: "Used all of max_time.",
    Status.CALLBACK: "Stopped by the callback.",
    Status.INTERRUPTED: "Interrupted; this is the best so far.",
    Status.CONVERGED: "The method converged, and has nothing left to try.",
    Status.ERROR: "A host function raised an exception.",
}
_STALLED = "Converged: the best value has not improved by more than tol within patience evaluations."
_CONFIRMED = "Converged: enough descents from random starts have reached the same minimum."
_NEVER_INSIDE = (
    "Gave up: no point that was tried met the keep_feasible constraints and had a finite value. Check that "
    "they can be met inside the box, or give an x0 that meets them."
)
GRADIENT_FAILED = (
    "JAX's gradient was NaN or infinite at a point with a finite value, so finite differences were used "
    "there. The usual cause is the norm of a zero vector, or a root or a logarithm that jnp.where masks."
)


class History(NamedTuple):
    """The best feasible value, `fun[k]`, after `nfev[k]` evaluations. The last entry is the run's end."""

    nfev: jax.Array | np.ndarray
    fun: jax.Array | np.ndarray


class Minima(NamedTuple):
    """The best distinct local minima along a leading axis, best first. Unused places are infinite."""

    x: PyTree
    fun: jax.Array | np.ndarray


@record
class Result:
    """The best point of a run. With `runs`, every field has one more leading axis.

    Attributes:
        x: The best feasible point, or failing that the least infeasible, shaped like the box's points.
        fun: The objective at `x`; infinite if no value was finite.
        nfev: The evaluations of the objective.
        ngev: The evaluations of its gradient. Each counts in `nfev` too.
        nit: The iterations.
        success: Whether the best point is finite and feasible, and meets the target if there is one.
        status: Why the run stopped, as the value of a `Status`.
        feasible: Whether `x` meets the constraints.
        violation: The total by which the constraints are exceeded.
        history: The best feasible value, `history.fun`, after `history.nfev` evaluations: 64 exact records,
            spread over the logarithm of `nfev`. Records may repeat, and the last is the end of the run.
        aux: With `has_aux`, what the objective returned beside `fun`.
        repair_calls: The calls of host constraints beyond `nfev`; None if there is nothing to repair.
        minima: With `minima=k`, the `x` and `fun` of the k best distinct local minima, best first. The first
            is the best point itself, and unused places are infinite.
        residuals: After a fit, those at `x`, as one vector, before any robust loss.
        covariance: After a fit in at most 1,024 variables, that of the flattened variables.
        stderr: The roots of its diagonal, shaped like `x`. An error is infinite where the data do not
            determine the variable, and NaN where it is fixed, integer or on a bound.
        dof: With a covariance, the degrees of freedom: the points, less the variables that they determine.
        evaluations: With `record`, every counted point in order: its `x`, `fun` and `violation`. Its `rows()`
            are for `pandas.DataFrame`.

    Example:
        >>> import jaxmonkey as jm
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method="de", max_evals=3000)
        >>> result.x.shape, int(result.nfev), result.message
        ((3,), 3000, 'Used all of max_evals.')
    """

    x: PyTree
    fun: jax.Array
    nfev: jax.Array
    ngev: jax.Array
    nit: jax.Array
    success: jax.Array
    status: jax.Array
    feasible: jax.Array
    violation: jax.Array
    history: History
    aux: PyTree = None
    repair_calls: jax.Array | None = None
    minima: Minima | None = None
    _sign: int = static(default=1)
    _groups: Any = None
    _stalled: Any = None  # whether `tol` and `patience` ended the run, where that is known
    residuals: jax.Array | None = None
    covariance: jax.Array | None = None
    stderr: PyTree = None
    _gradient_failed: Any = None  # whether differences stood in for a gradient that was not finite
    _never_inside: Any = None  # whether it gave up on meeting `keep_feasible`
    dof: jax.Array | None = None
    evaluations: Evaluations | None = None
    _doubt: Any = None  # about a fit's errors, as the value of a `Doubt`
    _confirmed: Any = None  # whether a fit has ended with ample evidence for its answer
    _curve: Curve | None = None  # after `curve_fit`

    @property
    def reduced_chi_square(self) -> jax.Array | None:
        """After a fit, `fun` over `dof`. It is about 1 if the model and the points' deviations are right."""
        return None if self.dof is None else jnp.where(self.dof > 0, self.fun / self.dof, jnp.nan)

    @property
    def correlation(self) -> jax.Array | None:
        """After a fit, the `covariance` scaled to a unit diagonal."""
        if self.covariance is None:
            return None
        deviations = jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))
        return self.covariance / deviations[..., None] / deviations[..., None, :]

    @property
    @debugging.suspended()
    def groups(self) -> list[Any] | None:
        """The groups of interacting coordinates, if the method looks for any. Each run has a list."""
        if is_traced(self._groups):
            raise TypeError("groups is a list of unknown length, which cannot be traced: return the Result.")
        return None if self._groups is None else _listed(np.asarray(self._groups))

    @property
    @debugging.suspended()
    def message(self) -> Any:
        """Why the run stopped, and what to do if it failed; an array of these for several runs."""
        if is_traced(self):
            raise TypeError("message is text, which cannot be traced: return the Result, or use status.")
        fields = map(np.asarray, (self.status, self.fun, self.feasible, self.success, self._stalled))
        messages = np.vectorize(_message, otypes=[object])(*fields)
        if self._confirmed is not None:
            messages[np.asarray(self._confirmed) & (messages == _STALLED)] = _CONFIRMED
        if self._never_inside is not None:
            messages[np.asarray(self._never_inside)] = _NEVER_INSIDE
        if self._gradient_failed is not None:
            messages[np.asarray(self._gradient_failed)] += f" {GRADIENT_FAILED}"
        if self.residuals is not None:
            residuals, feasible = np.asarray(self.residuals), np.asarray(self.feasible)
            for run in map(tuple, np.argwhere(~np.isfinite(np.asarray(self.fun)))):
                # All are NaN, too, where `keep_feasible` forbade the call.
                if feasible[run] or not np.isnan(residuals[run]).all():
                    messages[run] += result_text.failed_residuals(residuals[run])
        for doubt, text in result_text.DOUBTS.items() if self._doubt is not None else ():
            messages[np.asarray(self._doubt) == doubt] += f" {text}"
        return messages if messages.ndim else messages.item()

    @debugging.suspended()
    def best(self) -> "Result":
        """The result of the best run: the least violation, then the best value."""
        runs = np.shape(self.fun)
        if not runs:
            return self
        xp = namespace(self)
        fun, violation = xp.asarray(self.fun).ravel(), xp.asarray(self.violation).ravel()
        winner = xp.lexsort((self._sign * fun, violation, ~xp.isfinite(fun)))[0]
        return self._at(xp.unravel_index(winner, runs))

    def _with_calls(self, calls: np.ndarray) -> "Result":
        """With calls of a host function that were made outside the search."""
        if not calls.any():
            return self
        nfev = self.nfev + calls.astype(self.nfev.dtype)
        spent = jnp.asarray(self.history.nfev).at[..., -1].set(nfev)  # the last entry is the run's end
        return dataclasses.replace(self, nfev=nfev, history=self.history._replace(nfev=spent))

    def _at(self, index: Any) -> "Result":
        one = jax.tree.map(lambda leaf: leaf[index] if hasattr(leaf, "shape") else leaf, self)
        if one.evaluations is None:
            return one
        return dataclasses.replace(one, evaluations=one.evaluations._trimmed())

    @debugging.suspended()
    def plot(self, *, f_min: float | None = None, label: str = "", data_set: Any = None) -> "Figure":
        """Draw the best value against evaluations: the median run, and bands for the central 50% and 80%.

        After `curve_fit`, it draws the data, the curve with a band of one standard error, and the residuals.
        It needs neither pyplot nor a display. To compare several results, use `studies.plots.convergence`.

        Args:
            f_min: The known minimum. With it, the figure shows the error.
            label: The curve's name in a legend. By default there is no legend. For a fit, the title.
            data_set: The index of the one to draw, if `curve_fit` had several. By default the first.

        Returns:
            A Matplotlib figure. Write it to a file with its `savefig`.

        Example:
            >>> import jaxmonkey as jm
            >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method="de", max_evals=3000)
            >>> result.plot(f_min=0).axes[0].get_ylabel()
            'error'
        """
        if is_traced(self):
            raise TypeError("plot makes a figure, which cannot be traced: return the Result, then plot it.")
        if self._curve is not None and f_min is None:
            shown = self._shown(data_set)
            return curve_plot.figure(shown._curve, shown.x, shown.covariance, label)
        if data_set is not None:
            raise ValueError("data_set picks among the fits of curve_fit, without f_min: leave it out.")
        if f_min is not None:
            f_min = real_number("f_min", f_min)
            if self._sign < 0:
                raise ValueError(f"f_min is {f_min}, but this is the result of maximize: leave f_min out.")
        return curves.convergence([curves.Panel("", {label: self.history}, f_min)], [label])

    @property
    def _has_sets(self) -> bool:
        return self._curve is not None and self._curve.has_sets and np.ndim(self.fun) > 0

    def _shown(self, data_set: Any = None) -> Any:
        """The best run; but data sets do not compete, so of those the first, or the one that is asked for."""
        if data_set is None and not self._has_sets:
            return self.best()
        sets = np.shape(self.fun)
        index = (0,) * len(sets) if data_set is None else tuple(np.atleast_1d(data_set).tolist())
        is_inside = [isinstance(i, int) and -size <= i < size for i, size in zip(index, sets, strict=False)]
        if len(index) != len(sets) or not all(is_inside):
            raise ValueError(f"data_set is {data_set!r}, but the data sets have shape {sets}: give an index.")
        return self._at(index)

    @debugging.suspended()
    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.fun, jax.Array | np.ndarray | np.generic):
            return f"Result(fun={self.fun!r}, ...)"
        fun, best = np.asarray(self.fun, float), self._shown()
        lines = {
            "fun": f"{float(best.fun):.10g}",
            "x": result_text.brief(best.x),
            "nfev": f"{int(best.nfev):,}",
        }
        if fun.ndim:
            ordered = np.sort(fun.ravel())[:: self._sign]
            lines["fun"] = f"best {ordered[0]:.10g}, median {np.median(fun):.6g}, worst {ordered[-1]:.6g}"
            lines["nfev"] = f"median {np.median(np.asarray(self.nfev, float)):,.0f}"
            unit = "data sets" if self._has_sets else "runs"
            lines["success"] = f"{np.asarray(self.success).sum()} of {fun.size} {unit}"
            tally = collections.Counter(self.message.ravel())
            lines["message"] = "  ".join(f"{text} ({runs})" for text, runs in tally.most_common())
        else:
            lines |= {"success": str(bool(self.success)), "message": self.message}
        if best.stderr is not None:
            names = None if self._curve is None else self._curve.names
            lines["x"] = result_text.with_errors(best.x, best.stderr, names) or lines["x"]
            lines = {"fun": lines["fun"], "x": lines["x"]} | result_text.statistics(best, names) | lines
        if self._has_sets:
            lines["x"] += result_text.NEW_LINE + "for the first data set"
        if best.repair_calls:
            lines["nfev"] += f", and {int(best.repair_calls):,} calls of constraints for repair"
        if not best.feasible:
            lines["violation"] = f"{float(best.violation):.6g}"
        return "\n".join(f"{name:>9}: {text}" for name, text in lines.items())


def summarise(
    tally: Tally,
    limits: Limits,
    variables: Variables,
    sign: int,
    stopped: Status | None = None,
    on_host: bool = False,
    aux: PyTree = None,
) -> Result:
    """The result of runs with any leading axes. `stopped` is the host's reason to end those still going."""
    traced = is_traced((tally, limits, variables))
    if not traced:
        tally, limits = jax.tree.map(np.asarray, (tally, limits))
    xp: Any = jnp if traced else np
    answer, status, score = tally.answer, tally.status(limits), tally.answer_score
    if stopped is not None:
        status = xp.where((status == Status.RUNNING) | (status == Status.ERROR), xp.int32(stopped), status)
    violation = xp.zeros_like(score) if answer.violation is None else answer.violation
    whole = _counter_type(limits.max_evals) if traced else np.int64
    history = _history(xp, count.value(tally.history_nfev, whole), sign * tally.history_score)

    def as_seen(flat: Any) -> Any:
        """The very point that the objective saw. NumPy and XLA round `exp` differently."""
        is_plain = variables.logarithms is None and not variables.chosen
        return variables.unravel(flat if on_host or is_plain else jnp.asarray(flat))

    result = Result(
        x=as_seen(answer.x),
        fun=sign * (answer.score if answer.value is None else answer.value),
        nfev=count.value(tally.nfev, whole),
        ngev=count.value(tally.ngev, whole),
        nit=count.value(tally.nit, whole),
        success=(score < xp.inf) & ((score <= limits.target) | (limits.target == -xp.inf)),
        status=status,
        feasible=violation == 0,
        violation=violation,
        history=history,
        repair_calls=None if tally.repairs is None else count.value(tally.repairs, whole),
        _sign=sign,
        _groups=tally.groups,
        _stalled=tally.has_stalled(limits),
        _confirmed=None if tally.evidence is None else tally.evidence == Evidence.AMPLE,
        _gradient_failed=tally.gradient_failed,
        _never_inside=None if tally.repairs is None else tally.cannot_get_inside(limits),
        minima=None if tally.minima is None else _minima(xp, tally.minima, variables, sign),
    )
    evaluations = None if tally.evaluated is None else _evaluations(xp, tally, as_seen, variables, sign)
    return dataclasses.replace(result if traced else _on_device(result), aux=aux, evaluations=evaluations)


def _evaluations(xp: Any, tally: Tally, as_seen: Any, variables: Variables, sign: int) -> Evaluations:
    x, value, violation = tally.evaluated  # type: ignore[misc]
    used = tally.nfev[..., 1]
    if xp is np:
        x, value, violation = x[..., : used.max(), :], value[..., : used.max()], violation[..., : used.max()]
    is_used = xp.arange(value.shape[-1]) < used[..., None]
    # The padding repeats the answer, which is a point of the box.
    points = as_seen(xp.where(is_used[..., None], x, tally.answer.x[..., None, :]))
    return Evaluations(
        x=jax.device_get(points) if xp is np else points,
        fun=xp.where(is_used & xp.isfinite(value), sign * value, xp.nan),
        violation=xp.where(is_used, violation, xp.nan),
        count=used,
        _searched=tuple(isinstance(slot, Searched) for slot in variables.slots),
    )


def _minima(xp: Any, listed: Any, variables: Variables, sign: int) -> Minima:
    """Unused places are infinite in every real leaf, and repeat the best point in the others."""
    is_used = listed.score < xp.inf
    points = variables.unravel(
        xp.where(is_used[..., None], listed.x, xp.nan_to_num(listed.x[..., :1, :], posinf=0))
    )
    return Minima(padded_points(xp, points, is_used), sign * listed.score)


def padded_points(xp: Any, points: PyTree, is_used: Any) -> PyTree:
    """The places that are not used are infinite in every real leaf."""

    def padded(leaf: Any) -> Any:
        if not (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)):
            return leaf
        mask = xp.expand_dims(is_used, tuple(range(is_used.ndim, leaf.ndim)))
        return xp.where(mask, leaf, xp.inf).astype(leaf.dtype)

    return jax.tree.map(padded, points)


def in_first_run(calls: int, runs: tuple[int, ...]) -> np.ndarray:
    counts = np.zeros(runs, int)
    counts.flat[0] = calls
    return counts


def _listed(table: np.ndarray) -> list[Any]:
    if table.ndim > 2:
        return [_listed(run) for run in table]
    members, owner = table[:, table[1] >= 0]
    return [group.tolist() for group in np.split(members, np.flatnonzero(np.diff(owner)) + 1) if group.size]


def _counter_type(max_evals: Any) -> Any:
    """int64 if JAX has it. Otherwise int32, or float32 where a count could pass 2^31 and must not wrap."""
    widest = jax.dtypes.canonicalize_dtype(np.int64)
    return widest if widest == np.int64 or max_evals[0] < 2 else np.float32


def _on_device(result: Result) -> Result:
    """With JAX's arrays, in one transfer. A count that JAX's integers cannot hold stays NumPy's."""
    has_int64 = jax.dtypes.canonicalize_dtype(np.int64) == np.int64

    def moves(leaf: Any) -> bool:
        if not isinstance(leaf, np.ndarray | np.generic) or leaf.dtype.kind in "OSU":
            return False
        return has_int64 or leaf.dtype != np.int64 or leaf.max() < 2**31

    leaves, structure = jax.tree.flatten(result)
    moved = iter(jax.device_put([leaf for leaf in leaves if moves(leaf)]))
    return jax.tree.unflatten(structure, [next(moved) if moves(leaf) else leaf for leaf in leaves])


def _history(xp: Any, nfev: Any, fun: Any) -> History:
    """Records spread evenly over the slots in use, from the first to the last."""
    used_first = xp.argsort(nfev == 0, axis=-1, stable=True)
    last = xp.maximum((nfev > 0).sum(axis=-1, keepdims=True, dtype=xp.int32) - 1, 0)
    places = xp.arange(HISTORY_LENGTH, dtype=xp.int32) * last // (HISTORY_LENGTH - 1)
    slots = xp.take_along_axis(used_first, places, axis=-1)
    return History(xp.take_along_axis(nfev, slots, axis=-1), xp.take_along_axis(fun, slots, axis=-1))


def _message(status: int, fun: float, feasible: bool, success: bool, stalled: bool) -> str:
    reason = _STALLED if stalled and status == Status.CONVERGED else _REASONS[Status(status)]
    if success or status == Status.ERROR:
        return reason
    if not np.isfinite(fun):
        return f"{reason} No finite value was found, only NaN or infinity: check the functions and the box."
    if not feasible:
        return f"{reason} No feasible point was found: check the constraints, or give a feasible x0."
    return f"{reason} The target was not reached."
