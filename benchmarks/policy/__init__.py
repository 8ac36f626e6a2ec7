"""The policies and the learner: what they earn, and what they cost to compute."""
