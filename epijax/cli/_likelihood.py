"""`epijax likelihood`."""

from typing import Annotated

import typer

from epijax.cli import _common as common
from epijax.core._estimates import estimate


def likelihood(
    source: common.Source,
    data: common.Data = None,
    dated: common.Dated = None,
    omitted: common.Omitted = None,
    particles: Annotated[int, typer.Option(help="The filter's size.")] = 5000,
    replicates: Annotated[int, typer.Option(help="How many independent runs to average.")] = 16,
    likelihood: common.Likelihood = None,
    dt: common.Step = None,
    method: common.Method = None,
    generator: common.Generator = None,
    out: common.Table = None,
    plot: common.Plot = None,
    settings: common.Settings = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """The log-likelihood of data under a scenario, in all and by time."""
    scenario = common.reading(common.load(source, settings, float32, method=method), dated, omitted)
    import jax

    import epijax as ej

    with common.outputs(out, plot, scenario.time_unit) as save:
        found = ej.log_likelihood(
            scenario, common.data_for(source, data),
            key=jax.random.key(seed), particles=particles, replicates=replicates, dt=dt,
            method=method, generator=generator, likelihood=likelihood,
        )  # fmt: skip
        save(found)
    if json:
        facts = ("particles", "replicates", "dt", "kernel", "failed_particles", "likelihood")
        columns = ("series", "times", "conditional", "conditional_stderr", "ess")
        common.print_json(
            {"log_likelihood": {"value": found.value, "stderr": found.stderr}}
            | {name: getattr(found, name) for name in (*facts, *columns)}
            | {"spans": [span._asdict() for span in found.spans]}
        )
        return

    runs = f"{found.replicates} runs of {found.particles:,} particles, " * (found.particles > 1)
    runs = "by the Gaussian approximation, " if found.likelihood == "gaussian" else runs
    print(f"Log-likelihood: {estimate(found.value, found.stderr)} ({runs}dt = {found.dt:g})")
    common.print_spans(scenario, found.spans)
    table = found.to_pandas()
    if len(table) > 30:
        print(f"The 10 least likely of {len(table):,} times; --out saves them all.")
        table = table.nsmallest(10, "conditional").sort_index()
    rows = [[series, time, estimate(*value), ess] for series, time, *value, ess in table.to_numpy()]
    common.print_table(["Series", "Time", "Given those before", "Effective particles"], rows)
