"""Prices by pool, for a fleet that requests see differently by their zone or their service.

With no one order of VMIs there are no cutoffs. Each pool posts a price for each service instead,
which depends only on how many of its VMIs are free. `site` is the input, and `layout` groups it
into pools. `search` finds the prices, from a `sample` of requests, their `asks` and the pools'
`chains`. `plan` records them, and `stock` sells by them.
"""
