"""The fields of a state that format 3 names differently from format 2."""

# An old name, and its new ones. Several states may have had a field of that name.
RENAMED = {
    "champion": "incumbent",
    "limited": "lm-maes",
    "lines": "coordinate",
    "model": "trust-region",
    "opening": "starting",
    "place": "progress",
    "ranked": "surrogate-cmaes",
    "review": "resampling",
    "trades": "ejection-chains",
    "unreviewed": "since_resampling",
}


def is_same_field(old: str, new: str) -> bool:
    """Whether a path of format 2, such as "tally.champion.x", names the same array as one of format 3."""
    old_path, new_path = old.split("."), new.split(".")
    return len(old_path) == len(new_path) and all(
        now == then or now in RENAMED.get(then, "").split()
        for then, now in zip(old_path, new_path, strict=True)
    )
