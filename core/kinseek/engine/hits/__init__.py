"""The table of hits: where each lies in its records, and its columns."""
