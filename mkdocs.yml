site_name: epijax
theme:
  name: mkdocs
  highlightjs: false
markdown_extensions: [tables, toc]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warnings: false }
            show_source: false
            show_root_toc_entry: false
validation:
  anchors: warn
nav:
  - index.md
  - Jobs: [simulation.md, outcomes.md, individuals.md, thresholds.md, stationary.md, calibration.md, posterior.md, forecasts.md, report.md]
  - Models: [own-models.md, noise.md, time-varying.md, theorems.md]
  - Reference: [scenarios.md, data.md, commands.md, api.md, numerics.md, scale.md, performance.md]
  - Evidence: [papers.md, studies.md]
  - contributing.md
