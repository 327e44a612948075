"""Layer 4 declares the options, and decides which plugins run."""
