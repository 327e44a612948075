"""Layer 5 parses files and other libraries' objects into records."""
