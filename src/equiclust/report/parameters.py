"""How much of a large result the report and the plots show. `docs/report.md` states these numbers to users."""

from dataclasses import dataclass

from equiclust._parameters import Parameters


@dataclass(frozen=True)
class Shown(Parameters):
    """Each limit keeps a part of the page short enough to read, and the file small enough to send."""

    table_clusters: int = 200  # About four printed pages.
    described_clusters: int = 24  # One printed page of descriptions.
    plotted_clusters: int = 60  # A legend or a shaded table with more is too small to read.
    groups: int = 24  # Also the most totals and means. Each takes a column and a panel.
    features: int = 10  # The columns of the shaded table of means.
    traits: int = 3  # A cluster's description names so many features.
    notable: float = 0.25  # A mean that is nearer to the overall one, in standard deviations, is not worth a mention.
    summed_up_totals: int = 3  # Each gets a sentence above the table.
    faults: int = 200  # The violations that are listed, and the breaches of each soft rule.
    named_rows: int = 500  # The rows that are named as changing cluster, and as many as left out.
    member_rows: int = 1_000  # A larger table's members would bury the rest of the page.
    members_in_a_list: int = 40  # Larger clusters list their members as running text, not one a line.
    table_columns: int = 12  # With more, a table of few clusters is turned so that they run across.
    printed_letters: int = 82  # A printed page has room for so many across. A wider table is printed smaller.
    map_areas: int = 20_000  # More are each a few pixels wide, so only the territories are drawn.
    hover_values: int = 8  # The values shown beside a row's name on the map.


SHOWN = Shown()
