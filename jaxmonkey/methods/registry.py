"""Methods by name."""

import types
from collections.abc import Mapping
from typing import Any

from jaxmonkey.core.checks import known_name
from jaxmonkey.core.method import Method
from jaxmonkey.methods.abc import ABC
from jaxmonkey.methods.aea import AEA
from jaxmonkey.methods.auto import Auto
from jaxmonkey.methods.bat import Bat
from jaxmonkey.methods.bga import BGA
from jaxmonkey.methods.chain import Chain
from jaxmonkey.methods.cmaes import CMAES, SeparableCMAES
from jaxmonkey.methods.coordinate import CoordinateSearch
from jaxmonkey.methods.de import DE
from jaxmonkey.methods.fep import FEP
from jaxmonkey.methods.gea import GEA
from jaxmonkey.methods.krill_herd import KrillHerd
from jaxmonkey.methods.ma import MA
from jaxmonkey.methods.maga import MAGA
from jaxmonkey.methods.makha import MAKHA
from jaxmonkey.methods.ogaq import OGAQ
from jaxmonkey.methods.polish import Polish
from jaxmonkey.methods.pso import PSO
from jaxmonkey.methods.restart import Restart
from jaxmonkey.methods.restart_cmaes import RestartCMAES
from jaxmonkey.methods.shade import SHADE
from jaxmonkey.methods.smo import SMO
from jaxmonkey.methods.widen import Widen

METHODS: Mapping[str, type[Method]] = types.MappingProxyType(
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
        "coordinate": CoordinateSearch,
        "polish": Polish,
        "restart-cmaes": RestartCMAES,
        "shade": SHADE,
        "chain": Chain,
        "restart": Restart,
        "widen": Widen,
    }
)


def as_method(method: Any) -> Method:
    """A method from its name, its class or itself."""
    if isinstance(method, str):
        return METHODS[known_name("method", method, METHODS)]()
    if isinstance(method, type) and issubclass(method, Method):
        return method()
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be a name, such as 'de', or a method, such as jm.DE(); got {method!r:.80}."
        )
    return method
