"""Searches along parameters, in plain Python over the kernels."""
