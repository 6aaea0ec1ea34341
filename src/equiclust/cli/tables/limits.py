"""The limits past which a run stops before any clustering. The manual states them to users."""

MOST_COLUMNS = 20_000  # Every column takes some work in Python, and a wider file is usually cut wrongly.
MOST_FEATURES = 10_000  # Each 0/1 column of a category counts. Distances in more dimensions tell little.
MOST_CATEGORIES = 1_000  # A feature with more values is most likely an id.
MOST_ONE_HOT_CELLS = 500_000_000  # Rows × categories of one feature, which take 4 GB.
MOST_GROUPS = 1_000  # A protected column with more values is most likely one of numbers that need bands.
MOST_CLASSES = 20_000  # The solver keeps a count for each combination of groups in each cluster.
MOST_SPELLINGS_PER_CATEGORY = 10  # A chunk with more for each allowed category is refused before it is merged.
MOST_JSON_DEPTH = 100  # Deeper arrays and objects can exhaust the parsers' stacks.
