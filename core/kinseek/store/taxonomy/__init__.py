"""These modules read a taxonomy, store it in a database, and assign records to its taxa."""
