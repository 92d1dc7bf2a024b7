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
      - Noise and λ: guides/noise.md
      - Many right-hand sides: guides/many-columns.md
      - A relaxation spectrum: guides/relaxation.md
      - A blocky gravity model: guides/blocky-gravity.md
      - A SimPEG survey: guides/simpeg.md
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
      - The short side: method/short-side.md
      - Iterating: method/iteration.md
      - Choosing λ: method/lambda.md
      - Bounds and total variation: method/constraints.md
      - Error bars: method/uncertainty.md
      - Reconstructing a slice: method/tomography.md
  - Measurements: measurements.md
  - Architecture: architecture.md
