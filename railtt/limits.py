"""Upper bounds on input sizes, which reject invalid input before it exhausts memory."""

MAX_STATIONS = 200
MAX_TRAINS = 5_000  # per direction
MAX_TIME_MIN = 48 * 60
MAX_GRID_POINTS = 50_000

# Planner arrays
MAX_TRAIN_TIME_CELLS = 30_000_000  # trains × time indices × bands
MAX_HEADWAY_TIME_CELLS = 7_500_000  # headways × time indices × bands
MAX_DEMAND_CELLS = 30_000_000  # days × stations × time indices

# Input tables
MAX_ROWS = 10_000_000
MAX_COLUMNS = 1_000
MAX_CELLS = 200_000_000
MAX_FILE_BYTES = 1_000_000_000  # after decompression
