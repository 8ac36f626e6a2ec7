"""A menu for hard deadlines that is chosen by rule, for a plan that cannot wait for the search."""

from policy.market import Market
from policy.menus.hard_cutoffs import Shape


def quick_shape(market: Market, like: Shape | None) -> Shape:
    if like is not None and like.family == "fluid":
        return like
    return Shape("fluid", lift=0.7 if market.objective == "revenue" else 1.0)
