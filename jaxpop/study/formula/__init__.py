"""Formulas: arithmetic that is parsed against a fixed grammar, and never run as Python."""

from jaxpop.study.formula.formula import Formula
from jaxpop.study.formula.syntax import Lookup, is_name

__all__ = ["Formula", "Lookup", "is_name"]
