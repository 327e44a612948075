"""These modules group similar records under representatives."""
