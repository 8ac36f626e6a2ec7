"""Traffic, traces, fitting, simulation, load tests and their reports."""
