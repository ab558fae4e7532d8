"""Threads, Dask, progress, and a run's folder and journal. It knows nothing of searches."""
