title: Demand-adapted railway timetables
author: the railtt contributors
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [".*", "**/.*", benchmarks, dist, railtt, site, tests]

execute:
  # `railtt book` runs the notebooks with papermill instead, and turns this off
  execute_notebooks: force
  timeout: -1
  raise_on_error: true
  stderr_output: remove-warn

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath]

bibtex_bibfiles: [book/references.bib]

# The repository button comes from RAILTT_REPOSITORY: see CONTRIBUTING.md
repository:
  url: ""

sphinx:
  config:
    # Listed in full, to leave out Thebe, whose script raises an error on every page
    extensions:
      - sphinx_togglebutton
      - sphinx_copybutton
      - myst_nb
      - jupyter_book
      - sphinx_comments
      - sphinx_external_toc
      - sphinx_design
      - sphinx_book_theme
      - sphinxcontrib.bibtex
      - sphinx.ext.autodoc
      - sphinx.ext.napoleon
      - sphinx.ext.mathjax
      - sphinx-mathjax-offline
      - sphinx_exercise
      - railtt.book.extension
    language: en
    nb_merge_streams: true
    html_static_path: [book/_static]
    html_css_files: [railtt.css]
    html_js_files: [railtt.js, tables.js]
    html_show_copyright: false
    html_theme_options:
      navbar_persistent: []  # the sidebar has the search bar
    myst_heading_anchors: 3
    smartquotes_action: q  # leave the dashes of command-line options alone
    bibtex_reference_style: author_year
    bibtex_default_style: plain
    autodoc_member_order: bysource
    autodoc_typehints: signature
    napoleon_custom_sections: [[Attributes, params_style]]
    napoleon_attr_annotations: false  # they would show the internal modules' names
    napoleon_use_param: false
    napoleon_use_rtype: false
    python_maximum_signature_line_length: 70
