"""Which columns of a table hold quality codes, and for which other column they speak."""

import re
from dataclasses import replace

from pfleak.records.names import bare, folded, split_unit
from pfleak.records.numbers import first_cells
from pfleak.records.quality import (
    DOUBTFUL_CODE,
    MOST_CODES,
    QUALITY_NAME,
    STATUS_NAME,
    TRUE_IF_BAD,
    TRUE_IF_GOOD,
    are_flags,
    are_verdicts,
    codes_in,
    says_good,
)
from pfleak.records.request import Request
from pfleak.records.table import Table

# Names of columns that speak for another, and whether they must hold only true and false.
_OWNED = {
    rf"(?P<owner>.+?) ?({QUALITY_NAME}|validity|valid)": False,
    rf"(?P<owner>.+?) ({STATUS_NAME})": False,
    rf"({QUALITY_NAME}|status) (?P<owner>.+)": False,
    rf"(?P<owner>.+?) ({TRUE_IF_GOOD}|{TRUE_IF_BAD})": True,
}


def with_roles_unbracketed(table: Table) -> Table:
    """A name such as PT1 (Quality) without its brackets, since it is not PT1 in some unit."""
    split = map(split_unit, table.names)
    names = [
        f"{owner} {role}" if role and re.fullmatch(f"{QUALITY_NAME}|status", folded(role)) else name
        for name, (owner, role) in zip(table.names, split, strict=True)
    ]
    return replace(table, names=names)


def owner_of(table: Table, index: int, owners: dict[str, int]) -> int | None:
    """The column that one such as PT1_Quality or PT1.Good speaks for."""
    name = bare(table.names[index])
    for pattern, needs_flags in _OWNED.items():
        if (match := re.fullmatch(pattern, name)) and owners.get(match["owner"], index) != index:
            sound = are_flags(codes_in(table.columns[index])) if needs_flags else holds_codes(table, index)
            return owners[match["owner"]] if sound else None
    return None


def quality_kind(name: str) -> str:
    """The name of a column of codes without its owner's name or its number."""
    words = f"{QUALITY_NAME}|{TRUE_IF_GOOD}|{TRUE_IF_BAD}|{STATUS_NAME}"
    found = re.search(rf"({words})(?= ?\d*$)", bare(name)) or re.match(QUALITY_NAME, bare(name))
    return found[0] if found else "status"


def is_quality(table: Table, index: int, request: Request) -> bool:
    name = re.sub(r" ?\d+$", "", bare(table.names[index]))
    if re.fullmatch(f"{QUALITY_NAME}|validity", name):
        return holds_codes(table, index)
    if re.fullmatch(rf"{TRUE_IF_GOOD}|(is ?)?(bad|invalid|questionable)", name):
        return are_flags(codes_in(table.columns[index]))
    if not (re.fullmatch(STATUS_NAME, name) and holds_codes(table, index)):
        return False
    codes = codes_in(table.columns[index])
    if name == "q":  # A flow, if it holds numbers.
        return says_good(codes) or codes.keys() == {192} or {0, 192} <= codes.keys() <= {0, 8, 24, 64, 192}
    # Pumps would each have their own name.
    repeated = sum(bare(other) == bare(table.names[index]) for other in table.names) > 1
    if repeated or codes.keys() == {""} or says_good(codes) or are_verdicts(codes):
        return True
    return is_quality_by_option(table, index, request, len(codes) > 1)


def is_quality_by_option(table: Table, index: int, request: Request, varies: bool) -> bool:
    """Whether the `quality` option says that a doubtful column holds codes. If not, it is pointed out."""
    request.applied.add("quality")
    if varies and request.sensors and request.options.quality is None:
        usual = codes_in(table.columns[index]).most_common(1)[0][0]
        request.warn(
            f"{DOUBTFUL_CODE}s may be those in {table.names[index]!r}, which were ignored. If so, name the "
            f"good ones, as in quality={usual!r}; if not, give quality=False."
        )
    return request.options.good_codes is not None


def holds_codes(table: Table, index: int) -> bool:
    return not any(
        re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", cell) for cell in first_cells(table.columns[index], 20)
    )


def are_unnamed_codes(table: Table, index: int, tag: int) -> bool:
    """Codes that can only be of quality. An id of 128 or 192 differs from tag to tag, and codes do not."""
    codes = codes_in(table.columns[index])
    return are_verdicts(codes) and (len(codes) == 1 or changes_within_tags(table, index, tag))


def changes_within_tags(table: Table, index: int, tag: int) -> bool:
    """Whether a column has a few codes, and more than one for some tag."""
    few = len(table.columns[index].unique()) <= MOST_CODES and holds_codes(table, index)
    return few and table.distinct(tag, index) > table.distinct(tag)
