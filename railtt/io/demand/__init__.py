"""Readers of published demand tables. ``reader.read_demand`` runs a pipeline of five stages.

1. Reshape: ``table`` converts the file to long format, using ``wide`` and ``matrix``.
2. Parse: ``stations`` and ``intervals`` give each row's station indices and time interval.
3. Select days: ``days`` applies ``date``, and ``coverage`` checks that each day is one full day.
4. Deduplicate: ``duplicates`` excludes totals of other rows, and validates overlapping rows.
5. Build: ``reader`` sums the rows, estimates trips from counts, and clips them to the section.

Stages 2 to 4 share a DataFrame named ``rows``. Its columns are ``start`` and ``end`` in minutes,
``passengers``, ``location`` (an integer id of the station or the origin-destination pair),
``origin`` (a station index) and ``day`` (an index into the selected days, or -1).
``context``, ``columns`` and ``keywords`` serve all stages.

Ambiguous input raises an ``InputError`` that contains the line of TOML which resolves it.
``dataframe.create_scenario`` bypasses the pipeline, for data that is already in long format.
"""
