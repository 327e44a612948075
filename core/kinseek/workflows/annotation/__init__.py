"""`annotate` finds the domains of proteins, and resolves their overlaps."""
