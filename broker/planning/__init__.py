"""From a region's configuration to the plan that it sells by."""
