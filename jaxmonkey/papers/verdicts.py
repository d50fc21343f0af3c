"""The rules that compare our runs with a published figure. Each comes with the sentence that states it."""

from jaxmonkey.papers import figures

AGREES, BETTER, WORSE = VERDICTS = "agrees", "better", "worse"
ERROR_FACTOR, SIGNIFICANCE = 2, 0.01


def by_factor(ours: float, published: float, factor: float) -> str:
    """Of a quantity that should be low. NaN is worse than anything."""
    if ours < published / factor:
        return BETTER
    return AGREES if ours <= published * factor else WORSE


def on_value(ours: float, published: str, f_min: float, negligible: float) -> str:
    printed, rounding = figures.value(published), figures.rounding(published)
    nearest = min(max(printed - rounding, ours), printed + rounding)  # of the values that print so
    own, theirs = (max(value - f_min, negligible) for value in (ours, nearest))
    return by_factor(own, theirs, ERROR_FACTOR)


def value_rule(statistic: str, negligible: float) -> str:
    return (
        f"Verdict: the {statistic}s agree if their distances from the minimum are within a factor of "
        f"{ERROR_FACTOR}, allowing for the paper's rounding. Distances under {negligible:g} are equal."
    )


def on_successes(successes: int, runs: int, published_successes: int, published_runs: int) -> str:
    from scipy import stats

    counts = [[successes, runs - successes], [published_successes, published_runs - published_successes]]
    if stats.fisher_exact(counts).pvalue >= SIGNIFICANCE:
        return AGREES
    return BETTER if successes / runs > published_successes / published_runs else WORSE


SUCCESS_RULE = f"success rates agree unless Fisher's exact test separates them at {SIGNIFICANCE:.0%}"
