"""Read and write GTFS feeds."""
