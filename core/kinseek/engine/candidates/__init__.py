"""The ways in which a search gets the pairs that it aligns."""
