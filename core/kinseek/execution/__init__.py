"""Layer 8 runs many batches: on threads or on other machines, and again after an interruption."""
