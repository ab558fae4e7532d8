"""The files that run a search on a batch system."""
