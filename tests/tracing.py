"""Makes TensorFlow trace sooner in a process of the tests. No graph changes."""

import functools
import gc
import sys
import typing


def skip_bookkeeping():
    import tensorflow as tf
    from tensorflow.python.framework import op_def_library
    from tensorflow.python.util import tf_stack

    # Each operation would record the stack that made it, which is deep under pytest.
    stack = tf_stack.extract_stack()
    # The stack points to the replaced function's code without owning it, and XLA reads it later.
    tf_stack.extract_stack = lambda stacklevel=1, kept_alive=tf_stack.extract_stack: stack
    tf.debugging.disable_traceback_filtering()

    # TensorFlow's check writes its message for every operand, before it knows of any fault.
    def check_type(dtype, attr_def, param_name, check=op_def_library._SatisfiesTypeConstraint):
        if getattr(dtype, "as_datatype_enum", dtype) not in attr_def.allowed_values.list.type:
            check(dtype, attr_def, param_name)

    op_def_library._SatisfiesTypeConstraint = check_type
    if sys.version_info < (3, 12):  # there, each `isinstance` lists a protocol's members again
        typing._get_protocol_attrs = functools.cache(typing._get_protocol_attrs)
    # Tracing makes many objects, and the collector would keep scanning all of TensorFlow's.
    gc.freeze()
    gc.set_threshold(20_000)
