"""`fognode`, the agent that announces a fog node, measures it, and runs its workers."""
