"""Study files, formulas and data files in; datasets out."""
