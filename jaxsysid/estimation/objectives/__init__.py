"""What a search climbs: innovations, free runs and gradients for many candidates at once."""
