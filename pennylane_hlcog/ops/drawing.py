"""Control dots in `qml.draw`, which gives them only to PennyLane's own `Controlled` class."""


class DottedLabel(str):
    """A plain label, except to the text drawer.

    That strips the newlines from a label and then appends it to each wire in turn, so this is the
    one place where a gate's first wires can get a dot instead.
    """

    controls = 0

    def replace(self, old: str, new: str, count: int = -1, /) -> str:  # type: ignore[override]
        text = super().replace(old, new, count)
        return _Column(text, self.controls) if (old, new) == ("\n", "") else text


class _Column(str):
    dots: int

    def __new__(cls, text: str, dots: int) -> "_Column":
        column = super().__new__(cls, text)
        column.dots = dots
        return column

    def __radd__(self, line: str) -> str:
        self.dots -= 1
        return line + ("●" if self.dots >= 0 else str(self))
