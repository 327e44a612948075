"""DIAMOND's command lines, and its rules for which hits are kept."""
