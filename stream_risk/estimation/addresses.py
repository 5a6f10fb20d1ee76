"""Calling one kernel from another through its address.

An ordinary call has numba compile the callee again inside the caller. That takes seconds, and the copy
may fuse other multiplications with additions, so its last digits could differ from the original's.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic


def address_of(kernel: Any, signature: Any) -> int:
    """Where the machine code is that Python runs for these argument types."""
    kernel.compile(signature.args)
    compiled = kernel.overloads[signature.args]
    if compiled.signature.return_type != signature.return_type:
        raise TypeError(f"{kernel.__name__} returns {compiled.signature.return_type}")
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def caller(signature: Any) -> Any:
    """For use in a kernel as `call(address, (argument, ...))`."""

    def lower(context: Any, builder: Any, given: Any, values: Any) -> Any:
        convention = context.call_conv
        kind = convention.get_function_type(signature.return_type, signature.args)
        arguments = [
            context.cast(builder, builder.extract_value(values[1], at), given.args[1][at], wanted)
            for at, wanted in enumerate(signature.args)
        ]
        status, result = convention.call_function(
            builder,
            builder.inttoptr(values[0], kind.as_pointer()),
            signature.return_type,
            signature.args,
            arguments,
        )
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return result

    @intrinsic
    def call(typing: Any, address: Any, arguments: Any) -> Any:
        return signature.return_type(types.intp, arguments), lower

    return call
