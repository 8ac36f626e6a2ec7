"""Small regions and traces for the tests of traffic, simulation and fitting."""

import numpy as np

from broker.config.model import DemandConfig, RegionConfig, Vmi
from loadgen.traffic.traces import Trace


def region_of(delays_ms=(1.0, 2.0), *, rates_per_s=(1.0,), mean_hold_s=None, **settings):
    demand = DemandConfig(
        rates_per_s=rates_per_s, mean_hold_s=mean_hold_s, deadlines_ms=(5.0, 2.0), weights=(3, 1)
    )
    vmis = tuple(Vmi("node", f"v{index}", delay) for index, delay in enumerate(delays_ms))
    defaults = {"name": "test", "demand": demand, "vmis": vmis, "window_s": 100.0}
    return RegionConfig(**defaults | {"deadlines": "soft"} | settings)


def trace_of(times_s, deadlines_ms=np.nan, holds_s=np.nan, origin=None):
    columns = np.broadcast_arrays(times_s, deadlines_ms, holds_s)
    return Trace(*(np.array(column, float) for column in columns), origin)
