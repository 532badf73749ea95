"""A study explored in Jupyter."""
