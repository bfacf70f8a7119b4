"""The stored form of a series, and how a task gets it back."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any

import numpy as np

from nn2.engine.store.products import Store
from nn2.engine.store.recent import recent_products
from nn2.errors import StoreError
from nn2.model.field import EpochInfo, epoch_product
from nn2.model.frame import Epoch
from nn2.model.reduction import SeriesHandle
from nn2.numerics.polynomial import term_count
from nn2.photometry.error_model import Calibration
from nn2.photometry.photometer import Photometer
from nn2.psf.coadd import Coadd
from nn2.psf.model import Psf
from nn2.subtraction.fit import Side
from nn2.subtraction.kernel import Kernel
from nn2.subtraction.series import Series, by_convolved
from nn2.subtraction.setup import KernelSetup
from nn2.subtraction.stamps import MAX_STAMPS, stamp_size

SERIES_FOLDER = "series"
COADD, KERNEL_SETUP, CALIBRATION = "scene", "layout", "calibration"
"""Names of a series' products in the store. Released run folders fix them."""
_STAMP_BYTES = 300_000_000
_POLYNOMIALS = ("coefficients", "sky")
"""The fields of a kernel whose length follows its order."""


@dataclass(frozen=True)
class StoredCoadd:
    """The coadd, as released run folders wrap it."""

    coadd: Coadd


@dataclass(frozen=True)
class KernelTable:
    """The kernels that convolve one epoch, as columns: a long series has too many to store one by one."""

    keys: dict[str, str]
    """For every target that was tried, the key of the pair."""
    refused: dict[str, str]
    """For those that have no kernel, the cause."""
    columns: dict[str, np.ndarray]
    """The fields of `Kernel` for the others, in the order of ``keys``, with polynomials padded to one order."""

    @staticmethod
    def pack(keys: dict[str, str], results: dict[str, Kernel | str]) -> "KernelTable":
        kernels = [kernel for target in keys if isinstance(kernel := results[target], Kernel)]
        terms = max((len(kernel.sky) for kernel in kernels), default=0)
        columns = {}
        for name in (field.name for field in fields(Kernel)):
            values = [getattr(kernel, name) for kernel in kernels]
            columns[name] = np.array([_padded(each, terms) for each in values] if name in _POLYNOMIALS else values)
        return KernelTable(keys, {t: cause for t in keys if isinstance(cause := results[t], str)}, columns)

    def unpack(self) -> dict[str, Kernel | str]:
        results: dict[str, Kernel | str] = dict(self.refused)
        for n, target in enumerate(target for target in self.keys if target not in self.refused):
            terms = term_count(int(self.columns["order"][n]))
            row: dict[str, Any] = {
                name: values[n] if values.ndim > 1 else values[n].item() for name, values in self.columns.items()
            }
            row.update({name: row[name][:terms] for name in _POLYNOMIALS})
            results[target] = Kernel(**row)
        return results


def _padded(value: np.ndarray, terms: int) -> np.ndarray:
    return np.concatenate([value, np.zeros((terms - len(value), *value.shape[1:]))])


def pair_list(pairs: np.ndarray) -> list[tuple[int, int]]:
    return [(convolved, target) for convolved, target in pairs.tolist()]


def load_epoch(store: Store, handle: SeriesHandle, epoch: EpochInfo) -> Epoch:
    return store.load(epoch_product(handle.patch.name, epoch.id), Epoch)


def load_epochs(store: Store, handle: SeriesHandle, ids: Iterable[str] | None = None) -> list[Epoch]:
    """Those of these identifiers. Default: all, in order of time."""
    return [load_epoch(store, handle, epoch) for epoch in (handle.epochs if ids is None else handle.named(ids))]


def psf_product(handle: SeriesHandle, epoch: EpochInfo) -> str:
    return handle.product(f"psfs/{epoch.id}")


def kernel_product(handle: SeriesHandle, epoch: EpochInfo) -> str:
    return handle.product(f"kernels/{epoch.id}")


def load_coadd(store: Store, handle: SeriesHandle) -> Coadd:
    return store.load(handle.product(COADD), StoredCoadd).coadd


def load_setup(store: Store, handle: SeriesHandle) -> KernelSetup:
    return store.load(handle.product(KERNEL_SETUP), KernelSetup)


def load_psfs(store: Store, handle: SeriesHandle, epochs: Sequence[EpochInfo]) -> tuple[Psf, ...]:
    return tuple(store.load(psf_product(handle, epoch), Psf) for epoch in epochs)


def load_kernels(store: Store, handle: SeriesHandle) -> dict[tuple[int, int], Kernel | str]:
    """The kernel of each of the handle's pairs, or the cause why it has none."""
    kernels = {}
    for convolved, targets in by_convolved(pair_list(handle.pairs)):
        table = store.load(kernel_product(handle, handle.epochs[convolved]), KernelTable).unpack()
        kernels.update({(convolved, target): table[handle.epochs[target].id] for target in targets})
    return kernels


def load_calibration(store: Store, handle: SeriesHandle) -> Calibration:
    return store.load(handle.product(CALIBRATION), Calibration)


def verify_series(store: Store, handle: SeriesHandle) -> None:
    """Refuse a series whose products are damaged, or were replaced by a run that did not finish."""
    convolved = [handle.epochs[n] for n in np.unique(handle.pairs[:, 0])]
    keys: dict[str, str | None] = dict.fromkeys(
        [handle.product(COADD), handle.product(KERNEL_SETUP)]
        + [psf_product(handle, epoch) for epoch in handle.epochs]
        + [kernel_product(handle, epoch) for epoch in convolved]
    )
    keys |= {epoch_product(handle.patch.name, epoch.id): epoch.keys[handle.patch.name] for epoch in handle.epochs}
    keys[handle.product(CALIBRATION)] = handle.errors_key
    for name, key in keys.items():
        if (found := store.key_of(name)) is None or found != (key or found):
            raise StoreError(f"{store.path(name)}: is missing or out of date. Repeat the `nn2 run` command.")


@dataclass(frozen=True, eq=False)
class _ByKey:
    """Lets the cache tell handles apart without comparing their arrays."""

    store: Store
    handle: SeriesHandle

    def __hash__(self) -> int:
        handle = self.handle
        keys = handle.setup_key, handle.kernels_key, handle.errors_key
        return hash((self.store, handle.folder, *keys, *handle.epoch_keys))

    def __eq__(self, other: object) -> bool:
        return hash(self) == hash(other)


def load_series(store: Store, handle: SeriesHandle) -> Series:
    """The pixels are mapped, not read. A process keeps the series that it used last."""
    return _series(_ByKey(store, handle))


def load_photometer(store: Store, handle: SeriesHandle) -> Photometer:
    return _photometer(_ByKey(store, handle))


def load_side(store: Store, handle: SeriesHandle, epoch: str) -> Side:
    """An epoch's stamps. Every other epoch's kernels need them, so a process keeps them."""
    return _sides(_ByKey(store, handle))(epoch)


def kept_setup(store: Store, handle: SeriesHandle) -> KernelSetup:
    """A process keeps it, with the tables of its basis."""
    return _setup(_ByKey(store, handle))


def forget_series() -> None:
    """Let go of the mapped files."""
    recent_products.forget()
    _setup.cache_clear()
    _sides.cache_clear()
    _series.cache_clear()
    _photometer.cache_clear()


@lru_cache(maxsize=1)
def _setup(wanted: _ByKey) -> KernelSetup:
    return load_setup(wanted.store, wanted.handle)


@lru_cache(maxsize=1)
def _sides(wanted: _ByKey) -> Callable[[str], Side]:
    store, handle = wanted.store, wanted.handle
    setup, epochs = _setup(wanted), {epoch.id: epoch for epoch in handle.epochs}

    side_bytes = 4 * (2 * stamp_size(setup.basis)) ** 2 * np.clip(len(setup.stamps), 1, MAX_STAMPS)

    @lru_cache(maxsize=int(_STAMP_BYTES // side_bytes))
    def side(epoch: str) -> Side:
        psf = store.load(psf_product(handle, epochs[epoch]), Psf)
        return setup.side(load_epoch(store, handle, epochs[epoch]), psf)

    return side


@lru_cache(maxsize=1)
def _series(wanted: _ByKey) -> Series:
    _sides.cache_clear()  # the kernels are fitted by now
    store, handle = wanted.store, wanted.handle
    setup = load_setup(store, handle)
    return Series(
        epochs=tuple(load_epochs(store, handle)),
        psfs=tuple(psf.with_photon_noise(setup.photon_factor) for psf in load_psfs(store, handle, handle.epochs)),
        coadd=load_coadd(store, handle),
        basis=setup.basis,
        stamps=setup.stamps,
        variables=setup.variables,
        leverage=setup.leverage,
        kernels={pair: kernel for pair, kernel in load_kernels(store, handle).items() if isinstance(kernel, Kernel)},
    )


@lru_cache(maxsize=1)
def _photometer(wanted: _ByKey) -> Photometer:
    return Photometer(_series(wanted), load_calibration(wanted.store, wanted.handle))
