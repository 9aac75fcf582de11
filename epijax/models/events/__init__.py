"""Sudden changes of the compartments: jumps at random times, and pulses at given ones."""
