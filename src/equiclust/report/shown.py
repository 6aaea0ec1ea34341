"""How much of a large result the report and the plots show. The manual states these numbers to users.

Each limit keeps a part of the page short enough to read, and the file small enough to send.
"""

TABLE_CLUSTERS = 200  # About four printed pages.
DESCRIBED_CLUSTERS = 24  # One printed page of descriptions.
PLOTTED_CLUSTERS = 60  # A legend or a shaded table with more is too small to read.
GROUPS = 24  # It limits the totals and means too. Each takes a column and a panel.
FEATURES = 10  # The columns of the shaded table of means.
TRAITS = 3  # A cluster's description names so many features.
LEAST_CONTRAST = 0.25  # A mean that is nearer to the overall one, in standard deviations, is not mentioned.
TOTALS_IN_WORDS = 3  # Each gets a sentence above the table.
FAULTS = 200  # The violations that are listed, and the breaches of each soft rule.
NAMED_ROWS = 500  # It limits the rows that are named as changing cluster, and those named as left out.
MEMBER_ROWS = 1_000  # A larger table's members would bury the rest of the page.
MEMBERS_IN_A_LIST = 40  # Larger clusters list their members as running text, not one a line.
TABLE_COLUMNS = 12  # With more, a table of few clusters is turned so that they run across.
PRINTED_LETTERS = 82  # A printed page has room for so many across. A wider table is printed smaller.
MAP_AREAS = 20_000  # More are each a few pixels wide, so only the territories are drawn.
HOVER_VALUES = 8  # The values shown beside a row's name on the map.
