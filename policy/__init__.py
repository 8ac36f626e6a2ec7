"""Revenue-maximising allocation and pricing of VMIs: pure mathematics, with no I/O."""

from policy.demand import Demand
from policy.errors import PolicyError
from policy.market import Market
from policy.plan import Plan
from policy.stock import MenuRow, Offer, Stock

__all__ = ["Demand", "Market", "MenuRow", "Offer", "Plan", "PolicyError", "Stock"]
