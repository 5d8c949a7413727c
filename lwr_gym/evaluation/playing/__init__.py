"""Stepping resolved policies through seeded episodes, and taking down what happens."""
