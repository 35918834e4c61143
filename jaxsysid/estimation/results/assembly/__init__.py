"""How a `Result` is put together from a posterior sample, with its warnings."""
