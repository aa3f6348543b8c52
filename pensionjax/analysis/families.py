"""The built-in families."""

from typing import Any

from pensionjax.accumulation.family import AccumulationFamily
from pensionjax.core.family import Family
from pensionjax.fund.family import FundFamily
from pensionjax.life_cycle.family import LifeCycleFamily

FAMILIES: tuple[Family[Any], ...] = (AccumulationFamily(), LifeCycleFamily(), FundFamily())
