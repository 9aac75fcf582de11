"""Parameters that are random processes: Ornstein–Uhlenbeck's, and Markov switching."""
