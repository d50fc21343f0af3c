"""MAGA and MA in plain NumPy, one run at a time: the baseline for speed, and a check on the statistics.

They share no code with the library. `fun` takes points as rows, and the box is [low, high] throughout.
"""

import numpy as np

L9 = np.array(
    [list(row) for row in ["0000", "0111", "0222", "1012", "1120", "1201", "2021", "2102", "2210"]], int
)


class FinishedError(Exception):
    """The budget or the target is met."""


class Counter:
    def __init__(self, fun, max_evals, target):
        self.fun, self.max_evals, self.target = fun, max_evals, target
        self.nfev, self.best = 0, np.inf

    def __call__(self, points):
        values = self.fun(points[: self.max_evals - self.nfev])
        self.nfev, self.best = self.nfev + len(values), values.min(initial=self.best)
        if self.nfev >= self.max_evals or self.best <= self.target:
            raise FinishedError
        return values


def run(method, fun, low, high, dim, seed, max_evals, target=-np.inf, **settings):
    """The best value, and the evaluations used."""
    counter = Counter(fun, max_evals, target)
    try:
        method(counter, low, high, dim, np.random.default_rng(seed), **settings)
    except FinishedError:
        return counter.best, counter.nfev


def maga(fun, low, high, dim, rng):
    def rivals(f):
        grid = np.arange(len(f)).reshape(-1, round(len(f) ** 0.5))
        around = np.stack([np.roll(grid, step, axis).ravel() for step in (1, -1) for axis in (0, 1)])
        return around[f[around].argmin(axis=0), np.arange(len(f))]

    def compete(x, f):
        rival = rivals(f)
        losers = np.flatnonzero(f >= f[rival])
        new = x[rival[losers]]
        for child, loser in zip(new, losers, strict=True):
            if rng.random() < 0.2:
                child += rng.uniform(-1, 1, dim) * (child - x[loser])
            else:
                first, last = np.sort(rng.choice(dim, 2, replace=False))
                unit = (child - low) / (high - low)
                unit[first : last + 1] = unit[first : last + 1][::-1]
                child[:] = low + unit * (high - low)
        x[losers] = new = new.clip(low, high)
        f[losers] = fun(new)

    def cross(x, f):
        rival, parents = rivals(f), x.copy()
        for i in np.flatnonzero(rng.random(len(f)) < 0.1):
            least, most = np.minimum(parents[i], parents[rival[i]]), np.maximum(parents[i], parents[rival[i]])
            cuts = np.sort(2 + rng.choice(dim - 2, 3, replace=False))
            levels = np.repeat(L9, np.diff([0, *cuts, dim]), axis=1)
            children = least + levels / 2 * (most - least)
            values = fun(children)
            x[i], f[i] = children[values.argmin()], values.min()

    def mutate(x, f, rate, generation):
        chosen = np.flatnonzero(rng.random(len(f)) < rate)
        steps = rng.normal(0, generation**-0.5, (len(chosen), dim)) * (
            rng.random((len(chosen), dim)) >= 1 / dim
        )
        x[chosen] = (x[chosen] + steps).clip(low, high)
        f[chosen] = fun(x[chosen])

    def self_learn(point, value, generation):
        copies = (point * rng.uniform(0.8, 1.2, (8, 1))).clip(low, high)
        x, f = np.vstack([point, copies]), np.append(value, fun(copies))
        for _ in range(10):
            elite, elite_value = x[f.argmin()].copy(), f.min()
            compete(x, f)
            mutate(x, f, 0.05, generation)
            if f.min() >= elite_value:
                x[f.argmin()], f[f.argmin()] = elite, elite_value
        return x[f.argmin()], f.min()

    x = rng.uniform(low, high, (25, dim))
    f = fun(x)
    elite, elite_value, generation = x[f.argmin()].copy(), f.min(), 0
    while True:
        generation += 1
        compete(x, f)
        cross(x, f)
        mutate(x, f, 0.1, generation)
        best = f.argmin()
        learner, value = self_learn(x[best], f[best], generation)
        if value < elite_value:
            elite, elite_value = learner, value
        x[best], f[best] = elite, elite_value


def ma(fun, low, high, dim, rng, step_length=1e-3, eyesight=0.5, pivot="barycentre"):
    def climb(x, f):
        for _ in range(30):
            bits = np.unpackbits(rng.integers(0, 256, (len(x), -(-dim // 8)), np.uint8), axis=1, count=dim)
            delta = step_length * (2.0 * bits - 1)
            ahead, behind = (x + delta).clip(low, high), (x - delta).clip(low, high)
            up, down = fun(ahead), fun(behind)
            x, f = np.where((up <= down)[:, None], ahead, behind), np.minimum(up, down)
        return x, f

    def watch_jump(x, f):
        looking = np.arange(len(x))
        for _ in range(10):
            seen = rng.uniform(
                np.maximum(x[looking] - eyesight, low), np.minimum(x[looking] + eyesight, high)
            )
            values = fun(seen)
            found = values <= f[looking]
            x[looking[found]], f[looking[found]] = seen[found], values[found]
            looking = looking[~found]
        return x, f

    def somersault(x):
        centre = x.mean(axis=0) if pivot == "barycentre" else 0
        for monkey in x:
            for _ in range(1000):
                landing = monkey + rng.uniform(-1, 1) * (centre - monkey)
                if low <= landing.min() and landing.max() <= high:
                    monkey[:] = landing
                    break
        return x, fun(x)

    x = rng.uniform(low, high, (5, dim))
    f = fun(x)
    while True:
        x, f = somersault(climb(*watch_jump(*climb(x, f)))[0])
