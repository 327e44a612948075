"""Taxonomies in databases, and labels for queries by lowest common ancestor."""
