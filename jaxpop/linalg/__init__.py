"""Stencils, their solves and their eigenvalues. Nothing here knows of ecology."""
