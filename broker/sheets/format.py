"""What a user can say about a file that does not speak for itself."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class SheetFormat:
    """Each setting left at None is worked out from the file, or asked for if it cannot be."""

    encoding: str | None = None
    decimal: str | None = None
    """`point` or `comma`."""
    date_order: str | None = None
    """`dmy`, `mdy` or `ymd`."""
    time_unit: str | None = None
    """Of times that are plain numbers: a unit of time, or `excel` for serial dates."""
    hold_unit: str | None = None
    skip_empty_times: bool = False
    timezone: str | None = None
    """Of timestamps that name none."""
    headings: tuple[tuple[str, str], ...] = ()
    """Pairs of our name for a column and the file's heading for it. With none, it is not read."""
    spelling: str = "--{name} {value}"
    """How the user writes one of these settings, for messages that ask for one."""

    def setting(self, name: str, value: str) -> str:
        return self.spelling.format(name=name, value=value)
