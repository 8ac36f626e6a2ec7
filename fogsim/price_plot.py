"""The picture of `fogbroker table`: the prices now, and how they move."""

import math
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from broker.config.units import SECONDS
from broker.planning.price_list import PriceList
from broker.reports.plot_style import COLOURS, RANK_COLOURS, panels, save_figure, series
from fogwire.protocol.price_text import format_price
from policy import Plan
from policy.price_plan import PricePlan

_POINTS = 120
_MOST_PANELS = 12
_RANKS = (1, 2, 5, 10, 20, 50, 100, 1_000, 10_000)


def draw_prices(plan: PricePlan, listed: PriceList, path: Path) -> None:
    if isinstance(plan, Plan):
        _draw_cutoffs(plan, listed.at_s, path, title=listed.region)
    else:
        _draw_pools(listed, path)


def _draw_pools(listed: PriceList, path: Path) -> None:
    services = list(dict.fromkeys(pool.service for pool in listed.pools))
    drawn, columns = services[:_MOST_PANELS], min(len(services), 3)
    with panels(math.ceil(len(drawn) / columns), columns) as (figure, axes):
        left_out = f" ({len(drawn)} of {len(services)} services)" * (drawn != services)
        figure.suptitle(f"{listed.region}: prices as each pool fills{left_out}")
        for service, panel in zip(drawn, axes, strict=False):
            pools = [pool for pool in listed.pools if pool.service == service]
            for at, pool in enumerate(pools):
                label = f"{pool.node}/{pool.vmis[0]}{', …' * (len(pool.vmis) > 1)}"
                panel.plot(pool.prices, label=label, **series(at, markers=True))
            if len(pools) <= len(COLOURS):
                panel.legend()
            panel.locator_params(axis="x", integer=True)
            panel.set(title=service, xlabel="VMIs of the pool that are leased", ylabel="price")
            _from_zero(panel)
        for panel in axes[len(drawn) :]:
            panel.remove()
        save_figure(figure, path)


def _from_zero(panel: Axes) -> None:
    panel.set_ylim(0, 1.08 * panel.dataLim.y1 or 1.0)
    panel.yaxis.set_major_formatter(lambda value, _: format_price(value))


def _draw_cutoffs(plan: Plan, elapsed_s: float, path: Path, *, title: str) -> None:
    market = plan.market
    with panels(columns=2) as (figure, [prices, cutoffs]):
        figure.suptitle(f"{title}: {market.policy} policy, {market.deadlines} deadlines")
        menu = plan.stock().menu(elapsed_s)
        prices.plot(market.delays_ms, [row.price for row in menu], **series(0, markers=True))
        prices.set(title="Prices with every VMI free", xlabel="VMI's delay (ms)", ylabel="price")
        if market.policy == "window":
            _through_the_window(cutoffs, plan, elapsed_s)
        else:
            _as_the_fleet_fills(cutoffs, plan, elapsed_s)
        unit = "1/ms" if market.eta == 1 else f"ms^(−1/{market.eta:g})"
        cutoffs.set_ylabel(f"cutoff: least urgency ({unit})")
        for panel in (prices, cutoffs):
            _from_zero(panel)
        save_figure(figure, path)


def _through_the_window(panel: Axes, plan: Plan, elapsed_s: float) -> None:
    window_s, vmis = plan.market.window_s or 0.0, len(plan.market.delays_ms)
    unit = next((unit for unit in "dhm" if window_s >= 2 * SECONDS[unit]), "s")
    # The cutoffs fall fastest at the end, so the points crowd there.
    times_s = window_s * (1 - np.linspace(1, 0, _POINTS) ** 2)
    ranks = np.array([*(rank for rank in _RANKS if rank < vmis), vmis])
    stock, rows = plan.stock(), []
    for time_s in times_s:
        menu = stock.menu(time_s)
        rows.append([menu[rank - 1].cutoff for rank in ranks])
    colours = colormaps[RANK_COLOURS](np.linspace(0, 0.85, len(ranks)))
    for rank, curve, colour in zip(ranks, np.transpose(rows), colours, strict=True):
        panel.plot(times_s / SECONDS[unit], curve, color=colour, linestyle="-", label=str(rank))
    if elapsed_s:
        panel.axvline(elapsed_s / SECONDS[unit], color="#777777", linestyle=":")
    panel.legend(title="rank", loc="upper left", bbox_to_anchor=(1, 1))
    panel.set(title="Cutoffs through the window", xlabel=f"time into the window ({unit})")


def _as_the_fleet_fills(panel: Axes, plan: Plan, elapsed_s: float) -> None:
    vmis = len(plan.market.delays_ms)
    leased = range(0, vmis, max(vmis // _POINTS, 1))
    stock, fastest, slowest = plan.stock(), [], []
    for count in leased:
        menu = stock.menu(elapsed_s)
        fastest.append(menu[0].cutoff)
        slowest.append(menu[-1].cutoff)
        for index in range(max(vmis - count - leased.step, 0), vmis - count):
            stock.take(index)
    panel.plot(leased, fastest, label="fastest free VMI", **series(0, markers=vmis < 30))
    panel.plot(leased, slowest, label="slowest free VMI", **series(1, markers=vmis < 30))
    panel.locator_params(axis="x", integer=True)
    panel.legend()
    panel.set(title="Cutoffs as the fleet fills", xlabel="VMIs leased, slowest first")
