"""Work in the background, so that devices, disks and the host do not wait for each other."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")


def one_ahead(items: Iterable[Item]) -> Iterator[Item]:
    """Another thread makes the next item while this one is worked on. None of them may be None."""
    source = iter(items)
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, source, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, source, None)
            yield item


class Background:
    """One piece of work at a time. Its error is raised when the next one starts, or when the `with` block ends."""

    def __init__(self) -> None:
        self._work: Future[Any] | None = None

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._wait()

    def start(self, work: Callable[..., Any], *arguments: Any, **named: Any) -> None:
        self._wait()
        self._work = started(work, *arguments, **named)

    def _wait(self) -> None:
        work, self._work = self._work, None
        if work:
            work.result()


def started(work: Callable[..., Item], *arguments: Any, **named: Any) -> Future[Item]:
    """In a thread of its own."""
    future = (pool := ThreadPoolExecutor(1)).submit(work, *arguments, **named)
    pool.shutdown(wait=False)
    return future
