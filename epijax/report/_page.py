"""Fills the report's template."""

import json
import re
from collections.abc import Mapping
from typing import Any

import jinja2

from epijax.core._estimates import estimate
from epijax.io._results import versions
from epijax.io._scenario import Scenario, counts_individuals, text_of
from epijax.report._model_section import number

REPORT_FORMAT = 1

# The folders of an absolute path, which would tell a reader about the author's machine.
_FOLDERS = re.compile(
    r"""(?<=["'])(?:~?/|[A-Za-z]:[\\/])(?:[^"'\n]*[\\/])?(?=[^"'\n\\/]+\.\w+["'])"""
    r"""|(?<![^\s(])(?:~?/|[A-Za-z]:[\\/])(?:[^\s"']*[\\/])?(?=[^\s"'\\/]+\.[A-Za-z])"""
)


def without_folders(text: str) -> str:
    return _FOLDERS.sub("", text)


def page(
    scenario: Scenario, sections: Mapping[str, Any], warnings: list[str], command: str, seed: int
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("epijax.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": number,
        "without_folders": without_folders,
        "estimate": lambda value, stderr: estimate(value, stderr).replace("-", "−"),
    }
    text = text_of(scenario)
    if text.startswith("{"):  # a saved fit holds its scenario as one line of JSON
        entries = json.loads(text).items()
        lines = (f' "{name}": {json.dumps(x, ensure_ascii=False)}' for name, x in entries)
        text = "{\n" + ",\n".join(lines) + "\n}"
    return environment.get_template("report.html").render(
        **sections,
        scenario=scenario,
        text=text,
        whole=counts_individuals(scenario),
        warnings=warnings,
        command=command,
        seed=seed,
        versions=versions(),
        format=REPORT_FORMAT,
    )
