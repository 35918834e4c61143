"""What lets a search go on after it was stopped."""
