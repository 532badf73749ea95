"""Any analysis over many members."""
