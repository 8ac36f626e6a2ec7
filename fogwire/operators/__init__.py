"""What an operator's commands say and hear on a region's topics."""
