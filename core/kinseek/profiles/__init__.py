"""Profiles: from alignments and arrays to position-specific scores."""
