"""Array maths that knows nothing of filters. Private to the package."""
