"""Revenue-maximising allocation and pricing of VMIs: pure mathematics, with no I/O."""

from policy.demand.demand import Demand
from policy.errors import PolicyError
from policy.market import Market
from policy.menus.pricing import MenuRow, Stock
from policy.plan import Plan
from policy.selling import Offer

__all__ = ["Demand", "Market", "MenuRow", "Offer", "Plan", "PolicyError", "Stock"]
