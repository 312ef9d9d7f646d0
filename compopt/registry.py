"""Finds solvers, losses and proxes by name. It knows none of them: even the built-in ones are plugins."""

import functools
import importlib.metadata
import inspect
import threading
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pluggy

from compopt import hookspecs
from compopt.errors import unknown_name

__all__ = ["PluginReport", "create", "names", "register", "report", "unregister"]

_RUN_TIME = "run time"
_HOOKS = {"solver": "compopt_solvers", "loss": "compopt_losses", "prox": "compopt_proxes"}
_lock = threading.RLock()
#: Classes that another process registered at run time and sent here, by kind and name.
_received: dict[tuple[str, str], type] = {}


@dataclass
class PluginReport:
    """What became of one plugin.

    Attributes
    ----------
    name : str
    source : str
        The distribution and module that it came from.
    provides : dict
        Its classes by name, under "solver", "loss" and "prox".
    error : str or None
        Why it could not be loaded, if it could not.
    clashes : list of str
        A line for each name that it offers but that an earlier plugin holds.
    """

    name: str
    source: str
    provides: dict[str, dict[str, type]] = field(default_factory=dict)
    error: str | None = None
    clashes: list[str] = field(default_factory=list)


class _Registry:
    def __init__(self) -> None:
        self.manager = pluggy.PluginManager("compopt")
        self.manager.add_hookspecs(hookspecs)
        self.reports: list[PluginReport] = []
        self.discovered = False

    def discover(self) -> None:
        self.discovered = True  # first, since a plugin may look a name up while it is imported
        try:
            for distribution, entry in _entry_points():
                record = PluginReport(entry.name, f"{distribution} ({entry.value})")
                if all((record.name, record.source) != (one.name, one.source) for one in self.reports):
                    self.load(entry, record)
        except BaseException:
            self.discovered = False  # after Ctrl-C, the next look-up goes on from here
            raise

    def load(self, entry: importlib.metadata.EntryPoint, record: PluginReport) -> None:
        try:
            self.add(entry.load(), record)
        except (Exception, SystemExit) as error:
            record.error = _explain(error)
        self.reports.append(record)

    def add(self, plugin: object, record: PluginReport) -> None:
        """Register a plugin and fill in its record, or raise and leave no trace of it."""
        if self.manager.is_registered(plugin):
            return
        try:
            self.manager.register(plugin, f"{record.source}: {record.name}")
            self._check_hooks(plugin)
            others = [other for other in self.manager.get_plugins() if other is not plugin]
            callers = {kind: self.manager.subset_hook_caller(hook, others) for kind, hook in _HOOKS.items()}
            record.provides = {
                kind: _check_offer(kind, next(iter(call()), None))
                for kind, call in callers.items()
                if call.get_hookimpls()
            }
        except BaseException:
            if self.manager.is_registered(plugin):
                self.manager.unregister(plugin)
            raise
        for kind, classes in record.provides.items():
            for name, offered in classes.items():
                holder = self.holder(kind, name)
                if holder and holder.provides[kind][name] is not offered:
                    record.clashes.append(f"the {kind} {name!r} is already provided by {holder.source}")

    def _check_hooks(self, plugin: object) -> None:
        marked = {caller.name for caller in self.manager.get_hookcallers(plugin) or []}
        for name in sorted(marked - set(_HOOKS.values())):
            raise ValueError(unknown_name("hook", name, _HOOKS.values()))
        for name in dir(plugin):
            if (
                name.startswith("compopt_")
                and name not in marked
                and inspect.isroutine(getattr(plugin, name))
            ):
                raise ValueError(f"{name} is not marked with @compopt.hookimpl")
        if not marked:
            raise ValueError(f"it implements none of the hooks {', '.join(_HOOKS.values())}")

    def holder(self, kind: str, name: str) -> PluginReport | None:
        for record in self.reports:
            if name in record.provides.get(kind, ()):
                return record
        return None


def _entry_points() -> list[tuple[str, importlib.metadata.EntryPoint]]:
    """Each with its distribution's name. Ours go first, so that no other can take their names."""
    found: dict[str, list[importlib.metadata.EntryPoint]] = {}
    for distribution in importlib.metadata.distributions():
        try:
            if entries := list(distribution.entry_points.select(group="compopt")):
                # Of two copies, the one earlier on the path is the one that is imported.
                found.setdefault(str(distribution.metadata["Name"]), entries)
        except (TypeError, ValueError, KeyError, OSError):
            continue  # damaged metadata, quite possibly of a package that is no plugin at all
    order = sorted(found, key=lambda name: (name != "compopt", name))
    return [(name, entry) for name in order for entry in sorted(found[name], key=lambda one: one.name)]


def _check_offer(kind: str, offer: object) -> dict[str, type]:
    if isinstance(offer, Mapping) and all(
        isinstance(k, str) and isinstance(v, type) for k, v in offer.items()
    ):
        return dict(offer)
    raise TypeError(f"{_HOOKS[kind]} must return a dict of names and classes, not {offer!r}")


def _explain(error: BaseException) -> str:
    text = f"{type(error).__name__}: {error}"
    # What Cython says when the .pxd files that a module was built against are not the installed ones.
    signs = ("does not export expected C", "size changed", "has wrong signature", "has the wrong size")
    if "compopt" in text and any(sign in text for sign in signs):
        return f"it was compiled for an incompatible version of compopt and must be rebuilt ({text})"
    return text


_state = _Registry()


def _registry() -> _Registry:
    with _lock:
        if not _state.discovered:
            _state.discover()
    return _state


def register(plugin: object, name: str | None = None) -> None:
    """Add a plugin to the running process.

    Parameters
    ----------
    plugin : object
        A module, or any object, with hooks marked by `@compopt.hookimpl`. A name that is already taken is
        a ValueError.
    name : str, optional
        What `report` is to call it.
    """
    if plugin is None or isinstance(plugin, str | Mapping):
        raise TypeError(f"plugin must be a module or another object with hooks, not {plugin!r}")
    if isinstance(plugin, type):
        raise TypeError(f"plugin must be an instance, such as {plugin.__name__}(), not the class")
    with _lock:
        registry = _registry()
        if registry.manager.is_registered(plugin):
            return
        label = name or getattr(plugin, "__name__", type(plugin).__name__)
        record = PluginReport(str(label), f"{_RUN_TIME} ({id(plugin):#x})")
        registry.add(plugin, record)
        if record.clashes:
            registry.manager.unregister(plugin)
            raise ValueError("; ".join(record.clashes))
        registry.reports.append(record)


def unregister(plugin: object) -> None:
    """Remove a plugin.

    Parameters
    ----------
    plugin : object
        One that was given to `register`.
    """
    with _lock:
        registry = _registry()
        label = registry.manager.get_name(plugin)
        if label is None:
            raise ValueError(f"{plugin!r} is not a registered plugin")
        registry.manager.unregister(plugin)
        registry.reports = [
            record for record in registry.reports if f"{record.source}: {record.name}" != label
        ]


def report() -> list[PluginReport]:
    """Every plugin that was found, loaded or not."""
    return list(_registry().reports)


def names(kind: str) -> list[str]:
    """List the names of one kind of class.

    Parameters
    ----------
    kind : {"solver", "loss", "prox"}

    Returns
    -------
    list of str
    """
    if kind not in _HOOKS:
        raise ValueError(unknown_name("kind", kind, _HOOKS))
    return sorted({name for record in report() for name in record.provides.get(kind, ())})


def create(kind: str, name: str, /, **options: Any) -> Any:
    """Make an instance of a class by its name.

    Parameters
    ----------
    kind : {"solver", "loss", "prox"}
    name : str
    **options
        The arguments of its constructor.

    Returns
    -------
    Solver, Loss or Prox
    """
    holder = _registry().holder(kind, name)
    factory = _received.get((kind, name)) if holder is None else holder.provides[kind][name]
    if factory is None:
        failed = [
            f"\nThe plugin {one.name!r} of {one.source} failed to load: {one.error}"
            for one in report()
            if one.error
        ]
        if not report():
            failed = ["\nNo entry points were found, not even compopt's own: install it with pip."]
        raise ValueError(unknown_name(kind, name, names(kind)) + "".join(failed))
    for record in report():
        if holder and record.clashes and record.provides.get(kind, {}).get(name) not in (None, factory):
            warnings.warn(
                f"{record.source} also offers the {kind} {name!r}; using that of {holder.source}",
                stacklevel=3,
            )
    accepted = _option_names(factory) if options else None
    for option in options:
        if accepted is not None and option not in accepted:
            raise TypeError(unknown_name(f"{name} option", option, accepted))
    return factory(**options)


def portable(kind: str, name: Any) -> Any:
    """`name`, to be sent to a worker. One that was registered at run time takes its class along."""
    if not isinstance(name, str):
        return name
    holder = _registry().holder(kind, name)
    if holder is None:
        factory = _received.get((kind, name))
    else:
        factory = holder.provides[kind][name] if holder.source.startswith(_RUN_TIME) else None
    if factory is None:
        return name
    carrier = _PortableName(name)
    carrier.kind, carrier.factory = kind, factory
    return carrier


class _PortableName(str):
    """A name that is unpickled as a plain string, which `create` then knows."""

    kind: str
    factory: type

    def __reduce__(self) -> tuple[Any, ...]:
        import joblib

        # The wrapper sends a class by value if the worker could not import it.
        parcel = joblib.wrap_non_picklable_objects([self.factory], keep_wrapper=False)
        return _receive, (self.kind, str(self), parcel)


def _receive(kind: str, name: str, parcel: list[type]) -> str:
    _received[kind, name] = parcel[0]
    return name


@functools.cache
def _option_names(factory: Callable[..., Any]) -> frozenset[str] | None:
    """The keywords that a class takes, or None if it takes any or does not say."""
    try:
        parameters = inspect.signature(factory).parameters
    except ValueError:
        return None
    return None if any(p.kind is p.VAR_KEYWORD for p in parameters.values()) else frozenset(parameters)
