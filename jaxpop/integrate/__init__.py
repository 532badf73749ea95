"""Steps through time, and what their errors are measured against."""
