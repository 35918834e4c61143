"""Questions about a model's parts, and changes to them, through any wrappers."""
