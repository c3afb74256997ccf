import subprocess
import sys

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet

from compatibility.surface import PINNED, PROTOS, surface
from support import ROOT


def test_nothing_public_has_gone_and_nothing_is_public_by_accident():
    found = surface()
    assert not PINNED - found, "these were released, and must keep working"
    assert not found - PINNED, "if these are to stay for good, add them to surface.txt"


def test_the_generated_code_is_that_of_the_proto_files(tmp_path):
    sources = sorted(str(path.relative_to(ROOT)) for path in (ROOT / "proto").rglob("*.proto"))
    protoc = [sys.executable, "-m", "grpc_tools.protoc", "-Iproto", f"-o{tmp_path / 'set'}", *sources]
    subprocess.run(protoc, cwd=ROOT, check=True)
    compiled = FileDescriptorSet.FromString((tmp_path / "set").read_bytes()).file
    for field in (field for file in compiled for message in file.message_type for field in message.field):
        field.ClearField("json_name")  # which generated code leaves out
    generated = [FileDescriptorProto.FromString(file.serialized_pb) for file in PROTOS]
    assert list(compiled) == generated, "run `make proto`"
