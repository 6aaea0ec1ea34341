"""Files made from literal text, so that each test shows its input."""

import pytest

from equiclust.cli.maps.reading import read_table_or_map
from equiclust.cli.tables import ReadOptions


@pytest.fixture
def saved(tmp_path):
    def save(content, name="in.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(saved):
    return lambda content, **options: read_table_or_map(saved(content), ReadOptions(**options))


@pytest.fixture
def workbook(tmp_path):
    import xlsxwriter

    def save(**sheets):
        with xlsxwriter.Workbook(tmp_path / "in.xlsx", {"default_date_format": "yyyy-mm-dd"}) as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for index, row in enumerate(rows):
                    sheet.write_row(index, 0, row)
        return tmp_path / "in.xlsx"

    return save
