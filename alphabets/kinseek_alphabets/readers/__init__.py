"""These plugins read the file formats of sequences and structures."""
