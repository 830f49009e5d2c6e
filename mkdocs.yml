site_name: lightning-vrlm
strict: true
hooks: [docs/hooks.py]
exclude_docs: "*.py"
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}

theme:
  name: material
  font: false
  features: [navigation.sections, toc.integrate, navigation.footer, content.code.copy]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - offline # The pages and their search then also work from the disk.
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_"]

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/fine-tuning.md
      - tutorials/research.md
      - tutorials/hospitals.md
      - examples.md
  - Training:
      - module.md
      - problems.md
      - step-sizes.md
      - graphs.md
      - links.md
      - callbacks.md
      - checkpoints.md
      - clusters.md
  - Experiments:
      - recipes.md
      - data.md
      - tasks.md
      - comparing.md
  - Consortia:
      - tables.md
      - report.md
      - sites.md
      - disclosure.md
      - privacy.md
      - security.md
  - Reference:
      - api.md
      - methods.md
      - theory.md
      - combinations.md
      - glossary.md
      - changelog.md
      - architecture.md
  - Measurements:
      - results.md
      - paper.md
      - performance.md
