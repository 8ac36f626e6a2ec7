"""Studies that need no running service: simulation, fitting, and the paper's experiments."""
