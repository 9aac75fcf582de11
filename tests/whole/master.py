"""The master equation of a small model, by SciPy."""

import numpy as np

from tests.structures import scenario

N = 50


def sis(extra="", rate="beta*I/N", **parameters):
    flows = [f"S>I! {rate}", "I>S gamma"]
    return scenario(
        "SI", "I", flows, {"beta": 1.5, "gamma": 1, "N": N} | parameters, {"S": 45, "I": 5}, extra
    )


def generator(beta=1.5):
    """Of the number infected. Rows are from."""
    i = np.arange(N + 1.0)
    q = np.diag((beta * i * (N - i) / N)[:-1], 1) + np.diag(i[1:], -1)
    return q - np.diag(q.sum(1))


def near(estimate, exact):
    value, stderr = (np.asarray(x) for x in estimate)
    assert np.all(np.abs(value - exact) <= 4 * stderr), (value, stderr, exact)


def mean_of(run, name, row=-1):
    return run.mean(name)[row], run.stderr(name)[row]
