"""Scouting, a unit through all its stages, the sources, the results and job arrays."""
