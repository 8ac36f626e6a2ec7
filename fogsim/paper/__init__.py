"""The paper's evaluation, run again: its experiments, and its figures drawn from them."""
