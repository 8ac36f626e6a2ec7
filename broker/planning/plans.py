"""From a region's configuration to its policy. Keep these off the event loop."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from broker.config.market import market_of
from broker.config.model import RegionConfig
from broker.errors import BadInputError
from policy import Plan, PolicyError


def build_plan(region: RegionConfig, tuning: Mapping[str, Any] | None = None) -> Plan:
    """Compute the region's tables. With no `tuning` it searches for one, which takes seconds."""
    with _naming(region):
        return Plan(market_of(region), tuning)


def build_quick_plan(region: RegionConfig, like: Mapping[str, Any] | None = None) -> Plan:
    """A plan with only a short search. `like` is the tuning of the region's last."""
    with _naming(region):
        return Plan.quick(market_of(region), like)


def adjust_plan(region: RegionConfig, plan: Plan) -> Plan | None:
    """The plan's tuning on the region's tables, if its market is nearly the plan's."""
    with _naming(region):
        return plan.adjusted(market_of(region))


@contextlib.contextmanager
def _naming(region: RegionConfig) -> Iterator[None]:
    try:
        yield
    except PolicyError as error:
        raise BadInputError(f"region {region.name}: {error}") from error
