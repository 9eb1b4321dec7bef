# The manual as a site. `make docs` writes it to site/.
site_name: tncn-dist
site_description: Distributed training of TNCN for link prediction on event streams
use_directory_urls: false  # so that the pages open from disk, without a server

theme:
  name: readthedocs
  highlightjs: false  # Pygments colours the code during the build, so the pages load no script from elsewhere
  navigation_depth: 3
extra_css: [site/style.css]

nav:
  - Home: index.md
  - Using it:
      - Tutorial: tutorial.md
      - Your own data: own-data.md
      - TGB data sets: tgb.md
      - Configuration: configuration.md
      - Clusters: clusters.md
      - Evaluating: evaluating.md
      - Predicting: predicting.md
      - Python: python.md
      - Reference: reference.md
  - Models and results:
      - Models: model.md
      - Your own models: extending.md
      - Accuracy: accuracy.md
      - Benchmarks: benchmarks.md
  - Inside:
      - Architecture: architecture.md
      - Formats: formats.md
      - Contributing: contributing.md

hooks: [docs/site/repository_pages.py]
exclude_docs: |
  /site/*.py
  __pycache__/
not_in_nav: /source/
watch: [README.md, tncn_dist]

# A strict build fails on each of these.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/attribute_comments.py]
            heading_level: 3
            members: false  # docs/reference.md names each public member
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            show_root_heading: true
            show_root_full_path: false
            show_if_no_docstring: true
            show_source: false
            show_labels: false
            docstring_section_style: list
            line_length: 90
