"""These plugins align candidates."""
