"""Output-only modal analysis, and modes followed through time."""
