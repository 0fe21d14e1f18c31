site_name: glmfast
site_description: Generalized linear models on millions of rows, with full inference
theme: readthedocs
strict: true
extra_css: [site.css]
hooks: [docs/site_hooks.py]
exclude_docs: "*.py"
nav:
  - Start:
      - index.md
      - models.md
      - families.md
      - formulas.md
      - fitting.md
  - After the fit:
      - inference.md
      - effects.md
      - diagnostics.md
      - gallery.md
      - hard-fits.md
      - tariffs.md
      - reports.md
      - saving.md
  - Groups and curves:
      - fixed-effects.md
      - mixed-models.md
      - estimating-equations.md
      - smooths.md
  - Other responses:
      - further-models.md
      - dispersion.md
      - survival.md
  - Penalties and priors:
      - penalties.md
      - bayesian.md
  - At scale:
      - large-data.md
      - performance.md
      - limits.md
  - From other tools:
      - statsmodels.md
      - scikit-learn.md
      - conventions.md
  - Inside:
      - method.md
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
