"""The files that say more of a folder's images: `metadata.csv` or `.jsonl`, and StyleGAN's `dataset.json`."""

import csv
import io
import json
import posixpath
import re
from collections.abc import Callable, Sequence

from hsivi_diffusers.errors import HSIVIError, first_line

FILE = "image"  # The column that names each record's own file.
Record = dict[str, str]
FORMULA = r"\s*[=+\-@]"
_FILE_HEADINGS = ("file_name", "filename", "file", "image", "image_file_name", "path", "image_path", "img")


def as_cell(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front, which `read_metadata` removes."""
    return f"'{text}" if re.match(FORMULA, text) else text


def is_metadata(name: str) -> bool:
    return posixpath.basename(name).lower() in ("metadata.csv", "metadata.jsonl", "dataset.json")


def read_metadata(names: Sequence[str], read: Callable[[str], bytes]) -> list[tuple[str, Record]]:
    """Each record of these files, and the folder to which its paths are relative. Headings are in lower case."""
    records = []
    for name in names:
        parse = {".csv": _csv, ".jsonl": _json_lines, ".json": _stylegan}[posixpath.splitext(name)[1].lower()]
        try:
            parsed = parse(read(name).decode("utf-8-sig"))
            records += [(posixpath.dirname(name), record) for record in parsed if record.get(FILE)]
        except UnicodeDecodeError:
            raise HSIVIError(f"Cannot decode {name}. Save it as UTF-8, which Excel calls CSV UTF-8.") from None
        except (ValueError, TypeError, AttributeError, csv.Error) as error:
            raise HSIVIError(f"Cannot read {name} ({first_line(error)}). Correct or remove it.") from error
    return records


def _heading(text: str) -> str:
    return re.sub(r"[\s-]+", "_", text.strip().lower())


def _record(pairs: Sequence[tuple[str, object]]) -> Record:
    """A spreadsheet may write the label 3 as 3.0 or 3,00."""
    cells = {_heading(key): re.sub(r"^(\d+)[.,]0+$", r"\1", str(value).strip()) for key, value in pairs}
    cells = {key: re.sub(f"^'(?={FORMULA})", "", cell) for key, cell in cells.items()}
    own = next((heading for heading in _FILE_HEADINGS if heading in cells), None)
    return {FILE if key == own else key.removesuffix("_file_name"): cell for key, cell in cells.items() if key}


def _csv(text: str) -> list[Record]:
    """The header is the first line that has a heading for files, and its delimiter is the one that sets that apart."""
    lines = io.StringIO(text, newline=None).readlines()
    for number, line in enumerate(lines[:20]):
        for delimiter in ",;\t|":
            header = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if len(header) > 1 and set(map(_heading, header)) & set(_FILE_HEADINGS):
                rows = csv.reader(lines[number + 1 :], delimiter=delimiter, skipinitialspace=True)
                return [_record(list(zip(header, row, strict=False))) for row in rows]
    return []


def _json_lines(text: str) -> list[Record]:
    return [_record(list(json.loads(line).items())) for line in text.splitlines() if line.strip()]


def _stylegan(text: str) -> list[Record]:
    content = json.loads(text)
    labels = content.get("labels") if isinstance(content, dict) else None
    pairs = [pair for pair in labels or () if isinstance(pair, list) and len(pair) == 2]
    return [{FILE: name, "label": str(label)} for name, label in pairs]
