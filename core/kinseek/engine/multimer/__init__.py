"""Whole complexes: which chains belong together, and how those of two complexes correspond."""
