"""The modules of MMseqs2 that `main` lists. `main.call` tells how each gets its arguments."""
