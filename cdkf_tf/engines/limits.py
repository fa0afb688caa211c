"""Send a Gaussian model's work to the engine of readings where some reading is at a limit."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from cdkf_tf.data.batch import Batch

Method = TypeVar("Method", bound=Callable[..., Any])


def unless_at_limits(method: Method) -> Method:
    """For an Engine's method that takes a batch first."""

    @functools.wraps(method)
    def choose(engine: Any, batch: Batch, *arguments: Any, **options: Any) -> Any:
        if batch.has_limits:
            return getattr(for_limits(engine), method.__name__)(batch, *arguments, **options)
        return method(engine, batch, *arguments, **options)

    return cast(Method, choose)


def for_limits(engine: Any) -> Any:
    """The same model as a ReadingsEngine. Its solver keeps that, with all that it compiles."""
    from cdkf_tf.engines.readings.engine import ReadingsEngine  # Which is built on this one.

    kept = engine.solver.cached(for_limits, lambda: ReadingsEngine(engine, None))
    return kept.declaring(engine.parameters)
