"""Layer 10 builds on searches: clustering, reciprocal best hits, taxonomic labels and downloads."""
