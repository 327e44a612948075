"""Layer 5 turns letters into scores, and scores into E-values."""
