"""Metrics, lattices, track sums and their statistics."""
