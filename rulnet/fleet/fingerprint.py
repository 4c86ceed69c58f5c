"""A hash of a fleet, by which a run knows its data again."""

import hashlib

from rulnet.fleet.fleet import PER_READING, Fleet

_BLANK = -1e300  # NaN has many bit patterns, and this has one


def fingerprint(cells: Fleet) -> str:
    """The SHA-256 of everything that a fit reads from these cells, their further inputs included."""
    digest = hashlib.sha256(repr((cells.names, cells.conditions, cells.rule)).encode())
    # `health` follows from `measured`.
    tensors = [cells.count, cells.threshold, *(getattr(cells, name) for name in PER_READING if name != "health")]
    for named in (cells.signals, cells.covariates, cells.covariates_stated_at):
        if named:
            digest.update(repr(list(named)).encode())
            tensors += named.values()
    if (curves := cells.voltage_curves) is not None:
        tensors += [curves.cycle, curves.voltage, *curves.capacity]
    tensors += [life for life in (cells.expected_life, cells.stated_life) if life is not None]
    for values in tensors:
        digest.update(values.double().nan_to_num(_BLANK).cpu().numpy().tobytes())
    return digest.hexdigest()
