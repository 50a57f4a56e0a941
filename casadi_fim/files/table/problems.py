"""How the steps of reading a table report a fault in the file."""


class Unreadable(Exception):
    """`read_table` turns this into a FimError that also names the file."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


def located(source: str, line: int | None, message: object) -> str:
    return f"{source}: {message}" if line is None else f"{source}, line {line}: {message}"


def quoted(cell: str) -> str:
    cell = cell.strip()
    return repr(cell if len(cell) <= 40 else cell[:40] + "...")
