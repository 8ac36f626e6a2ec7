"""The VMIs and delays that nodes announce, and the delays at which to sell them."""
