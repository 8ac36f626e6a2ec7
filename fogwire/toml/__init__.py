"""Reading TOML files that people write: the broker's configuration, and the agent's."""
