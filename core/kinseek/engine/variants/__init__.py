"""Searches that run a pipeline in their own way: from the profiles among the targets, or for self-matches."""
