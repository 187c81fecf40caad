"""Protobuf message classes from their source."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from google.protobuf import (
    descriptor_pb2,
    descriptor_pool,
    duration_pb2,
    message_factory,
    struct_pb2,
    timestamp_pb2,
    wrappers_pb2,
)
from google.type import latlng_pb2

needs_protoc = pytest.mark.skipif(not shutil.which("protoc"), reason="NOT TESTED: no protoc")
_KNOWN = (duration_pb2, latlng_pb2, struct_pb2, timestamp_pb2, wrappers_pb2)


def message_class(name, **sources):
    """`sources` are by the stems of their files."""
    known = descriptor_pb2.FileDescriptorSet()
    for module in _KNOWN:
        known.file.add().ParseFromString(module.DESCRIPTOR.serialized_pb)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "known").write_bytes(known.SerializeToString())
        for stem, source in sources.items():
            Path(folder, f"{stem}.proto").write_text(source)
        command = ["protoc", "-I.", "--descriptor_set_in=known", "--include_imports", "-oout"]
        subprocess.run([*command, *(f"{stem}.proto" for stem in sources)], cwd=folder, check=True)
        compiled = descriptor_pb2.FileDescriptorSet.FromString(Path(folder, "out").read_bytes())
    pool = descriptor_pool.DescriptorPool()
    for file in compiled.file:
        pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))
