# The manual as a site: `make docs` builds it with Zensical, which reads this format.
site_name: tsrgsvd-dask
site_description: Tikhonov regularization for problems larger than memory
use_directory_urls: false

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as on GitHub, with λ kept.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

nav:
  - Overview: index.md
  - A first solve: first-solve.md
  - Guides:
      - Arrays, weights and missing data: guides/inputs.md
      - Many right-hand sides: guides/many-columns.md
      - Plots and reports: guides/plots.md
      - Tomography: guides/tomography.md
      - Clusters: guides/clusters.md
      - Deployment: guides/deployment.md
  - Reference:
      - Python: reference/python.md
      - Command line: reference/command-line.md
      - File formats: reference/formats.md
      - Zarr stores: reference/stores.md
      - Test problems: reference/problems.md
  - Method:
      - The solver: method/solver.md
  - Measurements: measurements.md
  - Architecture: architecture.md
