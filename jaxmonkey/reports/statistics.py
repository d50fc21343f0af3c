"""The statistics of the papers. They take plain arrays, so they serve for published figures too."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmonkey.drawing.curves import quantiles
from jaxmonkey.reports.outcome import Outcome

__all__ = ["Comparison", "PowerLaw", "Summary", "acceleration_rate", "expected_running_time", "mann_whitney"]
__all__ += ["performance_index", "performance_profile", "power_law", "rank_tests", "running_time_interval"]
__all__ += ["standings", "summary"]

RESAMPLES = 2000


class Summary(NamedTuple):
    """Of a cell's runs. The first five describe their values. Without a target, the last two are NaN.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> summary(study["fast", "sphere"]).success_rate
        1.0
    """

    best: float
    worst: float
    mean: float
    median: float
    deviation: float
    mean_evaluations: float  # over all runs, failed ones included, as in the papers
    success_rate: float
    expected_running_time: float


def summary(outcome: Outcome) -> Summary:
    """The statistics of one cell's runs.

    Args:
        outcome: A finished cell.

    Returns:
        Its `Summary`.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> summary(study["fast", "sphere"]).success_rate
        1.0
    """
    values, nfev, success = outcome.values, outcome.result.nfev, outcome.result.success
    aimed = outcome.target is not None
    with np.errstate(over="ignore"):
        location = values.min(), values.max(), values.mean(), np.median(values)
    reliability = (success.mean(), expected_running_time(nfev, success)) if aimed else (math.nan, math.nan)
    return Summary(*map(float, (*location, deviation(values), nfev.mean(), *reliability)))


def deviation(values: ArrayLike) -> float:
    """The sample standard deviation; NaN for one value, or with an infinite one."""
    values = np.asarray(values, float)
    if len(values) < 2 or not np.isfinite(values).all():
        return math.nan
    spread = values - values[0]
    scale = abs(spread).max() or 1  # the squares of 1e-200 would vanish
    return float(scale * np.std(spread / scale, ddof=1))


def expected_running_time(nfev: ArrayLike, success: ArrayLike) -> float:
    """The evaluations of all runs, per success: the cost of reaching the target if failed runs restart.

    Args:
        nfev: Each run's evaluations.
        success: Whether each run reached the target.

    Returns:
        The evaluations per success.

    Example:
        >>> expected_running_time([100, 300], [True, False])
        400.0
    """
    successes = np.count_nonzero(success)
    return float(np.asarray(nfev, float).sum() / successes) if successes else math.inf


def running_time_interval(
    nfev: ArrayLike, success: ArrayLike, confidence: float = 0.95
) -> tuple[float, float]:
    """The percentile bootstrap interval of the expected running time; NaN with one run, or no success.

    The upper end is infinite where resamples without a success are common. The same runs give the same
    ends.

    Args:
        nfev: Each run's evaluations.
        success: Whether each run reached the target.
        confidence: The level of the interval.

    Returns:
        The lower and the upper end.

    Example:
        >>> running_time_interval([100, 100, 100], [True, True, True])
        (100.0, 100.0)
    """
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95; got {confidence!r}.")
    nfev, success = np.asarray(nfev, float), np.asarray(success, bool)
    if len(nfev) < 2 or not success.any():
        return math.nan, math.nan
    rng = np.random.default_rng(0)
    blocks = np.array_split(np.arange(RESAMPLES), min(1 + len(nfev) // 500, RESAMPLES))  # to bound the memory
    picks = (rng.integers(len(nfev), size=(len(block), len(nfev))) for block in blocks)
    with np.errstate(divide="ignore"):
        times = np.concatenate([nfev[pick].sum(axis=1) / success[pick].sum(axis=1) for pick in picks])
    low, high = quantiles(times, [(1 - confidence) / 2, (1 + confidence) / 2])
    return float(low), float(high)


def target_error(outcome: Outcome) -> float:
    """The error at which a run stops; minus infinity without a target."""
    return -math.inf if outcome.target is None else outcome.target - (outcome.f_min or 0)


def censored_errors(outcome: Outcome) -> np.ndarray:
    """Final errors, no lower than the target's: a run stops there, so how far it got past it says nothing."""
    return np.maximum(outcome.errors, target_error(outcome))


def running_times(outcome: Outcome, errors: ArrayLike, samples: int = 100) -> np.ndarray:
    """Evaluations to reach each error, as (errors, about `samples`); infinite where no run did.

    As in COCO, every run starts as many samples, and one that fails is followed by runs drawn at random.
    """
    history, spent = outcome.result.history, np.asarray(outcome.result.nfev, float)
    values = (outcome.f_min or 0) + np.asarray(errors, float)
    hits = np.array([np.where(history.fun <= value, history.nfev, np.inf).min(axis=1) for value in values])
    times = np.tile(hits, math.ceil(samples / len(spent)))
    rows, columns = np.nonzero(np.isinf(times) & np.isfinite(hits).any(axis=1, keepdims=True))
    rng, times[rows, columns] = np.random.default_rng(0), spent[columns % len(spent)]
    while len(rows):
        runs = rng.integers(len(spent), size=len(rows))
        failed = np.isinf(hits[rows, runs])
        times[rows, columns] += np.where(failed, spent[runs], hits[rows, runs])
        rows, columns = rows[failed], columns[failed]
    return times


def acceleration_rate(evaluations: ArrayLike, reference: ArrayLike) -> float:
    """A method's mean evaluations over the reference's: above 1, the reference is the faster.

    Args:
        evaluations: Those of each of the method's runs.
        reference: Those of each of the reference's runs.

    Returns:
        The ratio of the means.

    Example:
        >>> acceleration_rate([300, 500], [100, 300])
        2.0
    """
    return float(np.mean(np.asarray(evaluations)) / np.mean(np.asarray(reference)))


class Comparison(NamedTuple):
    """The outcome of a rank test of two samples.

    Attributes:
        p_value: That of the two-sided test.
        sign: "+" or "-" for a significant difference, "=" for none, and "?" where the runs are too few.

    Example:
        >>> mann_whitney([([1, 2, 3], [1, 2, 3])])[0].sign
        '='
    """

    p_value: float
    sign: str  # "+" where the first sample is significantly lower, "-" where it is higher, else "="


def mann_whitney(
    pairs: Sequence[tuple[Any, Any]], level: float = 0.05, corrected: bool = True
) -> list[Comparison]:
    """A two-sided rank test of each pair of samples, with Holm's correction over all the pairs.

    Args:
        pairs: The pairs of samples.
        level: The significance level.
        corrected: Whether to apply Holm's correction.

    Returns:
        A `Comparison` for each pair.

    Example:
        >>> bool(mann_whitney([(range(10), range(10, 20))])[0].p_value < 0.05)
        True
    """
    from scipy import special, stats

    tests = [stats.mannwhitneyu(first, second) for first, second in pairs]
    raw = np.nan_to_num([test.pvalue for test in tests], nan=1)  # NaN: every value is the same
    # With ties the p-value is an approximation, which can be less than any order of so few runs allows.
    raw = np.maximum(raw, [min(2 / special.comb(len(a) + len(b), len(a)), 1) for a, b in pairs])
    lower = [test.statistic < len(a) * len(b) / 2 for test, (a, b) in zip(tests, pairs, strict=True)]
    return [
        Comparison(float(p), "=" if p >= level else "+" if wins else "-")
        for p, wins in zip(holm(raw) if corrected else raw, lower, strict=True)
    ]


def rank_tests(
    pairs: Sequence[tuple[Any, Any]], level: float = 0.05, corrected: bool = True
) -> list[Comparison]:
    """`mann_whitney`, with the sign "?" for "=" where the runs are too few for any difference to show.

    Args:
        pairs: The pairs of samples.
        level: The significance level.
        corrected: Whether to apply Holm's correction.

    Returns:
        A `Comparison` for each pair.

    Example:
        >>> rank_tests([([1, 2], [3, 4])])[0].sign
        '?'
    """
    apart = [(np.arange(len(a)), len(a) + np.arange(len(b))) for a, b in pairs]
    tests = zip(
        pairs, mann_whitney(pairs, level, corrected), mann_whitney(apart, level, corrected), strict=True
    )
    return [
        test._replace(sign="?")
        if test.sign == "=" and (at_best.sign == "=" or np.max(a) < np.min(b) or np.max(b) < np.min(a))
        else test
        for (a, b), test, at_best in tests
    ]


def holm(p_values: ArrayLike) -> np.ndarray:
    """P-values adjusted so that the chance of any false finding among them stays within the level."""
    p = np.asarray(p_values, float)
    order, adjusted = np.argsort(p), np.empty_like(p)
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)
    return adjusted


def standings(outcomes: Sequence[Outcome]) -> list[np.ndarray]:
    """Each cell's ranks among all their runs: successes by their evaluations, then the rest by value.

    Args:
        outcomes: Cells of one problem.

    Returns:
        For each cell, the rank of each of its runs.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> [len(ranks) for ranks in standings(study.outcomes)]
        [3, 3]
    """
    from scipy import stats

    reached = np.concatenate([one.result.success & (one.target is not None) for one in outcomes])
    nfev = np.concatenate([one.result.nfev for one in outcomes])
    values = np.concatenate([one.values for one in outcomes])
    ranks = np.where(reached, stats.rankdata(nfev), len(nfev) + stats.rankdata(values))
    return np.split(ranks, np.cumsum([len(one.values) for one in outcomes])[:-1])


def performance_index(
    success_rate: ArrayLike,
    evaluations: ArrayLike,
    deviations: ArrayLike,
    weights: tuple[float, float, float] = (1 / 3, 1 / 3, 1 / 3),
) -> np.ndarray:
    """The SMO paper's index for each method, from 0 to 1. The arrays are (problems, methods).

    It weighs the success rate, the least mean evaluations over the method's own (0 if it never succeeds),
    and the least deviation over the method's own.

    Args:
        success_rate: The share of runs that succeed.
        evaluations: The mean evaluations.
        deviations: The standard deviations.
        weights: Those of the three terms.

    Returns:
        An index for each method.

    Example:
        >>> performance_index([[1, 1]], [[100, 200]], [[1, 1]]).round(2).tolist()
        [1.0, 0.83]
    """
    if len(weights) != 3 or min(weights) < 0 or not math.isclose(sum(weights), 1):
        raise ValueError(f"weights must be three shares that add up to 1, got {weights!r}.")
    rate = np.asarray(success_rate, float)
    speed = np.where(rate > 0, 1 / performance_ratios(evaluations), 0)
    return np.tensordot(weights, [rate, speed, 1 / performance_ratios(deviations)], 1).mean(axis=0)


def performance_ratios(costs: ArrayLike) -> np.ndarray:
    """Each cost over the least on its problem. `costs` is (problems, methods), infinite for a failure."""
    costs = np.asarray(costs, float)
    costs = np.where(np.isnan(costs), np.inf, costs)
    least = costs.min(axis=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(np.isinf(costs), np.inf, np.where(costs == least, 1, costs / least))


def performance_profile(costs: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Dolan and Moré's profile: rising factors, and each method's share of problems solved within each.

    Args:
        costs: An array of shape (problems, methods).

    Returns:
        The factors, and the shares in an array of shape (factors, methods).

    Example:
        >>> factors, shares = performance_profile([[100, 200], [300, 300]])
        >>> shares[0].tolist()
        [1.0, 0.5]

    References:
        Dolan and Moré, "Benchmarking Optimization Software with Performance Profiles", 2002.
    """
    ratios = performance_ratios(costs)
    factors = np.unique([1, *ratios[np.isfinite(ratios)]])
    return factors, (ratios <= factors[:, None, None]).mean(axis=1)


class PowerLaw(NamedTuple):
    """cost = coefficient * n ** exponent. `low` and `high` bound the exponent.

    Example:
        >>> round(power_law([1, 2, 4], [3, 12, 48]).coefficient, 6)
        3.0
    """

    exponent: float
    low: float
    high: float
    coefficient: float


def power_law(dims: ArrayLike, costs: ArrayLike, confidence: float = 0.95) -> PowerLaw:
    """The O(n^a) fit: least squares on the logarithms, with Student's interval.

    Costs that are not finite and positive are left out. The fit needs two dimensions and the interval
    three; what cannot be had is NaN.

    Args:
        dims: The dimensions.
        costs: The cost in each.
        confidence: The level of the exponent's interval.

    Returns:
        The fitted `PowerLaw`.

    Example:
        >>> round(power_law([1, 2, 4], [3, 12, 48]).exponent, 6)
        2.0
    """
    from scipy import stats

    dims, costs = np.asarray(dims, float), np.asarray(costs, float)
    usable = np.isfinite(costs) & (costs > 0)
    if len(np.unique(dims[usable])) < 2:
        return PowerLaw(*[math.nan] * 4)
    fit, freedom = stats.linregress(np.log(dims[usable]), np.log(costs[usable])), usable.sum() - 2
    margin = stats.t.ppf((1 + confidence) / 2, freedom) * np.nan_to_num(fit.stderr) if freedom else math.nan
    return PowerLaw(*map(float, (fit.slope, fit.slope - margin, fit.slope + margin, np.exp(fit.intercept))))


def running_time_law(outcomes: Sequence[Outcome]) -> PowerLaw:
    """The fit of the expected running time, over those dimensions in which a run succeeded."""
    return power_law([one.dim for one in outcomes], [summary(one).expected_running_time for one in outcomes])
