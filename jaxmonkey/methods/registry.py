"""The built-in methods, each under its name."""

from jaxmonkey.methods.baselines.abc import ABC
from jaxmonkey.methods.baselines.bat import Bat
from jaxmonkey.methods.baselines.de import DE
from jaxmonkey.methods.baselines.fep import FEP
from jaxmonkey.methods.baselines.pso import PSO
from jaxmonkey.methods.baselines.random_search import RandomSearch
from jaxmonkey.methods.baselines.shade import SHADE
from jaxmonkey.methods.cmaes.cmaes import CMAES, SeparableCMAES
from jaxmonkey.methods.cmaes.restarts import RestartCMAES
from jaxmonkey.methods.combined.chain import Chain
from jaxmonkey.methods.combined.restart import Restart
from jaxmonkey.methods.combined.widen import Widen
from jaxmonkey.methods.default.auto import Auto
from jaxmonkey.methods.default.group_search import GroupSearch
from jaxmonkey.methods.genetic.aea import AEA
from jaxmonkey.methods.genetic.bga import BGA
from jaxmonkey.methods.genetic.maga import MAGA
from jaxmonkey.methods.genetic.ogaq import OGAQ
from jaxmonkey.methods.guiding.gea import GEA
from jaxmonkey.methods.krill.krill_herd import KrillHerd
from jaxmonkey.methods.krill.makha import MAKHA
from jaxmonkey.methods.large.lmmaes import LMMAES
from jaxmonkey.methods.local.basin_hopping import BasinHopping
from jaxmonkey.methods.local.coordinate import CoordinateSearch
from jaxmonkey.methods.local.polish import Polish
from jaxmonkey.methods.monkey.ma import MA
from jaxmonkey.methods.names import classes
from jaxmonkey.methods.spider.smo import SMO
from jaxmonkey.methods.training.strategy import PGPE, OpenES

classes.update(
    {
        "auto": Auto,
        "ma": MA,
        "maga": MAGA,
        "smo": SMO,
        "kh": KrillHerd,
        "makha": MAKHA,
        "gea": GEA,
        "de": DE,
        "pso": PSO,
        "abc": ABC,
        "cmaes": CMAES,
        "sep-cmaes": SeparableCMAES,
        "bat": Bat,
        "fep": FEP,
        "ogaq": OGAQ,
        "bga": BGA,
        "aea": AEA,
        "random": RandomSearch,
        "coordinate": CoordinateSearch,
        "polish": Polish,
        "basin-hopping": BasinHopping,
        "restart-cmaes": RestartCMAES,
        "shade": SHADE,
        "groups": GroupSearch,
        "lm-maes": LMMAES,
        "pgpe": PGPE,
        "openes": OpenES,
        "chain": Chain,
        "restart": Restart,
        "widen": Widen,
    }
)
