"""The command line: a file to a command, each importing JAX only when it runs."""
