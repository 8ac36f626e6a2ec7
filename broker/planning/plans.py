"""From a region's configuration to its policy."""

from collections.abc import Mapping
from typing import Any

from broker.config.market import market_of
from broker.config.model import RegionConfig
from broker.errors import BadInputError
from policy import Plan, PolicyError


def build_plan(region: RegionConfig, tuning: Mapping[str, Any] | None = None) -> Plan:
    """Compute the region's tables. This can take seconds, so keep it off the event loop."""
    try:
        return Plan(market_of(region), tuning)
    except PolicyError as error:
        raise BadInputError(f"region {region.name}: {error}") from error
