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
  - Physics:
      - docs/flow.md
      - docs/convection.md
      - docs/plates.md
      - docs/loading.md
      - docs/sea-level.md
      - docs/ice-models.md
      - docs/geodesy.md
      - docs/refinement.md
      - docs/coupling.md
      - docs/radial.md
      - docs/corrected.md
      - docs/inverse.md
      - docs/sampling.md
      - docs/kernels.md
      - inversions/README.md
  - Running:
      - docs/cases.md
      - docs/convection-cases.md
      - docs/stepping.md
      - docs/citcoms.md
      - docs/citcomsve.md
      - docs/data.md
      - docs/parallel.md
  - Reference:
      - docs/conventions.md
      - docs/keys.md
      - docs/api.md
      - docs/benchmarks.md
      - docs/speed.md
      - docs/architecture.md
