"""Steppers, linear solves and eigenvalues. Nothing here knows of ecology."""
