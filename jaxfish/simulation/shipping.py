"""Sending a study to workers that may not have the user's own Python files.

Pickling stores a class or function as its module's name and its own, for the receiver to import.
A worker on another machine, or started in another folder, cannot import a user's file. So a
second pickle carries the code itself, for any worker that cannot load the first.
"""

import contextlib
import os
import pickle
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator
from types import ModuleType

import cloudpickle


def loader_of(plan: object) -> Callable[[], object]:
    """Return a function that rebuilds `plan` on a worker. Either may raise `PickleError`."""
    pickles = []
    for modules in ([], list(_users_modules())):
        try:
            with _pickled_whole(modules):
                pickles.append(cloudpickle.dumps(plan))
        except Exception as error:  # an object's own way of pickling may raise anything
            failure = error
    if not pickles:
        raise pickle.PicklingError(repr(failure))

    def load() -> object:  # nested, so that it too travels whole
        for content in pickles:
            try:
                return pickle.loads(content)
            except Exception as error:
                failure = error
        raise pickle.UnpicklingError(repr(failure))

    return load


def _users_modules() -> Iterator[ModuleType]:
    """Yield the imported modules that are not jaxfish, an installed package or part of Python."""
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    installed = tuple(os.path.normcase(os.path.join(folder, "")) for folder in folders)
    for name, module in list(sys.modules.items()):
        if type(module) is not ModuleType or module.__name__ != name:
            continue
        file = os.path.normcase(vars(module).get("__file__") or "")
        if (
            file.endswith(".py")
            and not file.startswith(installed)
            and name.split(".")[0] != "jaxfish"
        ):
            yield module


@contextlib.contextmanager
def _pickled_whole(modules: list[ModuleType]) -> Iterator[None]:
    already = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for module in modules:
            if module.__name__ not in already:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
