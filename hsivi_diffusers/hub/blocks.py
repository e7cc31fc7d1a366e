"""Generated blocks in a card that people also edit.

A block's closing marker lists a checksum of each line that was generated. Any other line in it is someone's edit.
"""

import re
import zlib
from collections.abc import Collection

__all__ = ["edits", "refresh", "seal"]

_BLOCK = re.compile(r"<!-- hsivi:(?P<name>\w+) -->\n(?P<body>.*?)<!-- /hsivi:(?P=name)(?P<sums>[ \w]*) -->", re.DOTALL)


def _sum(line: str) -> str:
    return f"{zlib.crc32(line.strip().encode()) & 0xFFFFFF:06x}"


def _own_lines(block: re.Match[str]) -> str:
    """The lines in a block that were not generated."""
    lines = [line for line in block["body"].splitlines() if not line.strip() or _sum(line) not in block["sums"].split()]
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines)).strip()


def seal(text: str) -> str:
    """Mark every line in the blocks of a freshly rendered text as generated."""

    def close(block: re.Match[str]) -> str:
        sums = dict.fromkeys(_sum(line) for line in block["body"].splitlines() if line.strip())
        name, body = block["name"], block["body"].strip()
        return f"<!-- hsivi:{name} -->\n{body}\n\n<!-- /hsivi:{name} {' '.join(sums)} -->"

    return _BLOCK.sub(close, text)


def edits(text: str) -> str:
    """The text less its generated lines, to tell whether two cards differ by anything that a person wrote."""
    return " ".join(_BLOCK.sub(_own_lines, text).split())


def refresh(text: str, fresh: str, keep: Collection[str] = ()) -> str:
    """`text` with the blocks of `fresh`, except those named in `keep`. Edits in a block move to just below it."""
    blocks = {block["name"]: block[0] for block in _BLOCK.finditer(fresh)}
    present = {block["name"] for block in _BLOCK.finditer(text)}

    def replace(block: re.Match[str]) -> str:
        if block["name"] in keep or block["name"] not in blocks:
            return block[0]
        return "\n\n".join(filter(None, [blocks[block["name"]], _own_lines(block)]))

    # A block that was deleted stays deleted, but results always need their place, and so does a foreign card's rest.
    missing = [block for name, block in blocks.items() if name not in present and (name == "evaluation" or not present)]
    return "\n\n".join([_BLOCK.sub(replace, text).rstrip(), *missing]) + "\n"
