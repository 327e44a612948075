"""The script `kinseek-mmseqs` runs this."""

from kinseek.compat.mmseqs.main import FOLDSEEK, MMSEQS, main, run

__all__ = ["FOLDSEEK", "MMSEQS", "main", "run"]
