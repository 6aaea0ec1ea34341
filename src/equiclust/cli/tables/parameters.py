"""The tuned numbers of reading, recognising and cutting tables. Limits of file formats stay with their formats."""

from dataclasses import dataclass

from equiclust._parameters import Parameters, fraction


@dataclass(frozen=True)
class TableLimits(Parameters):
    """Past these a run stops before any clustering. `docs/files.md` states them to users."""

    columns: int = 20_000  # Every column takes some work in Python, and a wider file is usually cut wrongly.
    features: int = 10_000  # With each 0/1 column of a category. Distances in more dimensions tell little.
    categories: int = 1_000  # A feature with more values is most likely an id.
    one_hot_cells: int = 500_000_000  # Rows × categories of one feature, which take 4 GB.
    groups: int = 1_000  # A protected column with more values is most likely one of numbers that need bands.
    classes: int = 20_000  # The solver keeps a count for each combination of groups in each cluster.
    spellings_per_category: int = 10  # A chunk with more for each allowed category is refused before it is merged.
    json_depth: int = 100  # Deeper arrays and objects can exhaust the parsers' stacks.


@dataclass(frozen=True)
class Recognition(Parameters):
    """How much of a file is looked at to tell its encoding, its layout and what its columns hold."""

    start_bytes: int = 4096  # A format's marks and any binary bytes show within the first block.
    utf16_bytes: int = 2_000  # A thousand characters show whether every second byte is 0.
    head_rows: int = 100  # Titles above a header are taken to be fewer than this.
    top_values: int = 100  # The top of a column usually shows whether it holds numbers, dates or ids.
    spread_values: int = 1_000  # Where it does not, so many more values decide.
    least_ids: int = 10  # Fewer whole numbers can all differ by chance.
    unit_categories: int = 12  # Up to so many values with one unit, such as "36 months", pass as categories.
    name_parts: int = 10  # A column's name is looked for among at most so many parts between commas.
    total_tolerance: float = fraction(
        1e-4
    )  # A last row of totals may be off by this much, since its terms are rounded.
    zero_diagonal: float = fraction(1e-6)  # A distance this small beside the greatest is a rounding error of 0.


@dataclass(frozen=True)
class Chunking(Parameters):
    """How a large table is cut and read."""

    cells: int = 2**22  # A chunk of so many cells, with its parsed and prepared copies, fits one thread's memory.
    text_bytes: int = 2**24  # About the same for a chunk of text.
    least_columns: int = 4  # A row needs room for its label and class too, so a narrower table counts as this wide.
    uncut: float = 1.5  # A file of up to so many chunks stays whole, so that no tiny chunk is left over.
    lead_records: int = 220  # Each chunk of text is parsed below these, so that all find the same header and columns.
    longest_record: int = 2**28  # A longer one has a quote that is never closed.
    text_rows_at_once: int = 50_000  # The slow reader holds so many rows as Python lists.
    parquet_rows_at_once: int = 2**14  # Rows before a chunk's start are read and dropped in batches of this size.
    parquet_buffer_bytes: int = 2**20  # Without a buffer, Arrow reads a row group's whole column at once.


@dataclass(frozen=True)
class MemoryUse(Parameters):
    """Rough sizes of a table in memory, with its cells, its features and their copies."""

    per_text_byte: int = 10  # Each short number becomes a string's view and then several floats.
    per_packed_byte: int = 40  # Compressed text and workbooks are about a quarter of their plain size.
    per_parquet_byte: int = 2  # The file's bytes are held beside what they decode to.
    per_parquet_cell: int = 40  # About five floats.


LIMITS, RECOGNITION, CHUNKING, MEMORY_USE = TableLimits(), Recognition(), Chunking(), MemoryUse()
