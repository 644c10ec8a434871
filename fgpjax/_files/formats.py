"""What a file's name says of its format, and HiGHS set up to read or write one."""

import gzip
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

from .._engines.highs.instance import library

SMALLEST_ENTRY = 1e-12  # HiGHS cannot be made to keep a smaller one

_OPTIONS = {
    "log_to_console": False,
    "small_matrix_value": SMALLEST_ENTRY,
    "large_matrix_value": float("inf"),
}


class Format(NamedTuple):
    plain_name: str  # from which HiGHS tells the format
    open: Callable[..., IO]

    @staticmethod
    def of(path: Path, endings: tuple[str, ...]) -> "Format":
        name = path.name.lower()
        ending = Path(name.removesuffix(".gz")).suffix
        if ending not in endings:
            raise ValueError(f"{path}: its name must end in {' or '.join(endings)}, which `.gz` may follow.")
        return Format("model.lp" if ending == ".lp" else "model.mps", gzip.open if name.endswith(".gz") else open)


def logging_highs() -> tuple[Any, list[str]]:
    """A HiGHS, and a list that its warnings and errors are added to."""
    highspy = library()
    highs = highspy.Highs()
    complaints: list[str] = []

    def note(event: Any) -> None:  # noqa: ANN401 (highspy has no types)
        if event.data_out.log_type in (highspy.HighsLogType.kWarning, highspy.HighsLogType.kError):
            complaints.append(event.message.partition(":")[2].strip())

    for name, value in _OPTIONS.items():
        highs.setOptionValue(name, value)
    highs.cbLogging.subscribe(note)
    return highs, complaints
