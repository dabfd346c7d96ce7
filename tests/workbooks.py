"""Workbooks for tests, written without a library."""

import io
import zipfile

import pandas as pd


def xlsx(*sheets, merged=(), more=""):
    """A bare workbook. Each sheet is a list of rows, and a cell that starts with # is an error.

    The sheets are named S1, S2 and so on. `more` is XML that follows the rows of each.
    """

    def cell(row, column, value):
        place = f'r="{"ABCDEFG"[column]}{row}"'
        if not isinstance(value, str):
            return "" if pd.isna(value) else f"<c {place}><v>{value}</v></c>"
        if value.startswith("#"):
            return f'<c {place} t="e"><v>{value}</v></c>'
        return f'<c {place} t="inlineStr"><is><t>{value}</t></is></c>'

    office = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    ranges = "".join(f'<mergeCell ref="{cells}"/>' for cells in merged)
    merges = f"<mergeCells>{ranges}</mergeCells>" if merged else ""
    numbers = range(1, len(sheets) + 1)
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as book:
        book.writestr("[Content_Types].xml", "<Types/>")
        root = f'<Relationship Id="r" Type="{office}/officeDocument" Target="xl/workbook.xml"/>'
        book.writestr("_rels/.rels", f"<Relationships>{root}</Relationships>")
        listed = "".join(f'<sheet name="S{n}" sheetId="{n}" r:id="r{n}"/>' for n in numbers)
        book.writestr(
            "xl/workbook.xml", f'<workbook xmlns:r="{office}"><sheets>{listed}</sheets></workbook>'
        )
        link = '<Relationship Id="r{0}" Type="{1}/worksheet" Target="worksheets/{0}.xml"/>'
        links = "".join(link.format(n, office) for n in numbers)
        book.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{links}</Relationships>")
        for n, rows in enumerate(sheets, 1):
            cells = ("".join(cell(r, *c) for c in enumerate(row)) for r, row in enumerate(rows, 1))
            data = "".join(f'<row r="{r}">{row}</row>' for r, row in enumerate(cells, 1))
            book.writestr(
                f"xl/worksheets/{n}.xml",
                f"<worksheet><sheetData>{data}{more}</sheetData>{merges}</worksheet>",
            )
    return stream.getvalue()


def rows_of(frame):
    return [list(frame.columns), *map(list, frame.itertuples(index=False))]
