"""The five papers: their studies, figures and claims, and the report that compares them."""
