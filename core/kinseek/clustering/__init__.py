"""Clustering and reciprocal best hits."""
