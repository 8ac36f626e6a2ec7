"""A region's links: those of `fogwire.transport`, with a place on the server that outlasts them."""
