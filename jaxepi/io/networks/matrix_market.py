"""Matrix Market, read by SciPy once its heading has been checked and put in standard form."""

import re
from io import BytesIO
from typing import Any

import numpy as np

from ... import limits
from ...errors import InputError
from .contacts import Contacts

_NUMBER = rb"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def is_matrix_market(text: bytes) -> bool:
    return bool(re.match(rb"(?i)\s*%+\s*MatrixMarket", text[:1000]))


def read_matrix_market(text: bytes) -> Contacts:
    from scipy import io, sparse  # They are slow to import, and few files need them.

    banner = text.lstrip()[:200].partition(b"\n")[0].lower()
    dense = b"array" in banner
    uncommented = re.sub(rb"(?m)^[ \t]*[%#].*", b"", text)
    line, _, body = uncommented.strip().partition(b"\n")
    further_sizes = 1 if dense else 2  # An array does not count its entries.
    if not re.fullmatch(rb"\d{1,15}(\s+\d{1,15}){%d}\s*" % further_sizes, line):
        raise InputError("its line of sizes (rows, columns and entries) is missing or damaged.")
    people, columns, *entries = map(int, line.split())
    if people != columns:
        raise InputError(f"it is {people} by {columns}, but a matrix of people is square.")
    limits.check("people", people, limits.PEOPLE, "Check the line of sizes.")
    # SciPy allocates what is declared, so first see that there is at least a byte for each entry.
    fewest_entries = people * (people - 1) // 2 if dense else entries[0]
    if len(body) < fewest_entries:
        raise InputError("it has far fewer entries than it declares. It may be cut short.")
    # SciPy stops at the first character that is not part of a number, and says nothing.
    body = re.sub(rb"(?<=\d)\.0*(?=\s|$)", b"", body)
    entry = (_NUMBER if dense else rb"\d+[ \t]+\d+") + rb"(?:[ \t]+%s)*" % _NUMBER
    if bad := re.search(rb"(?m)^(?![ \t]*(?:%s)?[ \t]*$).{1,60}" % entry, body):
        raise InputError(f"the entry {bad[0].decode(errors='replace')!r} is damaged or cut short.")
    # Writers are careless with the banner. Only an array's symmetry changes who meets whom.
    is_triangle = dense and b"general" not in banner
    if is_triangle:
        kind = b"array real skew-symmetric" if b"skew" in banner else b"array real symmetric"
    elif dense:
        kind = b"array real general"
    else:
        first_entry = body.lstrip().partition(b"\n")[0]
        weighted = len(first_entry.split()) > 2
        kind = b"coordinate real general" if weighted else b"coordinate pattern general"
    try:
        read: Any = io.mmread(BytesIO(b"%%%%MatrixMarket matrix %s\n%s\n%s\n" % (kind, line, body)))
    except (ValueError, OverflowError) as error:
        fault = re.sub(r"Line \d+: ", "", str(error))
        raise InputError(
            f"its entries do not fit its sizes ({fault}) It may be cut short."
        ) from None
    matrix = sparse.coo_array(np.tril(read) if is_triangle else read)
    kept = matrix.data != 0
    notes = ["Read a Matrix Market file."]
    if not kept.all():
        notes.append(f"Dropped {np.sum(~kept):,} entries that are 0.")
    ends = matrix.row[kept], matrix.col[kept]
    return Contacts.weighted(np.arange(1, people + 1), *ends, matrix.data[kept], notes)
