"""What the server and its client agree on."""

FILTERS = {
    "evalue": float,
    "coverage": float,
    "cov_mode": int,
    "min_seq_id": float,
    "max_seqs": int,
    "max_accept": int,
    "max_rejected": int,
    "num_iterations": int,
    "e_profile": float,
    "ids": str,
}
"""The options of a search that a request may set. None names a file, or needs the targets prepared anew."""
WARNINGS_HEADER = "X-Kinseek-Warnings"
