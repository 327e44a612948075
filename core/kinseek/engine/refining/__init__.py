"""What some searches do to an alignment before it is a hit: score it again, move it, cut it or extend it."""
