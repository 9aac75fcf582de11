"""What the papers' scripts share: float64, estimates, checks, figures and the command line."""

import argparse
import dataclasses
import itertools
import re
import sys
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from scipy import stats

import epijax as ej
from epijax.cli._setup import configure

configure()

ROOT = Path(__file__).resolve().parents[2]
PAGE = ROOT / "docs" / "papers.md"
# Okabe and Ito's palette, as in the library's own figures.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
REFERENCE = {"color": "black", "linestyle": "--", "linewidth": 0.9}
ERRORS = 4  # estimates agree if they are within this many standard errors
LEVEL = 0.001  # a law is rejected below this p-value


class Estimate(NamedTuple):
    value: float
    stderr: float

    def __str__(self):
        digits = max(0, 1 - int(np.floor(np.log10(self.stderr)))) if self.stderr > 0 else 4
        return f"{self.value:.{digits}f} ± {self.stderr:.{digits}f}"

    def agrees(self, other):
        value, stderr = other if isinstance(other, Estimate) else (other, 0)
        return abs(self.value - value) < ERRORS * np.hypot(self.stderr, stderr)

    def below(self, limit):
        return self.value + ERRORS * self.stderr < limit

    def above(self, limit):
        return self.value - ERRORS * self.stderr > limit


def mean(values):
    """The mean of one value from each independent path."""
    values = np.asarray(values, float)
    return Estimate(values.mean(), values.std(ddof=1) / np.sqrt(len(values)))


def listed(values, spec=""):
    return ", ".join(format(value, spec) for value in values)


def changed(model, **values):
    """A copy with other parameters of the same shapes, so that nothing is compiled again."""
    new = [jnp.asarray(np.full(getattr(model, n).shape, x, float)) for n, x in values.items()]
    return eqx.tree_at(lambda m: [getattr(m, name) for name in values], model, new)


def columns(source, names):
    """The named series of a run or a state, side by side along the last axis."""
    return np.concatenate([np.atleast_1d(source[name]) for name in names], axis=-1)


def late_slope(times, infected):
    """The slope of log(total infected) over the second half of the run."""
    half = len(times) // 2
    ends = np.log(np.asarray(infected)[:, [half, -1]].sum(-1))
    return mean((ends[:, 1] - ends[:, 0]) / (times[-1] - times[half]))


def late(series):
    return series[:, series.shape[1] // 2 :]


def distance(run, endemic, theorem, names):
    """The late time average of the weighted squared distance that a theorem bounds."""
    total = 0
    for name in names:
        squares = (late(np.asarray(run[name])) - np.asarray(endemic[name])) ** 2
        total += (squares.mean(1) * np.asarray(theorem.details[f"weight_{name.lower()}"])).sum(-1)
    return mean(total)


class Check(NamedTuple):
    claim: str
    computed: str
    outcome: str
    expected: str


@dataclasses.dataclass
class Study:
    """One paper's checks and figures."""

    name: str
    quick: bool
    checks: list[Check] = dataclasses.field(default_factory=list)
    _seeds: itertools.count = dataclasses.field(default_factory=itertools.count)

    def key(self):
        return jax.random.key(next(self._seeds))

    def growth_rate(self, model, precision=0.002):
        precision *= 3 if self.quick else 1
        rate = ej.growth_rate(model, key=self.key(), precision=precision)
        return Estimate(float(rate.value), float(rate.stderr))

    def check(self, claim, computed, holds, expected=True, words=("confirmed", "contradicted")):
        self.checks.append(Check(claim, computed, words[not holds], words[not expected]))

    def covers(self, claim, computed, theorem, expected=True):
        """Whether a theorem proves anything here, where the paper does not say that it does."""
        self.check(claim, computed, theorem.holds, expected, ("covered", "not covered"))

    def bound(self, label, theorem, rate):
        c = float(theorem.value)
        self.check(
            f"{label}: c bounds the growth rate",
            f"c = {c:+.4f}; growth rate {rate}; c is higher by {c - rate.value:.2f}",
            rate.below(c),
        )

    def fluctuation(self, label, series, level):
        """Whether every compartment spends time on both sides of its endemic level."""
        shares = [mean(x) for x in (late(series) > level).mean(1).T]
        self.check(
            f"{label}: paths fluctuate about the endemic equilibrium",
            f"Share of time above it (to be within 0.25 to 0.75): {listed(shares)}",
            all(0.25 < share.value < 0.75 for share in shares),
        )

    def ergodicity(self, label, series, other):
        """Time averages against the mean over other paths, begun elsewhere, at their last time."""
        averages = [mean(x) for x in late(series).mean(1).T]
        finals = [mean(x) for x in other[:, -1].T]
        self.check(
            f"{label}: time averages equal the means over paths from another start",
            f"Over time {listed(averages)}; over paths {listed(finals)}",
            all(a.agrees(b) for a, b in zip(averages, finals, strict=True)),
        )

    def stationary(self, label, scenario, series, names):
        """The stationary law, whose means are held against the time averages of a plain run."""
        precision = 2e-3 if self.quick else 5e-4
        law = ej.stationary(
            scenario.model, scenario.initial, key=jax.random.key(1000), precision=precision
        )
        means, sds = (
            [Estimate(*x) for n in names for x in zip(*f(n), strict=True)]
            for f in (law.mean, law.sd)
        )
        averages = [mean(x) for x in late(series).mean(1).T]
        self.check(
            f"{label}: four distant starts settle at one law, whose means are the time averages",
            f"Stationary means {listed(means)}; time averages {listed(averages)}",
            law.settled and all(a.agrees(b) for a, b in zip(means, averages, strict=True)),
        )
        normal = np.concatenate([law.gaussian(name).sd for name in names])
        self.check(
            "The Gaussian approximation gives the standard deviations to 10%",
            f"{listed(normal, '.3g')} against {listed(sds)}",
            all(abs(a / b.value - 1) < 0.1 for a, b in zip(normal, sds, strict=True)),
        )
        return law

    def distance_bound(self, claim, law, theorem):
        _, bound, *found = law.bounds[theorem]
        found = Estimate(*found)
        self.check(
            claim,
            f"{found} against the bound {bound:.4g}, which is {bound / found.value:.3g} times as much",
            found.below(bound),
        )

    def settling(self, label, series):
        """Averages settle on a constant only if their spread over paths falls, as 1/√time."""
        window = late(series)[..., 0]
        long, short = window.mean(1), window[:, : window.shape[1] // 4].mean(1)
        excess = (short - short.mean()) ** 2 / short.var() - (long - long.mean()) ** 2 / long.var()
        value = short.std() / long.std()
        ratio = Estimate(value, value * mean(excess).stderr / 2)
        self.check(
            f"{label}: each path's time average settles on the same constant",
            f"Averaging 4 times as long divides the spread over paths by {ratio} (1/√time gives 2)",
            ratio.above(1),
        )

    def same_law(self, claim, sample, law, expected=True):
        """The Kolmogorov–Smirnov test, against a second sample or a distribution function."""
        test = stats.kstest(sample, law)
        computed = f"KS distance {test.statistic:.3f}, p = {test.pvalue:.2g}, n = {len(sample)}"
        self.check(claim, computed, test.pvalue > LEVEL, expected)

    def save(self, figure, suffix=""):
        folder = ROOT / ("experiments/output/papers" if self.quick else "docs/papers")
        folder.mkdir(parents=True, exist_ok=True)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        image = image.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        image.save(folder / f"{self.name}{suffix}.png", optimize=True)

    def table(self):
        rows = ["| Claim | Computed | Outcome |", "| --- | --- | --- |"]
        for claim, computed, outcome, expected in self.checks:
            shown = outcome if outcome in ("confirmed", "covered") else f"**{outcome}**"
            shown += "" if outcome == expected else f" (UNEXPECTED: should be {expected})"
            numbers = re.sub(r"(?<!\w)-(?=\d)", "−", computed)
            rows.append(f"| {claim} | {numbers} | {shown} |")
        return "\n".join(rows)

    def publish(self):
        start, end = f"<!-- table:{self.name} -->", f"<!-- end:{self.name} -->"
        before, rest = PAGE.read_text(encoding="utf-8").split(start)
        after = rest.split(end)[1]
        PAGE.write_text(f"{before}{start}\n\n{self.table()}\n\n{end}{after}", encoding="utf-8")


def panels(rows, count):
    figure = Figure(figsize=(10.5, 2.9 * rows), dpi=110, layout="constrained")
    axes = figure.subplots(rows, count, squeeze=False)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def label(panel, title, y, x="Time", legend=True):
    panel.set(xlabel=x, ylabel=y)
    panel.set_title(title, fontsize=10, loc="left")
    if legend:
        panel.legend(fontsize=8, framealpha=0.85, edgecolor="none")


def draw(panel, times, path, names, levels=()):
    """One path's series, with dashed reference levels."""
    for series, name, colour in zip(path.T, names, COLOURS, strict=False):
        panel.plot(times, series, color=colour, linewidth=1, label=name)
    for level in levels:
        panel.axhline(level, **REFERENCE)


def draw_law(panel, law, of, name):
    """A stationary density, beside the Gaussian approximation."""
    (edges,), density, _ = law.density(of)
    normal, grid = law.gaussian(of), np.linspace(edges[0], edges[-1], 200)
    panel.stairs(density, edges, fill=True, color=COLOURS[5], label="Stationary")
    panel.plot(grid, stats.norm.pdf(grid, normal.mean, normal.sd), label="Gaussian", **REFERENCE)
    label(panel, f"The law of {name}", "Density", name)


def main(*papers):
    """Run each paper's function, and exit with 1 if any outcome is not the expected one."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="fewer paths; write only to experiments/output/"
    )
    quick = parser.parse_args().quick
    checks = []
    for paper in papers:
        study = Study(paper.__name__.replace("_", "-"), quick)
        paper(study)
        print(f"## {study.name}\n\n{study.table()}\n", flush=True)
        if not quick:
            study.publish()
        checks += study.checks
    unexpected = sum(check.outcome != check.expected for check in checks)
    print(f"{len(checks)} checks, {unexpected} with an unexpected outcome")
    sys.exit(1 if unexpected else 0)
