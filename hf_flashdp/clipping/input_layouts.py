"""Which record each row of a layer's input belongs to. It is known from the check, and never inferred from a size.

A layer that sees a gathered selection of tokens may get a number of rows that the number of records happens to
divide. Cut into equal parts, one record's tokens would then be clipped as several records' gradients.
"""

from collections.abc import Hashable, Mapping


class LayoutError(ValueError):
    """A layer's input cannot be split into records."""


class InputLayouts:
    """For each input of each call of a layer, the layouts that its first axis has been seen to have.

    A layout is a multiple of one of the micro-batch's `extents`, such as its rows or its rows × tokens. While the check
    runs (`is_learning`), only the layouts that fit all its batches are kept. It then compares the gradients, which
    proves the order.
    """

    def __init__(self) -> None:
        self.is_learning = True
        self._layouts: dict[Hashable, set[tuple[str, int]]] = {}  # input → (extent's name, multiple)
        self._shared: set[Hashable] = set()  # inputs that can be one for all rows, such as GPT-2's positions

    def fits(self, place: Hashable, size: int, extents: Mapping[str, int]) -> bool:
        """Whether a first axis of `size`, in a micro-batch of several rows, is laid out as the check found."""
        if self.is_learning and size == 1:
            self._shared.add(place)
        elif self.is_learning:
            layouts = {(name, size // extent) for name, extent in extents.items() if size and not size % extent}
            if layouts := layouts & self._layouts.get(place, layouts):
                self._layouts[place] = layouts
        if size == 1:
            return place in self._shared
        for name, multiple in self._layouts.get(place, ()):  # noqa: SIM110 (this runs for every layer)
            if size == multiple * extents.get(name, -1):
                return True
        return False
