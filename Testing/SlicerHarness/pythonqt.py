"""Slicer's ``qt`` module: PySide6 objects behind the rules of PythonQt, which Slicer uses.

- A Qt property hides its getter, and is assigned to; a read-only property or a new attribute cannot be.
- Keyword arguments are refused.
- Signals are connected by full signature. PythonQt only prints a wrong one; here it raises.
- A slot receives as many arguments as it declares. PythonQt only logs its exceptions; here `slot_errors` keeps them.
"""

import enum
import inspect
import types

from PySide6 import QtCore, QtGui, QtWidgets

slot_errors = []

_NAMESPACES = (QtCore, QtGui, QtWidgets)


def wrap(value):
    if isinstance(value, list):
        return [wrap(item) for item in value]
    if isinstance(value, enum.Enum):
        return value
    if isinstance(value, QtCore.QObject) or type(value).__module__.startswith("PySide6"):
        return Wrapped(value)
    return value


def unwrap(value):
    if isinstance(value, list | tuple):
        return type(value)(unwrap(item) for item in value)
    return object.__getattribute__(value, "_target") if isinstance(value, Wrapped) else value


def _wrap_call(function, name):
    def call(*arguments, **keywords):
        if keywords:
            raise ValueError(f"PythonQt takes no keyword arguments: {name}({', '.join(keywords)})")
        return wrap(function(*unwrap(arguments)))

    return call


def _property(target, name):
    if isinstance(target, QtCore.QObject):
        meta = target.metaObject()
        index = meta.indexOfProperty("objectName" if name == "name" else name)
        if index >= 0:
            return meta.property(index)
    return None


def _signal(target, signature):
    """A stand-in lists its signals' C++ signatures in `_SIGNALS`, since PySide6 knows no VTK types."""
    if name := getattr(target, "_SIGNALS", {}).get(signature):
        return getattr(target, name), 1
    meta = target.metaObject()
    index = meta.indexOfSignal(signature)
    if index < 0:
        raise ValueError(f"{meta.className()} has no signal {signature}")
    return getattr(target, signature.partition("(")[0]), meta.method(index).parameterCount()


def _declared_arguments(slot):
    parameters = inspect.signature(slot).parameters.values()
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
        return None
    return sum(parameter.kind is parameter.POSITIONAL_OR_KEYWORD for parameter in parameters)


class Wrapped:
    def __init__(self, target):
        object.__setattr__(self, "_target", target)

    def __getattr__(self, name):
        target = unwrap(self)
        if found := _property(target, name):
            return wrap(target.property(found.name()))
        if name.startswith("_"):
            raise AttributeError(name)
        attribute = getattr(target, name)
        if isinstance(attribute, QtCore.SignalInstance):
            raise AttributeError(f"Connect {name} by its full signature")
        return _wrap_call(attribute, name) if callable(attribute) and not isinstance(attribute, type) else attribute

    def __setattr__(self, name, value):
        target = unwrap(self)
        found = _property(target, name)
        if found is None or not found.isWritable():
            raise AttributeError(f"{type(target).__name__} has no writable property {name}")
        if not target.setProperty(found.name(), unwrap(value)):
            raise AttributeError(f"Property {name} of {type(target).__name__} does not take {value!r}")

    def __eq__(self, other):
        return unwrap(self) is unwrap(other)

    def __hash__(self):
        return id(unwrap(self))

    def className(self):
        return unwrap(self).metaObject().className()

    def connect(self, signature, slot):
        target = unwrap(self)
        signal, sent = _signal(target, signature)
        declared = _declared_arguments(slot)

        def relay(*arguments):
            try:
                slot(*wrap(list(arguments[:sent][:declared])))
            except Exception as error:
                slot_errors.append(error)

        # PySide6 picks among a signal's overloads by the number of arguments that the receiver declares.
        receivers = (lambda: relay(), lambda a: relay(a), lambda a, b: relay(a, b))
        receiver = receivers[sent] if sent < len(receivers) else relay
        signal.connect(receiver)
        return True


class WrappedClass:
    """A Qt class that can be called and asked for its static members, but not subclassed."""

    def __init__(self, qt_class):
        self._class = qt_class

    def __call__(self, *arguments, **keywords):
        return _wrap_call(self._class, self._class.__name__)(*arguments, **keywords)

    def __getattr__(self, name):
        member = getattr(self._class, name)
        return _wrap_call(member, name) if callable(member) and not isinstance(member, type) else member


def make_module(name, members, namespaces=_NAMESPACES):
    """A module with `members`, and every class of `namespaces` wrapped."""
    module = types.ModuleType(name)
    vars(module).update(members)

    def find(attribute):
        for namespace in namespaces:
            if attribute.startswith("Q") and hasattr(namespace, attribute):
                return WrappedClass(getattr(namespace, attribute))
        raise AttributeError(f"The harness's {name} has no {attribute}")

    module.__getattr__ = find
    return module
