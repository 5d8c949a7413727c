"""A network from above. A point of the plane is a complex number."""
