"""The names of columns, whole and word by word."""

import re
import unicodedata
from functools import lru_cache

_LONGEST_NAME = 200  # a longer cell is a sentence or a shape
_CAMEL = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
_IDEOGRAPHS = re.compile(r"(?=([\u4e00-\u9fff]{2}))")


def plain(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def unaccented(text: str) -> str:
    """`text` without the marks on its letters."""
    letters = unicodedata.normalize("NFKD", text)
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@lru_cache(maxsize=4096)
def words(name: str, known: frozenset[str] = frozenset()) -> frozenset[str]:
    """The words of a name, in lower case; a currency's sign is the word "currency".

    Words that run together are parted at capitals, or where they are all `known` ones.
    """
    if len(name) > _LONGEST_NAME:
        return frozenset()
    name = unaccented(name)
    pieces = [*re.findall(r"[^\W_]+", name), *_CAMEL.findall(name), *_IDEOGRAPHS.findall(name)]
    found = {piece.casefold() for piece in pieces}
    found |= {part for word in found for part in _parted(word, known)}
    if any(unicodedata.category(sign) == "Sc" for sign in name):
        found.add("currency")
    return frozenset(found)


def _parted(word: str, known: frozenset[str]) -> tuple[str, ...]:
    """The known words of three letters or more that spell `word`, or none."""
    spelt: dict[int, tuple[str, ...]] = {0: ()}  # by the letters that they cover
    for stop in range(3, len(word) + 1):
        start = next((at for at in spelt if stop - at >= 3 and word[at:stop] in known), None)
        if start is not None:
            spelt[stop] = (*spelt[start], word[start:stop])
    return spelt.get(len(word), ())
