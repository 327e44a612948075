"""From letters to scores, and from scores to E-values."""
