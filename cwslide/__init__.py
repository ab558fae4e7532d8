"""Hierarchical stack-slide searches for continuous gravitational waves."""

__version__ = "0.1.0"
