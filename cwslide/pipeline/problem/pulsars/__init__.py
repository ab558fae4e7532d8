"""A known pulsar: its timing solution, what a template leaves out of that, and the space round it."""
