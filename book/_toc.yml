format: jb-book
root: notebooks/index
parts:
  - caption: The method
    chapters:
      - file: notebooks/introduction
      - file: notebooks/dispatcher
      - file: notebooks/first_timetable
      - file: notebooks/rules
      - file: notebooks/explorer
      - file: notebooks/small_model
  - caption: The reproduction
    chapters:
      - file: notebooks/demand
      - file: notebooks/model
      - file: notebooks/timetables
      - file: notebooks/frontiers
      - file: notebooks/equilibrium
      - file: notebooks/random_incidence
      - file: notebooks/report
      - file: notebooks/reconstruction
  - caption: Beyond the paper
    chapters:
      - file: notebooks/planner
      - file: notebooks/free_decisions
      - file: notebooks/whole_line
      - file: notebooks/another_day
      - file: notebooks/both_ways
  - caption: Your own line
    chapters:
      - file: book/first_scenario
      - file: book/own_line
      - file: notebooks/study
  - caption: Reference
    chapters:
      - file: book/install
      - file: book/commands
      - file: book/formats
      - file: book/api
      - file: book/extending
      - file: book/code
      - file: book/compatibility
      - file: book/changelog
      - file: book/limits
      - file: book/benchmarks
      - file: book/instructors
      - file: book/glossary
      - file: book/bibliography
      - file: book/credits
      - file: book/downloads
      - file: book/record
