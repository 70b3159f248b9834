"""What all the generic gadgets share."""

from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, TypeVar, cast

from stream_recon import Array, Context, Encoding, GadgetProperties, ReconBuffer, Space, Stage
from stream_recon.numerics import core_count, map_blocks

_Gadget = TypeVar("_Gadget", bound="GenericGadget")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class GenericGadget(Stage, GadgetProperties):
    inert_properties: ClassVar[frozenset[str]] = GadgetProperties.inert_properties | {"time_tick"}

    def start(self, context: Context) -> None:
        self._header = context.header
        self._unstarted = self.model_copy()
        self._context = context

    @property
    def _worker(self: _Gadget) -> _Gadget:
        """What jobs run on: the properties and the header without the run's state, so that it can be pickled."""
        return cast(_Gadget, self._unstarted)

    def encoding_of(self, index: int, buffer: ReconBuffer) -> Encoding:
        """From the header or, on a connection that has none, as far as the buffer describes it."""
        if self._header.encodings:
            return self._header.encoding(index)
        return Encoding(_space(buffer.sampling, "encoded"), _space(buffer.sampling, "recon"))


def _space(sampling: Array, name: str) -> Space:
    return Space(tuple(sampling[f"{name}_matrix"].tolist()[::-1]), tuple(sampling[f"{name}_fov"].tolist()[::-1]))


def spread(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """One item to a core; too few to occupy them all are taken in turn, so that each can use every core itself."""
    results: Iterator[_Result] = (map_blocks if len(items) >= core_count() else map)(function, items)
    return list(results)
