# Built by scripts/docs. hooks.py adds the front page, the API reference and the menu.
site_name: nlmodes
docs_dir: ../../docs
site_dir: ../../out/site
use_directory_urls: false  # so that the site can be read from disk, with no server
strict: true
validation:
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the web; Pygments colours the code instead
  navigation_depth: 3
extra_css: [site.css]
hooks: [hooks.py]
watch: [../../README.md, ../../nlmodes]
markdown_extensions:
  - toc: {permalink: "#"}
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            extensions: [as_run.py]
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            inherited_members: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_attribute_values: false
