"""`jit` for the programs that users wait for, with a store from which they load without being traced.

A stored program is known by the package's source, the machine, JAX's settings and its arguments' `signature`. A call
that has no signature, or is being transformed, or may use several devices, goes to plain `jit`.
"""

import contextlib
import dataclasses
import functools
import gc
import hashlib
import math
import os
import pickle
import sys
import uuid
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.experimental import serialize_executable

from pensionjax.core import devices
from pensionjax.core.signatures import NoSignatureError, settings, signature

R = TypeVar("R")

# Vectors as wide as the processor has, and an order of work that hands fewer tiny steps from one core to another.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_CPU_OPTIONS = _WIDE_VECTORS | {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
# XLA's older CPU code generator compiles in half the time, which is most of a brief job. Later versions lack it.
QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


class ProgramStore(Protocol):
    """Compiled programs by key, for one version of the code on one kind of machine. Only their user may write them."""

    def load(self, key: str) -> bytes | None:
        """What was saved under `key`, if it is whole."""
        ...

    def save(self, key: str, data: bytes) -> None:
        """Keep `data` if that can be done."""
        ...


class _Results(NamedTuple):
    """What tracing found beside the program. `form` is its results, as `_form` gives them."""

    form: Any
    shapes: list[tuple[tuple[int, ...], Any]]  # and dtypes, of their arrays
    warnings: list[tuple[str, type[Warning]]]
    uses_lapack: bool


class _Executable(NamedTuple):
    run: Any
    results: _Results

    def __call__(self, *arguments: Any) -> Any:
        return _with_arrays(self.results.form, self.run(*_arrays(arguments)))


class _Program(NamedTuple):
    """One that may still be compiling."""

    executable: Future[_Executable]
    results: _Results

    def blank_results(self) -> Any:
        """Zeros in the form of its results. With them, a program that takes those results can be compiled meanwhile."""
        return _with_arrays(self.results.form, [np.zeros(shape, dtype) for shape, dtype in self.results.shapes])


@dataclasses.dataclass
class _Session:
    store: ProgramStore
    options: dict[str, Any]
    programs: dict[str, _Program] = dataclasses.field(default_factory=dict)
    compilers: ThreadPoolExecutor = dataclasses.field(default_factory=lambda: ThreadPoolExecutor(4))


_session: _Session | None = None


def use_store(store: ProgramStore | None, compiler_options: Mapping[str, Any] | None = None) -> None:
    """Keep programs in `store` from now on, or with None nowhere."""
    global _session
    _session = None if store is None else _Session(store, dict(compiler_options or {}))


def abandon_programs() -> None:
    """Leave a CPU's programs for the system to reclaim. For a process that is ending: freeing them can take 0.3 s."""
    if _session is not None and jax.default_backend() == "cpu":
        circle: list[Any] = [_session.programs]
        circle.append(circle)  # which only the garbage collector could free
        gc.freeze()


def is_transformed(tree: Any) -> bool:
    """Whether a call on `tree` would be within `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves((tree, jax.device_put(0))))


def _is_outermost() -> bool:
    """Whether no transformation is under way, not even of a value that some function has captured."""
    core: Any = jax.extend.core if hasattr(jax.extend.core, "find_top_trace") else sys.modules["jax.core"]
    return type(core.find_top_trace(())).__name__ == "EvalTrace"


@functools.cache
def _link_lapack() -> None:
    """JAX links LAPACK's routines when it first lowers a call to one, which loading a program does not do."""
    jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))


def _loaded(data: bytes | None) -> _Executable | None:
    if data is None:
        return None
    with contextlib.suppress(Exception):  # whatever stops it from loading, it can be compiled again
        serialised, results = pickle.loads(data)
        if results.uses_lapack:
            _link_lapack()
        return _Executable(serialize_executable.deserialize_and_load(*serialised), results)
    return None


def _not_in_jax_cache() -> contextlib.AbstractContextManager[Any]:
    """Keep this thread's programs out of JAX's own cache, to save space, in versions that allow it."""
    least_seconds = getattr(sys.modules.get("jax._src.config"), "persistent_cache_min_compile_time_secs", None)
    return contextlib.nullcontext() if least_seconds is None else least_seconds(math.inf)


def _compile_with(lowered: Any, preferred: dict[str, Any], required: dict[str, Any]) -> Any:
    """Compile with the `required` options, and with those of the `preferred` that this version of XLA knows."""
    try:
        return lowered.compile(preferred | required)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in preferred.items() if name not in str(error)}
        if known == preferred:
            raise
        return _compile_with(lowered, known, required)


def _compile(session: _Session, key: str, lowered: Any, results: _Results, options: dict[str, Any]) -> _Executable:
    flags = os.environ.get("XLA_FLAGS", "")
    preferred = {name: value for name, value in (_CPU_OPTIONS | options).items() if name not in flags}
    with _not_in_jax_cache():
        executable = _compile_with(lowered, preferred if jax.default_backend() == "cpu" else {}, session.options)
    with contextlib.suppress(Exception):  # JAX cannot serialise every program
        session.store.save(key, pickle.dumps((serialize_executable.serialize(executable), results)))
    return _Executable(executable, results)


def _arrays(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


def _form(tree: Any) -> Any:
    """`tree` with `...` in the place of each array."""
    return jax.tree.map(lambda leaf: ... if eqx.is_array(leaf) else leaf, tree)


def _with_arrays(form: Any, arrays: Any) -> Any:
    given = iter(arrays)
    return jax.tree.map(lambda leaf: next(given) if leaf is ... else leaf, form)


@dataclasses.dataclass(frozen=True)
class _Loaded:
    """A compiled program, known by its machine code."""

    code: Any
    program: jax.stages.Compiled = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=2)  # asking takes as long as twenty quick solves
def _memory_analysis(loaded: _Loaded) -> Any:
    return loaded.program.memory_analysis()


def _bytes_held(program: jax.stages.Compiled) -> int:
    """On each device, as the compiler says."""
    usage = _memory_analysis(_Loaded(program.runtime_executable(), program))
    return sum(getattr(usage, f"{kind}_size_in_bytes", 0) for kind in ("temp", "argument", "output"))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Frame:
    """All of a pytree but its arrays, which are `...` among the `leaves`."""

    structure: Any
    leaves: tuple[Any, ...]

    def around(self, arrays: list[Any]) -> Any:
        given = iter(arrays)
        return self.structure.unflatten([next(given) if leaf is ... else leaf for leaf in self.leaves])


def _apart(tree: Any) -> tuple[_Frame, list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(... if eqx.is_array(leaf) else leaf for leaf in leaves)
    return _Frame(structure, others), [leaf for leaf, other in zip(leaves, others, strict=True) if other is ...]


def _on_whole_trees(program: Callable[..., tuple[_Frame, list[Any]]], *arguments: Any) -> Any:
    """A `program` from one tree that is `_apart` to another. It walks each once, where `filter_jit` does so often."""
    frame, arrays = program(*_apart(arguments))
    return frame.around(arrays)


class compiled(Generic[R]):
    """Decorate a module's function, as with `eqx.filter_jit`. Its arguments are given by position.

    Outside any transformation it is compiled `quickly`: always, or for those arguments of which a function says so.
    A CPU's code is then optimised at `level`. At 0 it compiles in a third of the time, and runs four times slower.
    """

    def __init__(self, function: Callable[..., R], quickly: bool | Callable[..., bool] = False, level: int = 1) -> None:
        self.function, self.quickly = function, quickly
        self.quick_options = QUICK_COMPILE | _WIDE_VECTORS | {"xla_backend_optimization_level": level}
        self.jitted = eqx.filter_jit(function)
        functools.update_wrapper(self, function)

        def apart(frame: _Frame, arrays: list[Any]) -> tuple[_Frame, list[Any]]:
            return _apart(function(*frame.around(arrays)))

        apart.__name__ = function.__name__
        self.jitted_quickly = jax.jit(apart, compiler_options=self.quick_options)

    def _is_quick(self, arguments: Any) -> bool:
        if devices.platform() != "cpu":
            return False
        if callable(self.quickly):
            return _is_outermost() and self.quickly(*arguments)
        return self.quickly and not is_transformed(arguments)

    def _run(self, arguments: Any) -> R:
        if self._is_quick(arguments):
            return _on_whole_trees(self.jitted_quickly, *arguments)
        return self.jitted(*arguments)

    def __call__(self, *arguments: Any) -> R:
        """Run it, on the device where the caller has put the arguments, if on any."""
        if (home := devices.home_of(arguments)) is not None:
            with jax.default_device(home):
                return self._run(devices.moved_to(arguments, home))
        if (program := self.prepare(*arguments)) is None:
            return self._run(arguments)
        return program.executable.result()(*arguments)

    def executable(self, *arguments: Any) -> tuple[Callable[..., R], int]:
        """The compiled function for such arguments, which any thread may call, and the bytes that a call holds."""
        if (program := self.prepare(*arguments)) is not None:
            executable = program.executable.result()
            return executable, _bytes_held(executable.run)
        if self._is_quick(arguments):
            quick = self.jitted_quickly.lower(*_apart(arguments)).compile()
            return functools.partial(_on_whole_trees, quick), _bytes_held(quick)
        function = self.jitted.lower(*arguments).compile()  # pyright: ignore[reportFunctionMemberAccess]
        return function, _bytes_held(function.compiled)

    def prepare(self, *arguments: Any) -> _Program | None:
        """Load the program for such arguments or start compiling it, and return at once. None if it is not storable."""
        session = _session
        if session is None or jax.device_count() > 1 or jax.config.values["jax_disable_jit"]:
            return None
        if devices.chosen_device() is not None or is_transformed(arguments):
            return None
        options = self.quick_options if self._is_quick(arguments) else {}
        try:
            described = repr((signature((self.function, arguments)), settings(), session.options | options))
        except NoSignatureError:
            return None
        key = hashlib.sha256(described.encode()).hexdigest()
        if key not in session.programs:
            if (found := _loaded(session.store.load(key))) is None:
                lowered, results = self._lower(arguments)
                executable = session.compilers.submit(_compile, session, key, lowered, results, options)
            else:
                results, executable = found.results, Future()
                executable.set_result(found)
            session.programs[key] = _Program(executable, results)
            for text, category in results.warnings:
                warnings.warn(text, category, stacklevel=2)
        return session.programs[key]

    def _lower(self, arguments: Any) -> tuple[Any, _Results]:
        form, found = _form(arguments), []

        def flat(*arrays: Any) -> list[Any]:
            results = self.function(*_with_arrays(form, arrays))
            found.append(_form(results))
            return _arrays(results)

        # A program that JAX has loaded from its own cache is serialised without its kernels. This name is never there.
        flat.__name__ = f"{self.function.__name__}_{uuid.uuid4().hex[:12]}"
        with warnings.catch_warnings(record=True) as caught:
            lowered = jax.jit(flat).lower(*_arrays(arguments))
        said = [(str(each.message), each.category) for each in caught]
        shapes = [(result.shape, result.dtype) for result in lowered.out_info]
        return lowered, _Results(found[0], shapes, said, "lapack_" in lowered.as_text())
