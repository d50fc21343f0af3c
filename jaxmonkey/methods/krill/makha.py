"""MAKHA I and II, hybrids of MA and Krill Herd: Khalil, Fateen and Bonilla-Petriciolet (2015)."""

import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, added, choice, interval, probability, real, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.methods.krill.motion import Herd, forage, scheduled, survey, swim, time_step
from jaxmonkey.methods.monkey.leaps import somersault, watch_jump


class Settings(NamedTuple):
    """The fields whose defaults depend on the variant."""

    eyesight: Any
    somersault_interval: Any
    foraging_speed: Any
    inertia: Any
    diffusion_speed: Any
    pivot: str


def published_settings(variant: str, radius: Array) -> Settings:
    """Table 3, given R."""
    if variant == "I":
        eyesight = jnp.where(radius < 2, radius / 2, jnp.where(radius < 100, 1, 10))
        return Settings(eyesight, (-0.1, 0.1), 0.2, (0.1, 0.1), None, "barycentre")
    reach = radius.mean()
    return Settings(0.3 * radius, (-reach, reach), 0.02, (0.8, 0.1), (0.01, 0.002), "origin")


class MAKHA(Method):
    """Agents watch and jump like monkeys, forage and breed like krill, and somersault.

    Args:
        variant: "I", or "II", which diffuses and somersaults far, and which the paper uses in 50 dimensions.
            Fields left as None take the variant's values from Table 3.
        population_size: NP, the size of the population.
        eyesight: b.
        somersault_interval: [c, d].
        foraging_speed: Vf.
        inertia: wf at the start and at the end of the budget, or one number for both.
        diffusion_speed: Dmax, likewise.
        pivot: Of the somersault: "barycentre" in I, "origin" in II, or "others", as in MA.
        time_constant: Ct.
        time_widths: The time step is Ct times the "sum" of the box's widths, or their "mean".
        crossover_rate: Cr of the best agent; that of the worst is 0.2 more.
        mutation_rate: Mu of the best agent; that of the worst is 0.05 more.
        tries: The most attempts at a feasible somersault.
        draws: The watch-jump, diffusion, crossover and mutation draw a random number for each "coordinate",
            or one for each "agent", which favours the box's diagonal.
        somersault_bounds: A somersault that leaves the box is drawn again ("redraw"), or clipped ("clip").
        radius_widths: R, which sets the default eyesight and [c, d], is half of "each" coordinate's width,
            or half the "sum" of the widths, as printed. With "agent", "clip" and "sum", MAKHA II reaches the
            paper's figures in 50 dimensions, by searching the diagonal on which their optima lie.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.MAKHA(population_size=20)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=3000)
        >>> bool(result.fun < 0.1)
        True

    References:
        Khalil, Fateen and Bonilla-Petriciolet, "MAKHA: A New Hybrid Swarm Intelligence Global Optimization
            Algorithm", 2015.
    """

    variant: str = choice("I", "II")
    population_size: int = size(100, minimum=3)
    eyesight: float | None = real(None)
    somersault_interval: tuple[float, float] | None = interval(None)
    foraging_speed: float | None = real(None)
    inertia: tuple[float, float] | None = interval(None, low=0, ordered=False)
    diffusion_speed: tuple[float, float] | None = interval(None, low=0, ordered=False)
    pivot: str | None = choice(None, "barycentre", "others", "origin")
    time_constant: float = real(0.5)
    time_widths: str = choice("sum", "mean")
    crossover_rate: float = probability(0.8)
    mutation_rate: float = probability(0.8)
    tries: int = size(10)
    draws: str = added(choice("coordinate", "agent"))
    somersault_bounds: str = added(choice("redraw", "clip"))
    radius_widths: str = added(choice("each", "sum"))

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Herd]:
        search, agents = search.populate(rng, self.population_size)
        return search, Herd.at_rest(agents)

    def step(self, search: Evaluator, herd: Herd, rng: Stream) -> tuple[Evaluator, Herd]:
        """Section 4."""
        watching, swimming, leaping = rng.split(3)
        settings = self.settings(search.space)
        one_draw = self.draws == "agent"
        search, agents = watch_jump(search, herd.agents, settings.eyesight, 1, watching, one_draw=one_draw)
        search, herd = self.forage_and_breed(search, herd._replace(agents=agents), settings, swimming)
        search, agents = self.somersault(search, herd.agents, settings, leaping)
        return search, herd._replace(agents=agents)

    def forage_and_breed(
        self, search: Evaluator, herd: Herd, settings: Settings, rng: Stream
    ) -> tuple[Evaluator, Herd]:
        """Foraging, diffusion, crossover and mutation make one trial, taken if it is no worse."""
        search, seen = survey(search, herd)
        inertia, diffusion = scheduled(settings.inertia, search.progress), settings.diffusion_speed
        motion = inertia * herd.motion + settings.foraging_speed * forage(search, herd, seen)
        search, agents = swim(
            search,
            herd.agents,
            motion,
            time_step(search.space, self.time_constant, self.time_widths),
            rng,
            best=seen.best,
            diffusion=None if diffusion is None else scheduled(diffusion, search.progress),
            crossover=self.crossover_rate + 0.2 * seen.lag,
            mutation=self.mutation_rate + 0.05 * seen.lag,
            accept=operator.le,
            one_draw=self.draws == "agent",
        )
        return search, herd.moved(agents, motion)

    def somersault(
        self, search: Evaluator, agents: Population, settings: Settings, rng: Stream
    ) -> tuple[Evaluator, Population]:
        """Somersault I or II."""
        form, reach = "toward" if self.variant == "I" else "absolute", settings.somersault_interval
        clip = self.somersault_bounds == "clip"
        return somersault(search, agents, reach, settings.pivot, form, self.tries, rng, clip=clip)

    def settings(self, space: Space) -> Settings:
        given = {name: getattr(self, name) for name in Settings._fields if getattr(self, name) is not None}
        width = jnp.broadcast_to(space.width, space.dim).sum() if self.radius_widths == "sum" else space.width
        return published_settings(self.variant, width / 2)._replace(**given)
