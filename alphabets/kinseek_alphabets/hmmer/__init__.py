"""HMMER's models as they are stored, their binary format, and the rescorer that gives HMMER's own scores."""
