"""Detectors, barycentring, the signal model and the injector."""
