"""These modules keep a database loaded behind an HTTP API, and query it."""
