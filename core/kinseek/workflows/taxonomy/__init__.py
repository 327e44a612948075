"""These modules label queries with the taxa of their hits."""
