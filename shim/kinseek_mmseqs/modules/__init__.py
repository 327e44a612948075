"""Each public function here is a module of MMseqs2. `kinseek_mmseqs.arguments` tells how it gets its arguments."""
