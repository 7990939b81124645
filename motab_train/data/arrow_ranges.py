"""Reading some columns of a remote Arrow stream, without downloading the others.

pyarrow fetches the whole body of each batch of a stream. But the batch's header, a FlatBuffer
(Arrow's Message.fbs), says where each column lies, so the body can be filled in only there.
"""

import struct
from collections.abc import Callable, Iterator
from typing import IO

import pyarrow as pa

_CONTINUATION = b"\xff\xff\xff\xff"
_MESSAGE_HEADER, _MESSAGE_BODY_LENGTH, _BATCH_BUFFERS = 2, 3, 2


def ranged_batches(
    file: IO[bytes], select: Callable[[list[str]], list[str]]
) -> Iterator[pa.RecordBatch]:
    """The batches of a seekable Arrow stream or file, with the columns that `select` keeps."""
    is_stream = file.read(4) == _CONTINUATION
    file.seek(0)
    schema_message = _next_header(file) if is_stream else b""
    schema = pa.ipc.read_schema(pa.py_buffer(schema_message)) if is_stream else None
    if schema is None or not all(_is_simple(field.type) for field in schema):
        yield from whole_batches(file, select)
        return
    owners = [field.name for field in schema for _ in range(_buffer_count(field.type))]
    names = select(schema.names)
    options = pa.ipc.IpcReadOptions(included_fields=list(map(schema.get_field_index, names)))
    while header := _next_header(file):
        length, buffers = _layout(header[8:])
        start, top = file.tell(), len(schema_message) + len(header)
        stream = bytearray(top + length)
        stream[:top] = schema_message + header
        for owner, (offset, size) in zip(owners, buffers, strict=True):
            if size and owner in names:
                file.seek(start + offset)
                stream[top + offset : top + offset + size] = _exactly(file, size)
        file.seek(start + length)
        batch = pa.ipc.open_stream(pa.py_buffer(stream), options=options).read_next_batch()
        batch.validate(full=True)
        yield batch


def whole_batches(
    file: IO[bytes], select: Callable[[list[str]], list[str]]
) -> Iterator[pa.RecordBatch]:
    file.seek(0)
    is_file = file.read(6) == b"ARROW1"
    file.seek(0)
    reader = pa.ipc.open_file(file) if is_file else pa.ipc.open_stream(file)
    batches = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
    names = select(reader.schema.names)
    yield from (batch.select(names) for batch in batches)


def _exactly(file: IO[bytes], size: int) -> bytes:
    if len(data := file.read(size)) < size:
        raise EOFError("the Arrow stream is cut short")
    return data


def _next_header(file: IO[bytes]) -> bytes:
    """A message without its body. Empty at the end of the stream."""
    if not (prefix := file.read(4)):
        return b""
    prefix += _exactly(file, 4)
    (size,) = struct.unpack_from("<i", prefix, 4)
    return prefix + _exactly(file, size) if size else b""


def _layout(message: bytes) -> tuple[int, list[tuple[int, int]]]:
    """The length of a batch's body, and the offset and size of each buffer in it."""

    def number(form: str, at: int) -> int:
        return int(struct.unpack_from(f"<{form}", message, at)[0])

    def follow(at: int) -> int:
        return at + number("I", at)

    def field(table: int, index: int) -> int:
        """Where a table's field is, or 0 if it has its default."""
        slots = table - number("i", table)
        offset = number("H", slots + 4 + 2 * index) if 4 + 2 * index < number("H", slots) else 0
        return offset and table + offset

    root = follow(0)
    length = field(root, _MESSAGE_BODY_LENGTH)
    vector = follow(field(follow(field(root, _MESSAGE_HEADER)), _BATCH_BUFFERS))
    entries = message[vector + 4 : vector + 4 + 16 * number("I", vector)]
    return length and number("q", length), list(struct.iter_unpack("<qq", entries))


def children(kind: pa.DataType) -> list[pa.DataType]:
    return [kind.field(index).type for index in range(kind.num_fields)]


def _is_simple(kind: pa.DataType) -> bool:
    """Whether its buffers are known from the schema alone, which is not so for views, say."""
    types = pa.types
    flat = (types.is_primitive, types.is_string, types.is_large_string, types.is_binary)
    nested = (types.is_list, types.is_large_list, types.is_struct, types.is_null)
    return any(test(kind) for test in (*flat, *nested)) and all(map(_is_simple, children(kind)))


def _buffer_count(kind: pa.DataType) -> int:
    own = 0 if pa.types.is_null(kind) else kind.num_buffers
    return own + sum(map(_buffer_count, children(kind)))
