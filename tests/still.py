import jaxmonkey as jm


class Still(jm.Method):
    """Evaluates the rows of x0 and nothing else, so that it compiles at once."""

    def init(self, search, rng):
        return search.evaluate(search.start)[0], ()

    def step(self, search, state, rng):
        return search, state
