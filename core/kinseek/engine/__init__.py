"""The orchestrator: from batches of queries to ranked hits."""
