"""The service's own account of a run, from its metrics."""

import math
from dataclasses import dataclass

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from broker.errors import RunFailedError
from fogwire.transport.servers import split_address

_TIMEOUT_S = 10


@dataclass(frozen=True)
class Counters:
    revenue: float
    granted: int
    born: float | None
    """When the counting began. It changes if the service restarts."""
    leased: bool = False


def metrics_url(address: str) -> str:
    scheme, _, rest = address.strip().rpartition("://")
    host, port = split_address(rest.removesuffix("/metrics").rstrip("/"), "--http")
    return f"{scheme or 'http'}://{f'[{host}]' if ':' in host else host}:{port}/metrics"


async def read_counters(url: str, region: str) -> Counters:
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_TIMEOUT_S)) as session,
            session.get(url, raise_for_status=True, allow_redirects=False) as response,
        ):
            families = list(text_string_to_metric_families(await response.text()))
    except (aiohttp.ClientError, TimeoutError, ValueError) as error:
        raise RunFailedError(f"cannot read {url}: {str(error) or 'it did not answer'}") from None
    # Only the revenue's rise is used, and only if the whole run was in one currency.
    values: dict[tuple[str, str | None], float] = {}
    for sample in (sample for family in families for sample in family.samples):
        if sample.labels.get("region", region) == region and math.isfinite(sample.value):
            key = sample.name, sample.labels.get("outcome")
            values[key] = values.get(key, 0.0) + sample.value
    is_standby = values.get(("fogbroker_region_owned", None)) == 0
    if is_standby or ("fogbroker_revenue_total", None) not in values:
        raise RunFailedError(f"the service at {url} is not the owner of region {region}")
    return Counters(
        revenue=values["fogbroker_revenue_total", None],
        granted=int(values.get(("fogbroker_decisions_total", "granted"), 0)),
        born=values.get(("process_start_time_seconds", None)),
        leased=any(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == "fogbroker_vmis"
            and (sample.labels["region"], sample.labels["state"]) == (region, "leased")
        ),
    )
