"""Figures belong to weights. Each file that holds figures names the fingerprint of the sampler that they are of."""

import re
from pathlib import Path

from hsivi_diffusers.messages import say
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import optional_record, set_aside

__all__ = ["card_stamp", "stamped", "withdraw_stale_figures"]

_STAMP = re.compile(r"\n*<!-- hsivi-weights (\w+) -->")


def card_stamp(text: str) -> str | None:
    return match[1] if (match := _STAMP.search(text)) else None


def stamped(text: str, fingerprint: str | None) -> str:
    """A card's text with this stamp in place of any other."""
    return _STAMP.sub("", text).rstrip() + (f"\n\n<!-- hsivi-weights {fingerprint} -->\n" if fingerprint else "\n")


def withdraw_stale_figures(folder: Path, fingerprint: str, card_of: str, with_card: bool = False) -> None:
    """Move into the logs whatever is of other weights. Files that name none are of the same as the card.

    The card itself goes too if it is not about to be brought up to date.
    """

    def is_stale(name: str) -> bool:
        record = optional_record(folder / name)
        return record.get("status") != "running" and record.get("weights", card_of) != fingerprint

    stale = [layout.EVALUATION] * is_stale(layout.EVALUATION)
    stale += [layout.RUN, layout.TABLE, layout.SAMPLES, layout.COMPARISON] * is_stale(layout.RUN)
    stale += [layout.CARD] * with_card
    if stale := [name for name in stale if (folder / name).is_file()]:
        set_aside(folder, stale, f"of-weights-{card_of}")
        say(f"These were of other weights, and are now in {folder / layout.LOGS}: {', '.join(stale)}.")
