"""How the properties are run: on a few fixed shapes, or in the long mode on many drawn ones.

EPIJAX_NET=N turns on the long mode, with N shapes more for each property, and EPIJAX_NET_SEED
chooses other draws. EPIJAX_NET_SHRINK=1 shrinks a failure, which can take minutes.
"""

import contextlib
import os
import re
import warnings
import zlib

import hypothesis
import jax
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import epijax as ej
from tests.net import strategies

LONG = int(os.environ.get("EPIJAX_NET", 0))
SEED = int(os.environ.get("EPIJAX_NET_SEED", 0))
SHRINK = bool(os.environ.get("EPIJAX_NET_SHRINK"))
_MORE_DRAWS = 4  # times as many for each shape and population in the long mode


def _for_all(strategy, count, check, shrink=False):
    phases = [Phase.generate, Phase.shrink] if shrink else [Phase.generate]
    options = settings(
        max_examples=count,
        phases=phases,
        deadline=None,
        database=None,
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )

    @hypothesis.seed(SEED)
    @options
    @given(strategy)
    def each(drawn):
        check(drawn)

    each()


def holds(*, quick=(), slow=(), long, draws=3, only=(), without=(), **arguments):
    """Make a test of `check(case, **drawn)`, for each shape and population.

    `quick` and `slow` list shapes, `long` is a strategy for more, and `arguments` are strategies.
    `only` and `without` choose among the populations.
    """
    more = []
    if LONG:
        _for_all(long, LONG, more.append)
    more = [shape for shape in dict.fromkeys(more) if shape not in (*quick, *slow)]

    def rows(name):
        for shape in (*quick, *slow, *more):
            kinds = [
                x for x in only or strategies.POPULATIONS if x in strategies.populations(shape)
            ]
            kinds = [x for x in kinds if x not in without]
            if shape not in quick and not LONG:  # each property has its own two
                kinds = sorted(kinds, key=lambda x: zlib.crc32(f"{x}{name}{shape}".encode()))[:2]
            marks = [] if shape in quick else [pytest.mark.slow]
            yield from (pytest.param(shape, x, id=f"{shape}-{x}", marks=marks) for x in kinds)

    def decorate(check):
        @pytest.mark.parametrize(("shape", "population"), list(rows(check.__name__)))
        def test(shape, population):
            both = st.fixed_dictionaries({"case": strategies.cases(shape, population), **arguments})
            count = draws * (_MORE_DRAWS if LONG else 1)
            try:
                _for_all(both, count, lambda drawn: check(**drawn), shrink=SHRINK)
            finally:
                if (
                    LONG and population == "growing"
                ):  # the last; compiled code would fill the memory
                    jax.clear_caches()

        test.__name__, test.__doc__ = check.__name__, check.__doc__
        return test

    return decorate


@contextlib.contextmanager
def warned(*allowed):
    """Collects epijax's warnings as text. One that matches no pattern is a false alarm."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ej.EpijaxWarning)
        yield texts
    texts += [str(x.message) for x in caught if issubclass(x.category, ej.EpijaxWarning)]
    for text in texts:
        assert any(re.search(pattern, text) for pattern in allowed if pattern), text


@contextlib.contextmanager
def float32():
    jax.config.update("jax_enable_x64", False)  # and not its context, which other threads miss
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", True)
