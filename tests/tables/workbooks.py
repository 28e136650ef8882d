"""Writes xlsx files for the tests, also as programs other than openpyxl write them."""

import zipfile

import openpyxl

SHEET = "xl/worksheets/sheet1.xml"


def save_workbook(path, rows, merges=(), **other_sheets):
    book = openpyxl.Workbook()
    for title, lines in {"Sheet": rows, **other_sheets}.items():
        sheet = book[title] if title in book else book.create_sheet(title)
        for line in lines:
            sheet.append(list(line))
    for merge in merges:
        book.active.merge_cells(merge)
    book.save(path)
    return path


def edit_part(path, part, edit):
    """Replaces the XML of one part of the file by `edit(xml)`."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    edited = edit(parts[part])
    assert edited != parts[part]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, xml in (parts | {part: edited}).items():
            archive.writestr(name, xml)
    return path
