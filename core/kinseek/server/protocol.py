"""The server and its client agree on these names."""

from kinseek.config.settings import DECLARATIONS

_REQUEST_OPTION_NAMES = (
    "evalue coverage cov_mode min_seq_id max_seqs max_accept max_rejected num_iterations e_profile ids"
)
REQUEST_OPTIONS = {name: DECLARATIONS[name].option for name in _REQUEST_OPTION_NAMES.split()}
"""A request may set these options of a search. None of them names a file, or needs the targets prepared anew."""
WARNINGS_HEADER = "X-Kinseek-Warnings"
