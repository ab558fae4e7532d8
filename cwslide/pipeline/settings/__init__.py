"""Typed values, the settings of a search and a simulation, and source files."""
