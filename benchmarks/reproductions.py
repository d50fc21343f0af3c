"""`jaxmonkey reproduce PAPER`, for the manual.

python -m benchmarks.reproductions PAPER
"""

import argparse
import re

import jax

from benchmarks import store
from benchmarks.audit import unpadded
from jaxmonkey import papers

# MAGA's scaling is run at all 19 dimensions: the usual four leave its exponents too uncertain.
TABLES = {"maga": ["1", "2", "3", "scaling-full", "linear"]}
# The titles of the baselines' tables, which a page folds away.
BASELINES = re.compile(
    r"(FEP|OGA/Q|BGA|AEA),|Table 2: (DE|PSO|ABC|CMA-ES)$|acceleration rate|Table 4: (MA|KHA)$"
)


def page(tables):
    """The count of verdicts, the paper's own method, and then the baselines."""
    baselines = [title for title in tables if BASELINES.search(title)]
    own = [title for title in tables if title not in (*baselines, "Verdicts")]
    said = set()
    shown = [_without_repeats(tables[title], said) for title in ("Verdicts", *own)]
    folded = [_without_repeats(tables[title], said) for title in baselines]
    if folded:
        shown += ["<details><summary>The baselines</summary>", *folded, "</details>"]
    return "\n\n".join(shown)


def _without_repeats(lines, said):
    """A table without the sentences of its note that are in `said`. Its number of runs always stays."""
    *body, note = lines
    if note.startswith("|"):
        return "\n".join(lines)
    sentences = re.split(r"(?<=\.) ", note)
    fresh = [sentence for sentence in sentences if sentence not in said or sentence.startswith("Runs:")]
    said.update(sentences)
    return "\n".join([*body, " ".join(fresh)]).rstrip()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", choices=papers.PAPERS)
    paper = parser.parse_args().paper
    jax.config.update("jax_enable_x64", True)
    reproduction = papers.reproduce(paper, table=TABLES.get(paper))
    tables = {table.title: unpadded(table) for table in reproduction.tables}
    store.save(f"paper-{paper}", tables)
    print(page(tables))


if __name__ == "__main__":
    main()
