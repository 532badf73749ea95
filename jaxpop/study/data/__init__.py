"""Readers of users' data files: tables, observations and rasters, in NumPy alone."""
