"""Launchers on users' disks name this package. Its work is done in `kinseek.compat.mmseqs`."""

import kinseek  # noqa: F401  (This makes the modules that were here importable.)
