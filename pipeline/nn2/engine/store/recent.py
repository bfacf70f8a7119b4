"""The products that this process has read last. Every step of a tile reads the same epochs and PSFs again."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

MOST_BYTES = 200_000_000
"""Of their files: all bands of a survey's tile, or a few whole chips."""
LEAST_BYTES = 100_000
"""Each counts as so many, since it takes more room as objects than as a file."""


class RecentProducts:
    """They are frozen and their arrays read-only, so all callers can share them."""

    def __init__(self) -> None:
        self._products: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, identity: Hashable) -> Any:
        """None if it is not here."""
        with self._lock:
            if identity not in self._products:
                return None
            self._products.move_to_end(identity)
            return self._products[identity][0]

    def keep(self, identity: Hashable, product: Any, file_bytes: int) -> None:
        with self._lock:
            if identity not in self._products:
                self._products[identity] = product, max(file_bytes, LEAST_BYTES)
                self._bytes += self._products[identity][1]
            while self._bytes > MOST_BYTES:
                self._bytes -= self._products.popitem(last=False)[1][1]

    def forget(self) -> None:
        """Let go of them all, and so of their mapped files."""
        with self._lock:
            self._products.clear()
            self._bytes = 0


recent_products = RecentProducts()
