"""The range of input that Cellbeam accepts, from files and from peers alike."""

MAX_ANTENNAS = 1024
# Of a network that runs as nodes. The library's own limits are those on memory, below.
MAX_BASE_STATIONS = 1024
MAX_USERS = 8192
MAX_ARRAY_BYTES = 2 * 1024**3  # of the links as they are held, and of any one table made of them
MAX_SMALL_ARRAY_BYTES = 16 * 1024**2  # of any array in a file but the channels
MAX_POSITIONS = MAX_SMALL_ARRAY_BYTES // 16  # the BSs, or the users, that such an array can place
MAX_VARIABLES = 16384  # in one file
MAX_DISTANCE_M = 1e8
MAX_FLOOR_DB = 300.0
MAX_TARGET_DB = 100.0  # in either direction
MIN_RATE_BPS_HZ, MAX_RATE_BPS_HZ = 1e-9, 33.0  # of a target; both are within MAX_TARGET_DB

# Wide enough for any choice of units, and narrow enough that no product overflows.
MIN_LEVEL = 1e-40  # noise, caps, and a user's gain from its own BS
MAX_LEVEL = 1e40
MAX_LEVEL_DBM = 300.0  # in either direction
