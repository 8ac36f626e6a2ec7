"""Prices by pool, for a fleet that requests see differently by their zone or their service.

With no one order of VMIs there are no cutoffs. Each pool posts a price for each service instead,
which depends only on how many of its VMIs are free. `site` is the input, `layout` groups it into
pools, `search` finds the prices, `plan` records them, and `stock` sells by them.
"""
