"""The units that a user may give for a column of rates."""

from pensionjax.core.errors import InputError
from pensionjax.io.tables.cells import unit_of


def divisor_named(unit: str | None) -> int | None:
    """What numbers in `unit` must be divided by, or None if no unit is given."""
    if unit is None:
        return None
    if not isinstance(unit, str) or (unit_of(unit) == 1 and unit.casefold() != "decimal"):
        raise InputError(f"unit must be 'decimal', 'percent', 'per 1000', 'per 100000' or 'bp' (got {unit!r}).")
    return unit_of(unit)
