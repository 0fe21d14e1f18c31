site_name: glmfast
site_description: Generalized linear models on millions of rows, with full inference
theme: readthedocs
strict: true
exclude_docs: "*.py"
nav:
  - index.md
  - models.md
  - families.md
  - formulas.md
  - fitting.md
  - inference.md
  - effects.md
  - tariffs.md
  - reports.md
  - diagnostics.md
  - gallery.md
  - hard-fits.md
  - fixed-effects.md
  - mixed-models.md
  - estimating-equations.md
  - smooths.md
  - large-data.md
  - penalties.md
  - scikit-learn.md
  - further-models.md
  - dispersion.md
  - survival.md
  - bayesian.md
  - saving.md
  - statsmodels.md
  - conventions.md
  - method.md
  - performance.md
  - limits.md
  - architecture.md
  - reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
