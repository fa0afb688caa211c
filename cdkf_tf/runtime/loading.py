"""Import large libraries sooner than they would import themselves."""

import contextlib
import gc
import importlib
import os
import sys
from collections.abc import Iterator
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any, NoReturn


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """Pause the garbage collector, which would search a growing heap again and again in vain."""
    was_enabled = gc.isenabled()
    try:
        gc.disable()
        yield
    finally:
        if was_enabled:
            gc.enable()


class _NoKeras(MetaPathFinder, Loader):
    """Lets Keras be found, so that `tensorflow.keras` knows where it is, but not loaded."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == "keras" else None
        if spec is not None:
            spec.loader = self
        return spec

    def exec_module(self, module: Any) -> NoReturn:
        raise ImportError("Keras is left for its first use")


def import_tensorflow() -> None:
    """Import TensorFlow, and leave Keras until `tf.keras` is first used.

    TensorFlow loads it at once if it can, with Matplotlib and most of SciPy, which takes a third of
    its time. That is for the sake of the legacy Keras, so users of that one keep it.
    """
    if "tensorflow" in sys.modules:
        return
    # Before TensorFlow this loads no part of the library. After it, it loads all, and two Kerases.
    importlib.import_module("tensorflow_probability")
    finder = _NoKeras()
    if "TF_USE_LEGACY_KERAS" not in os.environ:
        sys.meta_path.insert(0, finder)
    try:
        with without_collecting():
            importlib.import_module("tensorflow")
    finally:
        if finder in sys.meta_path:
            sys.meta_path.remove(finder)
