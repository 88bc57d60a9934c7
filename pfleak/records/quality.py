"""Quality codes: the names that their columns have, and which codes mean good."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence, Set

import numpy as np
import pyarrow as pa

from pfleak.arrays import Bools
from pfleak.errors import RecordError
from pfleak.records.names import folded
from pfleak.records.numbers import BLANKS
from pfleak.records.request import Request
from pfleak.records.table import Table

Code = int | str
DOUBTFUL_CODE = "The quality code"
MOST_CODES = 8  # that one plant uses

# Folded names of columns. A status may as well be a pump's, so it has to prove itself by its codes.
QUALITY_NAME = (
    r"((opc|data|tag|value|sample|item|signal) ?)?(quality|qualität|qualité|calidad|qualidade|qualità)"
    r"( ?(code|flags?|status|id|string|text|name|detail))?|qual|qlty|qc( ?(flag|code))?"
    r"|data ?integrity|confidence|güte|质量码?|качество"
)
STATUS_NAME = r"((data|value|tag) ?)?status( ?(code|flags?|text))?|state|flags?|q|sts|estado|état|stato|状态"
TRUE_IF_GOOD = r"(is ?)?(good|valid|ok)|validit[yé]|gültig(keit)?|quality ?(ok|good)|good ?quality"
TRUE_IF_BAD = r"(is ?)?(bad|invalid|questionable|suspect|stale|error|fault)"

_GOOD = re.compile(r"(good|ok|true|yes|valid|normal|gut|bon|buen|正常|良好|好).*|g")
_BAD = re.compile(
    r".*(bad|uncertain|doubt|invalid|false|fail|err|fault|stale|time ?out|suspect|questionable|offline"
    r"|schlecht|mauvais|mal[oa]|异常|坏).*|not?\b.*"
)
_NO_FAULT = re.compile(r"no[ _]?(error|fault|alarm)s?")
# FactoryTalk and RSView: error, disabled, stale, uninitialised, bad. Good is blank.
_FAULT_LETTERS = {"e", "d", "s", "u", "b", "*"}
_TRUE = {"true", "yes", "y", "t", "wahr", "vrai"}
_FALSE = {"false", "no", "n", "f", "falsch", "faux"}
# The top two bits of the low byte are 11 for good in OPC DA, and also 10 in PROFIBUS PA and Siemens' WinCC.
_GOOD_BYTES = range(0x80, 0x100)
# Under a vendor's own high bits only these count, since Ignition numbers its faults from 256 on.
_PLAIN_GOOD_BYTES = {0x80, 0xC0, 0xC1, 0xC2, 0xC3, 0xD8}
# WinCC shows its codes in hexadecimal, without saying so.
_BYTE, _HEX_BYTE = re.compile(r"[\da-f]{1,2}"), re.compile(r"\d[a-f]|[a-f]\d")
_UA_UNCERTAIN = 0x4000_0000
_AVEVA_LAYOUT = {"datetime", "tagname", "quality"}
_AVEVA_INITIAL_VALUE = 133
_PERCENT = 100
# Good is 0 in AVEVA and OPC UA, 3 in Proficy's API, and elsewhere 1.
_SMALL_GOOD_CODES = (0, 1, 3)


class Quality:
    """What the codes in the columns of one name mean. They are judged together: one may be bad throughout."""

    def __init__(self, name: str, table: Table, request: Request) -> None:
        self._name, self._source, self._request = name, table.source, request
        self._aveva = name == "quality" and set(map(folded, table.names)) >= _AVEVA_LAYOUT
        self._counts: Counter[Code] = Counter()
        self._good: dict[Code, bool] = {}
        self._usual: Code | None = None
        self.doubt = ""

    def learn(self, columns: Sequence[pa.Array]) -> None:
        """Take in a block's codes."""
        for column in columns:
            self._counts.update(codes_in(column))
        good = self._good_codes()
        if changed := [code for code, was in self._good.items() if was != (code in good)]:
            raise RecordError(
                f"{self._source}: later rows show that {self._name} code {changed[0]} was misjudged in "
                f"earlier ones. Give the codes that mean good, as in quality={max(good, key=str)!r}."
            )
        self._good = {code: code in good for code in self._counts}

    def is_bad(self, column: pa.Array) -> Bools:
        encoded = column.cast(pa.string()).fill_null("").dictionary_encode()
        good = [self._good[_code(code)] for code in encoded.dictionary.to_pylist()]
        return ~np.array(good, bool)[encoded.indices.to_numpy()]

    def _good_codes(self) -> set[Code]:
        codes, self.doubt = set(self._counts), ""
        given = self._request.options.good_codes
        if re.fullmatch(TRUE_IF_BAD, self._name) and are_flags(self._counts):
            return {"", 0, *_FALSE}
        if given is not None:
            return {"", *(_code(str(code)) for code in given)} | (_TRUE if self._is_flag else set())
        spelled = {code: str(code) for code in codes if code != ""}
        if all(map(_BYTE.fullmatch, spelled.values())) and any(map(_HEX_BYTE.fullmatch, spelled.values())):
            return {"", *(code for code, text in spelled.items() if _is_good_byte(int(text, 16)))}
        numbers = {code for code in codes if isinstance(code, int)}
        words = {code for code in codes if isinstance(code, str) and code}
        return {"", *self._good_numbers(numbers), *self._good_words(words)}

    @property
    def _is_flag(self) -> bool:
        return bool(re.fullmatch(TRUE_IF_GOOD, self._name))

    def _good_numbers(self, codes: set[int]) -> Set[Code]:
        if any(abs(code) >= _UA_UNCERTAIN for code in codes):
            return {code for code in codes if 0 <= code < _UA_UNCERTAIN}
        if 0 in codes and len(codes) > 1 and all(map(_is_good_in_ua, codes)):
            return codes
        if self._is_flag and not any(map(_is_good_byte, codes)):
            return {1, -1}
        if re.search("opc|integrity|detail", self._name) or any(
            map(_is_good_byte, codes - {_AVEVA_INITIAL_VALUE})
        ):
            good = set(filter(_is_good_byte, codes))
            if good and max(good) < 0xC0 and self._counts[0] > sum(self._counts[code] for code in good):
                self._doubt(min(good), 0)
            return good
        if _PERCENT in codes:
            return {_PERCENT}
        # Others use AVEVA's names too, but 1 and 16, for bad and doubtful, are its own.
        if self._aveva and 0 in codes and codes <= {0, 1, 16, _AVEVA_INITIAL_VALUE}:
            if len(codes) == 1 or self._counts[1] > self._counts[0]:
                self._doubt(0, 1 if 1 in codes else None)
            return {0, _AVEVA_INITIAL_VALUE}
        if candidates := [code for code in _SMALL_GOOD_CODES if code in codes]:
            usual = self._commonest(candidates)
            # A status or a fault word of zero is nothing to report, but a quality of zero is bad in OPC.
            if usual != 0 or re.fullmatch(QUALITY_NAME, self._name):
                self._doubt(usual, next((code for code in candidates if code != usual), None))
            return {usual, _AVEVA_INITIAL_VALUE}
        return {_AVEVA_INITIAL_VALUE}

    def _good_words(self, words: set[str]) -> set[str]:
        if good := {word for word in words if _says_good(word) or (self._is_flag and word in _TRUE)}:
            return good
        unknown = [
            word for word in sorted(words) if not (_BAD.match(word) or word in _FAULT_LETTERS | _FALSE)
        ]
        if not unknown or not (usual := self._commonest(["", *unknown])):
            return set()
        if len(self._counts) > 1:
            self._doubt(usual, next((word for word in unknown if word != usual), None))
        return {str(usual)}

    def _commonest(self, codes: Sequence[Code]) -> Code:
        """Most samples are good. The choice stands for later blocks."""
        if self._usual is None or self._usual not in codes:
            self._usual = max(codes, key=self._counts.__getitem__)
        return self._usual

    def _doubt(self, taken: Code, other: Code | None) -> None:
        remedy = "If it means bad, those samples are no readings" if other is None else (
            f"If {other!r} is the good one, give quality={other!r}"
        )  # fmt: skip
        self.doubt = (
            f"{DOUBTFUL_CODE} {taken!r} may mean good or bad, and was taken for good. {remedy}. "
            f"Otherwise quality={taken!r} settles it."
        )


def codes_in(column: pa.Array) -> Counter[Code]:
    """How often each code stands in a column."""
    counts: Counter[Code] = Counter()
    for entry in column.cast(pa.string()).fill_null("").value_counts().to_pylist():
        counts[_code(entry["values"])] += entry["counts"]
    return counts


def are_flags(codes: Counter[Code]) -> bool:
    return codes.keys() <= {"", 0, 1, -1, *_TRUE, *_FALSE}


def are_verdicts(codes: Counter[Code]) -> bool:
    """Whether codes can only be of quality, as opposed to running and stopped, or to readings."""
    present = codes.keys() - {""}
    if all(isinstance(code, int) for code in present):
        return bool(present & {0x80, 0xC0}) and len(present) <= MOST_CODES
    if present <= _FAULT_LETTERS:
        return "" in codes or "e" in present
    if says_good(codes) and any(_BAD.match(str(code)) for code in present):
        return True
    return any(re.match("good|bad|uncertain", str(code)) for code in present)


def says_good(codes: Counter[Code]) -> bool:
    """Whether any code is a word such as OK."""
    return any(isinstance(code, str) and _says_good(code) for code in codes)


def _says_good(word: str) -> bool:
    return bool(_GOOD.fullmatch(word) or _NO_FAULT.fullmatch(word))


def _is_good_in_ua(code: int) -> bool:
    """Zero, or with a sub-code in its high half, or with the bits that tell of an overflow or a limit."""
    return 0 <= code < _UA_UNCERTAIN and (code & 0xFFFF == 0 or code & 0xC00 == 0x400)


def _is_good_byte(code: int) -> bool:
    return code in _GOOD_BYTES or (code > 0xFF and code & 0xFF in _PLAIN_GOOD_BYTES)


def _code(cell: str) -> Code:
    code = unicodedata.normalize("NFKC", cell).strip().casefold()
    if hexadecimal := re.fullmatch(r"(?:0x|16#)([0-9a-f]+)", code):
        return int(hexadecimal[1], 16)
    if re.fullmatch(r"-?\d{1,18}([.,]0*)?", code):
        return int(re.split("[.,]", code)[0])
    return "" if code in BLANKS else code
