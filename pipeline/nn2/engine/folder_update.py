"""Bring a folder of drawn files up to date: only those are written whose content has changed."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from nn2 import __version__
from nn2.engine.problems import Problems
from nn2.engine.schedule.runner import Failure, Runner
from nn2.engine.store.folder import RunFolder
from nn2.engine.store.keys import make_key
from nn2.errors import StoreError


@dataclass(frozen=True)
class _Written:
    keys: dict[str, str]


class FolderUpdate:
    """Within ``with``, `write` is given all files of the folder, in as many parts as the caller likes.

    At the end every other file that nn2 wrote there is removed. So is the old version of one that failed.
    """

    def __init__(self, run: RunFolder, runner: Runner, problems: Problems, folder: str) -> None:
        self._files, self._store, self._runner, self._problems = run.files, run.store, runner, problems
        self._folder, self._record = folder, f"written/{folder}"
        has_record = self._store.key_of(self._record) is not None
        self._recorded = self._store.load(self._record, _Written, keep=False).keys if has_record else {}
        self._unasked = dict(self._recorded)
        """The keys of the files that were there, and that no part has named yet."""
        self._current: dict[str, str] = {}
        self._has_begun = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None:
            with contextlib.suppress(StoreError):  # the first error is the one to report
                self._save(self._unasked | self._current)
        elif self._has_begun or self._recorded:
            self._save(self._current)
            self._files.remove_stale(self._folder, self._current)

    def write(self, label: str, write: Callable[..., None], contents: Mapping[str, Any], per_task: int) -> None:
        """Workers call ``write(files, {name: content})`` for those that have changed."""
        keys = {name: make_key(__version__, content) for name, content in contents.items()}
        changed = []
        for name, key in keys.items():
            if self._unasked.pop(name, None) == key and (self._files.root / name).exists():
                self._current[name] = key
            else:
                changed.append(name)
        if changed and not self._has_begun:
            self._has_begun = True
            self._save(self._current)  # if the process is killed, no key may vouch for a file that was replaced
        chunks = [changed[first : first + per_task] for first in range(0, len(changed), per_task)]
        tasks = [(self._files, {name: contents[name] for name in chunk}) for chunk in chunks]
        for chunk, result in zip(chunks, self._runner.map(label, write, tasks), strict=True):
            if isinstance(result, Failure):
                self._problems.fail(label, result)
            else:
                self._current.update({name: keys[name] for name in chunk})

    def has(self, name: str) -> bool:
        """Whether a file that was given to `write` is there, with that content."""
        return name in self._current

    def _save(self, keys: dict[str, str]) -> None:
        if keys != self._recorded:
            self._recorded = dict(sorted(keys.items()))
            self._store.save(self._record, make_key(keys), _Written(self._recorded))
