"""Kalman filters on a linear model's matrices. They give a search the likelihood of `kalman()` at far less cost.

They work on covariances, with matrix products alone, where the composed filters work on factors row by row. So they
need float64, and noise on every sensor. The steady filter and the free run are written once, for either `library`: a
CPU runs them in NumPy, with nothing to compile, and JAX takes them for a gradient or an accelerator.
"""
