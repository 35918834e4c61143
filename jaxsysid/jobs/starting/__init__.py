"""A first job for a file, as `jaxsysid init` writes it."""
