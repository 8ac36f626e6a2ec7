"""Small regions and traces for the tests of traffic, simulation and fitting."""

import numpy as np

from broker.config.model import DemandConfig, RegionConfig, Vmi
from broker.config.reader import read_config
from loadgen.traffic.traces import Trace, read_trace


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


HALLS = """
objective = "qoe"
demand = { learn = true, rate = "2/s", mean_hold = "1s", deadlines_ms = [80, 200] }
nodes.box-a.rtt_ms = { hall-a = 2, hall-b = 40 }
nodes.box-a.vmis.gpu.processing_ms = { vision = 30, control = 2 }
nodes.box-a.vmis.kept = { processing_ms = { control = 2 }, reserved_for = ["safety-*"] }
nodes.box-b.rtt_ms = { hall-b = 2 }
nodes.box-b.vmis.cpu.processing_ms = { control = 2 }
"""


def halls_in(folder, settings="", name="plant"):
    """Two halls, two services and a reserved VMI."""
    path = folder / f"{name}.toml"
    path.write_text(f"[regions.{name}]\n{settings}\n{HALLS}")
    return read_config(path)[name]


def trace_in(folder, text):
    path = folder / "trace.csv"
    path.write_text(text)
    return read_trace(path)
