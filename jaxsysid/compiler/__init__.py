"""All that depends on the internals of JAX, XLA or Equinox. Private to the package."""
