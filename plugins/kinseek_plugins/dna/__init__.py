"""DNA against DNA: a prefilter that chains shared words, and aligners that extend them."""
