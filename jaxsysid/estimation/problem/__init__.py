"""An identification problem: a model, its unknowns and its records, checked and made ready."""
