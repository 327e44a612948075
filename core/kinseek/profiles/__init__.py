"""Layer 5 estimates position-specific scores from multiple alignments."""
