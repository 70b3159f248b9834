"""Plugin contracts, the registry, pipeline descriptions and the runner."""
