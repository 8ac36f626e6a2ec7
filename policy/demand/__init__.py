"""How urgent the requests are, and the best single price for them."""
