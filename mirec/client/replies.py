"""Decodes replies. Where a reply's type lists known words, any text is accepted: a server may know more."""

import functools
from types import UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, cast, get_args, get_origin

import msgspec

T = TypeVar("T")


def decode_reply(body: bytes, reply_type: type[T]) -> T:
    """Raises msgspec.DecodeError if the body does not have the type's shape."""
    return cast(T, msgspec.json.decode(body, type=_with_any_words(reply_type)))


def _with_any_words(annotation: Any) -> Any:
    """Return the annotation with `str` in place of each `Literal`, at any depth."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        return str
    if origin in (list, dict, tuple, Annotated, Union, UnionType):
        generic: Any = Union if origin is UnionType else origin
        return generic[tuple(map(_with_any_words, arguments))]
    if isinstance(annotation, msgspec.StructMeta):
        return _lenient_subclass(annotation)
    return annotation


@functools.cache
def _lenient_subclass(struct: type[msgspec.Struct]) -> type[msgspec.Struct]:
    """Return a subclass to decode with. Each instance turns into a plain `struct` as soon as it is made."""

    def become_plain(instance: msgspec.Struct) -> None:
        instance.__class__ = struct

    def redeclared(field: msgspec.structs.FieldInfo) -> tuple[str, Any, Any]:
        defaults = {"default": field.default, "default_factory": field.default_factory}
        return field.name, _with_any_words(field.type), msgspec.field(name=field.encode_name, **defaults)

    return msgspec.defstruct(
        struct.__name__,
        map(redeclared, msgspec.structs.fields(struct)),
        bases=(struct,),
        namespace={"__post_init__": become_plain},
        forbid_unknown_fields=False,
    )
