site_name: fpmodel
theme: readthedocs
hooks:
  - docs/hooks/examples.py
extra_css:
  - site.css
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-chtml.js
exclude_docs: hooks/
markdown_extensions:
  - tables
  - fenced_code
  - pymdownx.arithmatex:
      generic: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
              # Reading the source alone, mkdocstrings cannot see the signatures that attrs writes.
              warn_unknown_params: false
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Guide:
      - data.md
      - fitting.md
      - checking.md
      - reporting.md
      - trials.md
      - counts.md
      - smooth.md
      - slopes.md
      - nested.md
      - crossed.md
      - surveys.md
      - outcomes.md
      - dropout.md
      - posterior.md
      - Tutorials:
          - tutorials/first_fit.md
          - tutorials/changing_covariates.md
          - tutorials/functional_covariate.md
          - tutorials/ordinal_and_censored.md
          - tutorials/diary_study.md
          - tutorials/nested_curves.md
          - tutorials/liver_trial.md
          - tutorials/madras.md
  - Extending:
      - components.md
      - likelihoods.md
      - components-model.md
      - components-prior.md
      - components-run.md
      - simulation.md
      - diagnostics.md
      - arviz.md
      - Tutorials:
          - tutorials/writing_a_likelihood.md
          - tutorials/writing_a_component.md
          - tutorials/diagnosing_a_run.md
          - tutorials/algorithm_1.md
  - Reference:
      - tables.md
      - limits.md
      - plots.md
      - long-runs.md
      - command-line.md
      - translations.md
      - from-r.md
      - upgrading.md
      - api.md
      - model.md
      - joint-model.md
      - uncertainty.md
      - comparisons.md
      - differences.md
      - constants.md
      - architecture.md
      - accuracy.md
      - performance.md
