site_name: jaxcitcom
site_dir: output/site
use_directory_urls: false
strict: true
theme: { name: readthedocs, highlightjs: false }
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: inversions/*.md
nav:
  - README.md
  - Tutorials:
      - Geoid: docs/tutorials/geoid.md
      - Glacial rebound: docs/tutorials/gia.md
      - Antarctica: docs/tutorials/antarctica.md
      - Convection: docs/tutorials/convection.md
      - Kernels: docs/tutorials/kernels.md
      - Inversion: docs/tutorials/inversion.md
  - Model glacial rebound and sea level:
      - docs/loading-cases.md
      - docs/loading.md
      - docs/sea-level.md
      - docs/radial.md
      - docs/refinement.md
      - docs/corrected.md
      - docs/ice-models.md
      - docs/geodesy.md
  - Model mantle flow and convection:
      - docs/flow.md
      - docs/convection-cases.md
      - docs/convection.md
      - docs/plates.md
      - docs/coupling.md
  - Invert data:
      - docs/inverse.md
      - docs/sampling.md
      - docs/kernels.md
      - inversions/README.md
  - Bring a Citcom input:
      - docs/citcoms.md
      - docs/citcomsve.md
  - Run and read results:
      - docs/cases.md
      - docs/data.md
      - docs/results.md
      - docs/stepping.md
      - docs/parallel.md
  - Reference:
      - docs/conventions.md
      - docs/keys.md
      - docs/api.md
      - docs/benchmarks.md
      - docs/speed.md
      - docs/architecture.md
