"""A clear refusal to pickle what holds a mesh or compiled code."""

from typing import ClassVar, NoReturn, Self


class Unpicklable:
    """Says what to do instead of `pickle` or `copy.deepcopy`. A shallow copy works."""

    _instead_of_pickling: ClassVar[str]

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            f"This {type(self).__name__} cannot be pickled or deep-copied, as it holds a DOLFINx "
            f"mesh. {self._instead_of_pickling}"
        )

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other
