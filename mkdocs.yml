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
  - Running: running.md
  - Systems: systems.md
  - Methods:
      - methods.md
      - tuning.md
  - Gradients and fitting:
      - gradients.md
      - fitting.md
  - Orbits:
      - orbits/elements.md
      - orbits/planetary.md
      - orbits/close-approaches.md
      - orbits/potentials.md
      - orbits/forces.md
      - transits.md
      - orbits/events.md
      - orbits/chaos.md
  - Files and the command line:
      - command-line.md
      - files.md
  - Performance:
      - clusters.md
      - speed.md
  - Look-up:
      - migrating.md
      - architecture.md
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
