"""A resident HTTP server, and its client."""
