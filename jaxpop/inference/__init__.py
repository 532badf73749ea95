"""Searches for the best parameters, in plain Python over the kernels."""
