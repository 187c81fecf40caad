"""A registry's Protobuf schema and its imports, as descriptors."""

import base64
import importlib
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool

from streammatch.errors import quote
from streammatch.topics.registry import UnavailableError, UnusableSchemaError

_MAIN = "streammatch-record.proto"
_BASE64 = re.compile(r"[A-Za-z0-9+/=\s]*")
_IMPORT = re.compile(r"""\bimport\s+(?:public\s+|weak\s+)?["']([^"'\n]+)["']""")
# Registries take these for granted, and so hold no copy.
_GOOGLES = re.compile(r"google/(?:protobuf|type)/\w+\.proto")
_ONLY_OPTIONS = "confluent/meta.proto"
_DECIMAL = "confluent/type/decimal.proto"
_PROTOC_TIMEOUT = 30.0


def load_file(text: str, referenced: dict[str, str]) -> Any:
    """`referenced` has each file after those that it imports."""
    files: dict[str, Any] = {}
    for name, content in (referenced | {_MAIN: text}).items():
        if name in files:
            continue
        if _BASE64.fullmatch(content):
            file = descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(content))
        else:
            for imported in _IMPORT.findall(content):
                _add_well_known(imported, files)
            file = _compiled(content, files)
        file.name = name
        _add(file, files)
    pool = descriptor_pool.DescriptorPool()
    for file in files.values():
        pool.Add(file)
    return pool.FindFileByName(_MAIN)


def _add(file: Any, files: dict[str, Any]) -> None:
    for imported in file.dependency:
        _add_well_known(imported, files)
    files[file.name] = file


def _add_well_known(name: str, files: dict[str, Any]) -> None:
    if name in files:
        return
    file = descriptor_pb2.FileDescriptorProto(name=name, syntax="proto3")
    if name == _DECIMAL:
        file.package = "confluent.type"
        fields, kinds = (
            file.message_type.add(name="Decimal").field,
            descriptor_pb2.FieldDescriptorProto,
        )
        fields.add(name="value", number=1, type=kinds.TYPE_BYTES, label=kinds.LABEL_OPTIONAL)
        fields.add(name="scale", number=3, type=kinds.TYPE_INT32, label=kinds.LABEL_OPTIONAL)
    elif _GOOGLES.fullmatch(name):
        try:
            module = importlib.import_module(name.removesuffix(".proto").replace("/", ".") + "_pb2")
        except ImportError:
            return
        file.ParseFromString(module.DESCRIPTOR.serialized_pb)
    elif name != _ONLY_OPTIONS:
        return
    _add(file, files)


def _compiled(text: str, known: dict[str, Any]) -> Any:
    """For a registry that hands out only the source."""
    if (protoc := shutil.which("protoc")) is None:
        raise UnavailableError(
            "the schema registry gives Protobuf schemas as text, which needs `protoc` on the PATH "
            "(on Debian: apt-get install protobuf-compiler)"
        )
    imports = descriptor_pb2.FileDescriptorSet(file=list(known.values()))
    try:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, _MAIN).write_text(text, "utf-8")
            Path(folder, "imports").write_bytes(imports.SerializeToString())
            command = [
                protoc,
                "-I.",
                "--descriptor_set_in=imports",
                "--descriptor_set_out=out",
                _MAIN,
            ]
            done = subprocess.run(command, cwd=folder, capture_output=True, timeout=_PROTOC_TIMEOUT)
            if done.returncode > 0:
                complaint = done.stderr.decode(errors="replace").replace(f"{_MAIN}:", "")
                raise UnusableSchemaError(f"protoc says {quote(complaint.strip(), 300)}")
            compiled = Path(folder, "out").read_bytes()
    except (OSError, subprocess.TimeoutExpired) as error:
        raise UnavailableError(f"cannot run protoc: {error}") from None
    return descriptor_pb2.FileDescriptorSet.FromString(compiled).file[0]
