"""Users' data files as arrays: tables, observations and rasters, in NumPy alone."""
