"""From candidates to likelihoods, innovations and gradients."""
