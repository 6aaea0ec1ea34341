"""Pickles that open in later releases, because they name no private module and hold only plain values.

Every public class with a state of its own is a `Picklable`. A dataclass or an estimator needs nothing more.
"""

import inspect
import pickle
from contextlib import suppress
from dataclasses import MISSING, fields, is_dataclass
from typing import Any, SupportsIndex

from equiclust._public import is_public, reduced
from equiclust._version import __version__
from equiclust.storage import first_pickles
from equiclust.storage.archive import stored_metric

# The first release pickled each object's `__dict__`, with no version. That counts as version 1.
VERSION = 3


class Picklable:
    """A class that is pickled under its public name. Fields that an older pickle lacks take their defaults."""

    def _plain_state(self) -> dict[str, Any]:
        """What is pickled. It may hold public classes and other packages' values, and nothing private."""
        if is_dataclass(self):
            return {field.name: getattr(self, field.name) for field in fields(self)}
        return dict(vars(self))

    def _set_plain_state(self, state: dict[str, Any]) -> None:
        vars(self).update(_defaults(type(self)) | state)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return reduced(self, self.__getstate__()) if is_public(type(self)) else super().__reduce_ex__(protocol)

    def __getstate__(self) -> dict[str, Any]:
        state = self._plain_state()
        lazy = {name: _packed(value) for name, value in state.items() if _is_lazy(value)}
        state |= dict.fromkeys(lazy)
        return {"pickle_version": VERSION, "written_by": __version__, "state": state, "lazy": lazy}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        if "pickle_version" not in pickled:
            state = first_pickles.plain_state(pickled)
            state |= {name: None for name, value in state.items() if _is_lazy(value)}
        elif pickled["pickle_version"] > VERSION:
            raise pickle.UnpicklingError(
                f"This {type(self).__name__} was pickled by equiclust {pickled['written_by']}, and this is equiclust "
                f"{__version__}. Upgrade equiclust to open it."
            )
        else:
            state = pickled["state"] | _unpacked(pickled["lazy"], pickled["written_by"])
        self._set_plain_state(state)


class PickledAsSaved(Picklable):
    """A coreset or stream. Its pickle holds the same state as its saved file, plus a metric that is a function."""

    def _plain_state(self: Any) -> dict[str, Any]:
        return self._stored() | {"metric": self._origin.geometry.metric, "metadata": self.metadata_}

    def _set_plain_state(self: Any, state: dict[str, Any]) -> None:
        restored = self._restored(state | {"metric": stored_metric(state["metric"])}, state["metric"])
        vars(self).update(vars(restored), metadata_=state["metadata"])


def _defaults(kind: type) -> dict[str, Any]:
    if is_dataclass(kind):
        made = {field.name: field.default_factory() for field in fields(kind) if field.default_factory is not MISSING}
        return made | {field.name: field.default for field in fields(kind) if field.default is not MISSING}
    parameters = inspect.signature(kind).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def _is_lazy(value: Any) -> bool:
    return hasattr(type(value), "__dask_graph__")


def _packed(lazy: Any) -> bytes:
    import cloudpickle  # It is installed with Dask.

    return cloudpickle.dumps(lazy)


def _unpacked(lazy: dict[str, bytes], written_by: str) -> dict[str, Any]:
    """Lazy labels are a graph of the package's private functions, which only the release that made it can run."""
    with suppress(ImportError, AttributeError):
        if written_by == __version__:
            return {name: pickle.loads(content) for name, content in lazy.items()}
    return {}
