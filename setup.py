"""Compiles the hot modules with mypyc when a wheel is built. Python stays the one source.

Without a working C compiler, with STREAMMATCH_PURE=1, or in an editable install (where a compiled
module would hide later edits) the same modules are installed as plain Python.
"""

import os
import re
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from setuptools import Extension, setup

COMPILED = [
    "copyable.py",
    "queues.py",
    "timers.py",
    "domain/[a-z]*.py",
    "costs/delays.py",
    "costs/metrics.py",
    "costs/pieces.py",
    "costs/trees.py",
    "strategies/base.py",
    "strategies/index.py",
    "strategies/immediate.py",
    "strategies/batch.py",
    "strategies/fair.py",
    "strategies/threshold.py",
    "strategies/waves.py",
    "strategies/widening.py",
    "strategies/matching/[a-z]*.py",
    "strategies/adaptive/[a-z]*.py",
    "strategies/counters/[a-z]*.py",
    "strategies/hedge/[a-z]*.py",
    "strategies/teams/[a-z]*.py",
    "matcher/[a-z]*.py",
    "kafka/batches.py",
    "kafka/shard.py",
    "kafka/traces.py",
]
# msgspec's records and dataclasses gain nothing, and the rest is not hot.
PLAIN = {"state.py", "spec.py", "snapshots.py", "inspection.py"}
INIT_IN_NEW = re.compile(
    r"(?P<head>\n(?P<name>\w+)_new\(PyTypeObject \*type.*\n\{\n(?: .*\n)*?)"
    r"(?P<call>    PyObject \*ret = \w+_____init__\(self, args, kwds\);)\n"
    r"(?: .*\n)*?    Py_DECREF\(ret\);\n"
)
# The usual case of three calls that mypyc makes out of line, and that took a tenth of a replay.
FAST_PATHS = r"""
static inline int is_within(PyObject *list, CPyTagged index) {
    return !(index & 1) && (size_t)index >> 1 < (size_t)PyList_GET_SIZE(list);
}
static inline PyObject *get_item(PyObject *list, CPyTagged index) {
    if (unlikely(!is_within(list, index))) return CPyList_GetItem(list, index);
    return Py_NewRef(PyList_GET_ITEM(list, index >> 1));
}
static inline bool set_item(PyObject *list, CPyTagged index, PyObject *value) {
    if (unlikely(!is_within(list, index))) return CPyList_SetItem(list, index, value);
    PyObject *old = PyList_GET_ITEM(list, index >> 1);
    PyList_SET_ITEM(list, index >> 1, value);
    Py_DECREF(old);
    return true;
}
static inline int type_check(PyObject *object, PyTypeObject *type) {
    for (PyTypeObject *base = Py_TYPE(object); base; base = base->tp_base)
        if (base == type) return 1;
    return PyType_IsSubtype(Py_TYPE(object), type);
}
#define CPyList_GetItem get_item
#define CPyList_SetItem set_item
#undef PyObject_TypeCheck
#define PyObject_TypeCheck(object, type) type_check((PyObject *)(object), type)
"""
OWN_HEADER = re.compile(r'#include "__native_internal\w*\.h"\n')


def compiler_works() -> bool:
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC")
    if not compiler:
        return False
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "probe.c").write_text("#include <Python.h>\n")
        command = [*shlex.split(compiler), "-c", "probe.c", f"-I{sysconfig.get_path('include')}"]
        try:
            return subprocess.run(command, cwd=folder, capture_output=True).returncode == 0
        except OSError:
            return False


def construct_as_python_does(code: str) -> str:
    """mypyc calls `__init__` from `__new__`, so `copy` and `pickle` cannot make a blank instance.

    Its own cure, `serializable`, checks every read of an attribute, and slows the hot loops.
    """
    for found in INIT_IN_NEW.finditer(code):
        init = f"\n{found['name']}_init(PyObject *self, PyObject *args, PyObject *kwds)\n{{\n"
        call = f"{found['call']}\n    Py_XDECREF(ret);\n    return ret == NULL ? -1 : 0;"
        code = code.replace(found[0], found["head"])
        code = code.replace(f"{init}    return 0;", init + call)  # unless it inherits its base's
    return code


def with_fast_paths(code: str) -> str:
    if sysconfig.get_config_var("Py_GIL_DISABLED"):  # where a list needs a lock
        return code
    return OWN_HEADER.sub(lambda found: found[0] + FAST_PATHS, code, count=1)


def extensions() -> list[Extension]:
    building = {"bdist_wheel", "build", "build_ext"} & set(sys.argv)
    if not building or os.environ.get("STREAMMATCH_PURE") == "1" or not compiler_works():
        return []
    from mypyc.build import mypycify

    paths = [path for name in COMPILED for path in sorted(Path("streammatch").glob(name))]
    sources = [str(path) for path in paths if path.name not in PLAIN]
    # The libraries of uncompiled modules are not installed while building; CI checks their types.
    flags = ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent"]
    modules = mypycify(
        [*flags, *sources], opt_level="2", debug_level="0", group_name="streammatch.hot"
    )
    for source in {Path(name) for module in modules for name in module.sources}:
        code = construct_as_python_does(source.read_text(encoding="utf-8"))
        source.write_text(with_fast_paths(code), encoding="utf-8")
    for module in modules:
        # No fused multiply-add: compiled and plain code must agree to the last bit.
        module.extra_compile_args = [*module.extra_compile_args, "-ffp-contract=off", "-Wno-error"]
        if sys.platform == "linux":
            module.extra_compile_args.append("-fno-plt")
    return modules


setup(ext_modules=extensions())
