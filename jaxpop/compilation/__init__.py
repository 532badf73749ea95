"""From Python functions to compiled programs, and their loops over many members."""
