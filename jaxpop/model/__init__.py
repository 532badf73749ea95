"""Habitats, species and their equations, as pure functions."""
