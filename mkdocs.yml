site_name: torchdecode
theme: readthedocs
strict: true
use_directory_urls: false
hooks: [scripts/site_pages.py]

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - toc:
      permalink: true

extra_css: [docs/site.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/docstring_lists.py]
            docstring_style: null
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            inherited_members: true

nav:
  - README.md
  - Tutorial: docs/tutorial.md
  - Guide:
      - docs/usage.md
      - docs/parakeet.md
      - docs/your-words.md
      - docs/neural.md
      - docs/ctc.md
      - docs/language-models.md
      - docs/grammars.md
      - docs/text.md
      - docs/scoring.md
      - docs/jobs.md
      - docs/streaming.md
      - docs/server.md
      - docs/alignment.md
      - docs/spotting.md
      - docs/alternatives.md
      - docs/searches.md
      - docs/training.md
      - docs/gpu.md
      - docs/trellis.md
      - docs/migrating.md
  - Look up:
      - docs/api.md
      - docs/formats.md
      - docs/glossary.md
      - docs/benchmarks.md
      - checkpoints/README.md
      - samples/README.md
  - Inside:
      - docs/architecture.md
      - tests/gpu/emulator/README.md
      - CONTRIBUTING.md
