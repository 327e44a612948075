"""BLAKE2 without `hashlib`, which would first load OpenSSL, and then give this very function."""

try:
    from _blake2 import blake2b
except ImportError:
    from hashlib import blake2b

__all__ = ["blake2b"]
