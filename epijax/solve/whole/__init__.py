"""The same flows for whole individuals: Euler-multinomial steps, and Gillespie's algorithm."""
