"""Read the bulk data of a Nastran deck. The groups are the elements' property numbers."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ifol_fenicsx._io.meshes.nastran_elements import SHAPES, blocks_of, element_of, whole_number
from ifol_fenicsx._io.meshes.parsing import decode, find_include, read_text
from ifol_fenicsx._io.meshes.raw import MeshError, Numbering, RawMesh, listing
from ifol_fenicsx._io.meshes.tags import add_tags

logger = logging.getLogger("ifol_fenicsx")

# Other elements, constraints and sets.
_DROPPED = re.compile(r"C(?!ORD)\w+|R(BE|BAR|ROD|SPLINE|TRPLT)\w*|[MS]PC1?|SET\d|BSURFS?")
_FEW_BLANKS = 100
_DEFAULTS = {"GRDSET": "GRID", "BAROR": "CBAR", "BEAMOR": "CBEAM"}
_INCLUDE = re.compile(r"""(?im)^[ \t]*INCLUDE[ \t]+(?:'([^']*)'|"([^"]*)"|(\S+))""")


def _expanded(chain: list[Path], opened: list[Path]) -> str:
    """Return the text of the last of a chain of files, with those that it includes in place."""

    def included(match: re.Match[str]) -> str:
        name = "".join(map(str.strip, "".join(match.groups("")).split("\n")))
        return _expanded([*chain, find_include(name, chain, opened)], opened) + "\n"

    return _INCLUDE.sub(included, decode(read_text(chain[-1])))


def _cards(text: str) -> Iterator[list[str]]:
    """Yield the name and fields of each card, whether they are small, large or free."""
    card: list[str] = []
    for line in text.upper().split("\n"):
        line = line.partition("$")[0].expandtabs().rstrip()
        if not line or line.startswith(("#", "//")):
            continue
        free = "," in line[:80]
        name = (line.partition(",")[0] if free else line[:8]).strip()
        count = 4 if "*" in name else 8
        if free:
            fields = line.split(",")[1:]
            if len(fields) == count + 1 and re.fullmatch(r"\s*([+*].*)?", fields[-1]):
                fields.pop()
        else:
            fields = [line[at : at + 64 // count] for at in range(8, 72, 64 // count)]
        if name and name[0] not in "+*":
            yield from [card] if card else []
            card = [name.rstrip("* ")]
        if card:
            card += [field.strip() for field in fields] + [""] * (count - len(fields))
    yield from [card] if card else []


def _reals(card: list[str], start: int, count: int) -> list[float]:
    """Read fields such as 1.5-3, which is 1.5e-3. A blank one is zero."""
    fields = (card + [""] * (start + count))[start : start + count]
    try:
        return [float(re.sub(r"D|(?<=[\d.])(?=[-+])", "E", field) or 0) for field in fields]
    except ValueError:
        raise MeshError(f"{card[0]} {card[1][:20]} holds text where a number is expected") from None


def _to_basic(x: np.ndarray, number: int, systems: dict[int, list[str]]) -> np.ndarray:
    """Take coordinates in a CORD2R, CORD2C or CORD2S system to the basic one."""
    if number == 0:
        return x
    if number not in systems:
        raise MeshError(
            f"it has coordinates in the system {number}, which no CORD2R, CORD2C or CORD2S card "
            "defines; export the nodes in the basic system"
        )
    card, others = systems[number], {key: each for key, each in systems.items() if key != number}
    reference, *points = _reals(card, 2, 10)
    origin, on_z, in_xz = _to_basic(np.reshape(points, (3, 3)), int(reference), others)
    y = np.cross(on_z - origin, in_xz - origin)
    if not np.linalg.norm(y) > 0:
        raise MeshError(f"the three points of {card[0]} {number} lie on one line")
    axes = np.array([np.cross(y, on_z - origin), y, on_z - origin])
    r, theta, phi = x[:, 0], np.radians(x[:, 1]), np.radians(x[:, 2])
    if card[0] == "CORD2C":
        x = np.c_[r * np.cos(theta), r * np.sin(theta), x[:, 2]]
    elif card[0] == "CORD2S":
        ring = r * np.sin(theta)
        x = np.c_[ring * np.cos(phi), ring * np.sin(phi), r * np.cos(theta)]
    return origin + x @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))


def read_nastran(path: Path) -> RawMesh:
    """Read the nodes and elements of a deck, or of a file that has only bulk data."""
    text = _expanded([path], [path])
    parts = re.split(r"(?im)^[ \t]*BEGIN[ \t]+(.*)", text)
    if any(not kind.upper().startswith("BULK") or "=" in kind for kind in parts[1::2]):
        raise MeshError("it has superelements or modules; export one flat model")
    bulk, *rest = re.split(r"(?im)^[ \t]*ENDDATA", "\n".join(parts[2::2]) or text)
    if len(parts) > 1 and not rest:
        logger.warning("%s has no ENDDATA. Is it truncated?", path)
    grids: list[list[str]] = []
    element_cards: list[list[str]] = []
    systems: dict[int, list[str]] = {}
    # By the name of a card, the value of its second field where that is blank.
    defaults: dict[str, str] = {}
    properties: set[str] = set()
    dropped: Counter[str] = Counter()
    for card in _cards(bulk):
        if card[0] == "GRID":
            grids.append(card)
        elif card[0] in SHAPES:
            element_cards.append(card)
        elif card[0] in ("CORD2R", "CORD2C", "CORD2S") and card[1].isdecimal():
            systems[int(card[1])] = card
        elif card[0] in _DEFAULTS:
            defaults[_DEFAULTS[card[0]]] = card[2]
        elif card[0].startswith("P"):
            properties.add(card[1])
        elif card[0].startswith("=") or re.match(rf"(GRID|{'|'.join(SHAPES)})\s", card[0]):
            raise MeshError(f"the card {card[0][:20]!r} is replicated, or not in columns of 8")
        elif _DROPPED.fullmatch(card[0]):
            dropped[card[0]] += 1
    if not grids or not element_cards:
        raise MeshError(f"it holds no {'element' if grids else 'GRID'} cards of a Nastran mesh")
    if dropped:
        counts = (f"{name} ({count:,})" for name, count in dropped.items())
        logger.warning("%s: these cards are dropped: %s.", path, listing(counts))
    for card in grids + element_cards:
        card[2] = card[2] or defaults.get(card[0], "")
    blank = [card for card in element_cards if not card[2]]
    for card in blank:
        # A blank property is the element's own number. But converters leave all of them blank.
        card[2] = card[1] if len(blank) <= _FEW_BLANKS or card[1] in properties else "0"
    labels = np.array([whole_number(card, card[1]) for card in grids])
    points = np.array([_reals(card, 3, 3) for card in grids])
    frames = np.array([whole_number(card, card[2] or "0") for card in grids])
    for number in np.unique(frames).tolist():
        points[frames == number] = _to_basic(points[frames == number], number, systems)
    elements = list(map(element_of, element_cards))
    blocks, straight_edges = blocks_of(elements, Numbering(labels, "node"), len(labels))
    raw = RawMesh(points, blocks, labels, straight_edges=straight_edges)
    numbers = np.array([each.property for each in elements if each.property is not None])
    if not numbers.any():
        return raw
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    tagged = [b for b, at in zip(blocks, starts, strict=False) if elements[at].property is not None]
    return add_tags(raw, [("property", numbers, tagged)], path)
