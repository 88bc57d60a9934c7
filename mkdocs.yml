site_name: pfleak
site_description: Find leaks in liquid pipelines from pressure and flow records
site_dir: build/site
strict: true
# So that the site also opens from a disk, with no server.
use_directory_urls: false
exclude_docs: "*.py*"
hooks: [docs/site_hooks.py]

theme:
  name: readthedocs
  highlightjs: false  # It would be fetched, and the site loads nothing from the network.
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/site_hooks.py]
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Start:
      - worked-example.md
      - pipeline-file.md
      - data-formats.md
      - results.md
      - troubleshooting.md
  - Find leaks:
      - choosing-a-method.md
      - classic-methods.md
      - detection.md
      - monitoring.md
      - archives.md
      - calibration.md
      - evaluation.md
  - Plan and study:
      - Planning: planning.md
      - simulation.md
      - studies.md
      - compressed-sensing.md
      - building-blocks.md
  - Background:
      - theory.md
      - accuracy-and-speed.md
      - reproductions.md
      - references.md
  - Look up:
      - command-line.md
      - api.md
      - docstrings.md
      - glossary.md
      - architecture.md
