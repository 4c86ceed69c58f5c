"""Limits that no real data reach. Past one, reading stops at once rather than exhaust the machine."""

from rulnet.errors import RulnetError

FILE_BYTES = 20 * 10**9
UNPACKED_BYTES = 20 * 10**9
PACKING_RATIO = 250  # measurements pack about tenfold
PACKING_FREE_BYTES = 50 * 10**6  # what may unpack at any ratio
LINE_CHARACTERS = 4 * 10**6
COLUMNS = 20_000
SHEET_ROWS = 2**20  # Excel's own limit
FILES = 100_000
CELLS = 1_000_000
NAME_CHARACTERS = 1000
#: For a library that reads a binary file: what any file may take, and how much more for each of its bytes.
DECODING_SECONDS, DECODING_SECONDS_PER_BYTE = 10, 1e-5
DECODING_BYTES, DECODING_BYTES_PER_BYTE = 2 * 10**9, 200
NESTED_ARCHIVES = 4  # a workbook is one


def check(count: int, limit: int, what: str, where: str) -> None:
    if count > limit:
        raise RulnetError(f"{where} has more than {limit:,} {what}, which is the limit. Split it, or check the path.")


def check_unpacked(unpacked: int, packed: int, where: str) -> None:
    check(unpacked, UNPACKED_BYTES, "bytes when unpacked", where)
    if unpacked > max(PACKING_FREE_BYTES, PACKING_RATIO * packed):
        raise RulnetError(
            f"{where} unpacks to more than {PACKING_RATIO} times its size, which is the limit. "
            "If you trust it, unpack it yourself."
        )
