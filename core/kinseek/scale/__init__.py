"""Searches beyond one process or one memory: shards, workers on other machines, and resuming."""
