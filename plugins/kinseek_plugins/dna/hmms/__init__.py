"""A prefilter and an aligner that search DNA with the scores of profile HMMs, and their kernels."""
