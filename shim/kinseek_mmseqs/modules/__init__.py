"""These files hold the modules of MMseqs2 that `main` lists. `arguments` tells how each gets its arguments."""
