"""Theory: R0, equilibria, and the papers' theorems."""
