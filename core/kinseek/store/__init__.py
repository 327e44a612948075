"""Layer 6 holds encoded records, in memory or in a database file."""
