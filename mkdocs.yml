site_name: jaxsplit
site_description: Classical dynamics by reversible splitting, in JAX
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [wide.css]
nav:
  - Getting started: index.md
  - Jobs:
      - batches.md
      - fitting.md
      - orbits/planetary.md
      - transits.md
      - small-bodies.md
      - astrometry.md
      - galaxies.md
      - large-n.md
      - encounters.md
      - files.md
      - command-line.md
      - stored-runs.md
  - Orbit tools:
      - orbits/elements.md
      - orbits/potentials.md
      - orbits/forces.md
      - orbits/events.md
      - orbits/chaos.md
      - orbits/close-approaches.md
  - How it works:
      - running.md
      - inputs.md
      - gradients.md
      - systems.md
      - methods.md
      - tuning.md
      - clusters.md
      - speed.md
      - architecture.md
  - Look-up:
      - migrating.md
      - reference.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
