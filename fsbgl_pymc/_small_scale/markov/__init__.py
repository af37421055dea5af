"""A Markov small scale: Vecchia's factor, in which each place depends on a few earlier ones."""
