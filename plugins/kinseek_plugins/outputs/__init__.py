"""These plugins write hits."""
