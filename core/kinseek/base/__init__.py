"""Layer 1 holds what everything else needs: errors, threads, memory limits and byte streams."""
