"""From a trace to the `demand` table that describes it."""
