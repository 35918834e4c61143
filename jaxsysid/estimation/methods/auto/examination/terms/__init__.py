"""What can be added to a fit, one kind a file: the flaws of its instruments, and physics that its model lacks."""
