"""Layer 7 turns one batch of queries into one table of hits."""
