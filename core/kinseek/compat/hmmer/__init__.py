"""These are the imitations of hmmsearch, hmmscan and hmmpress. Start reading at `commands`."""
