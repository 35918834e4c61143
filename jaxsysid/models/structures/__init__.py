"""A structure, and how it is assembled from masses, bodies, elements and sensors."""
