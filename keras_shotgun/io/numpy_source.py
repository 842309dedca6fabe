"""Writes a traced graph as Python source for NumPy, one line for each operation.

The source holds nothing but the templates below, whole numbers and names of its own. Every value
goes into a list of constants, so no text of a user's can become code.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.basics.tracing import called_graph, repeat_operation
from keras_shotgun.io import numpy_runtime

_NUMPY_NAMES = (
    "Add:add AddV2:add BiasAdd:add Sub:subtract Mul:multiply RealDiv:divide Neg:negative Pow:power "
    "FloorDiv:floor_divide FloorMod:mod Maximum:maximum Minimum:minimum Abs:abs Sign:sign Exp:exp "
    "Square:square Sqrt:sqrt Reciprocal:reciprocal Expm1:expm1 Log:log Log1p:log1p Sin:sin Cos:cos "
    "Tan:tan Asin:arcsin Acos:arccos Atan:arctan Atan2:arctan2 Sinh:sinh Cosh:cosh Tanh:tanh "
    "Asinh:arcsinh Acosh:arccosh Atanh:arctanh Floor:floor Ceil:ceil Round:rint Rint:rint "
    "Equal:equal NotEqual:not_equal Less:less LessEqual:less_equal Greater:greater IsNan:isnan "
    "GreaterEqual:greater_equal LogicalAnd:logical_and LogicalOr:logical_or LogicalNot:logical_not "
    "IsFinite:isfinite IsInf:isinf SelectV2:where ZerosLike:zeros_like OnesLike:ones_like "
    "Transpose:transpose Tile:tile BroadcastTo:broadcast_to Fill:full Pad:pad "
    "InvertPermutation:argsort ClipByValue:clip TruncateMod:fmod Mod:fmod BitwiseAnd:bitwise_and "
    "BitwiseOr:bitwise_or BitwiseXor:bitwise_xor RightShift:right_shift LeftShift:left_shift"
)
_SCIPY_NAMES = (
    "Sigmoid:expit Erf:erf Erfc:erfc Erfinv:erfinv Ndtri:ndtri Lgamma:gammaln Digamma:digamma "
    "Xlogy:xlogy Xlog1py:xlog1py"
)
_REDUCTIONS = "Sum:sum Mean:mean Prod:prod Max:max Min:min All:all Any:any"
_MASKS = "{begin_mask}, {end_mask}, {ellipsis_mask}, {new_axis_mask}, {shrink_axis_mask}"


def _calls(names: str, form: str) -> dict[str, str]:
    pairs = (pair.split(":") for pair in names.split())
    return {kind: form.replace("NAME", name) for kind, name in pairs}


# {0} is the first input, {inputs} all of them, and {but_last} and {last} are parts of those. Any
# other name is an attribute, and {dtype} that of the output.
_TEMPLATES = {
    **_calls(_NUMPY_NAMES, "np.NAME({inputs})"),
    **_calls(_SCIPY_NAMES, "special.NAME({inputs})"),
    **_calls(_REDUCTIONS, "{0}.NAME(axes({1}), keepdims={keep_dims})"),
    **_calls("ArgMax:argmax ArgMin:argmin", "{0}.NAME({1})"),
    **_calls("Softmax:softmax LogSoftmax:log_softmax", "special.NAME({0}, -1)"),
    **_calls("UpperBound:right LowerBound:left", "ranks({0}, {1}, 'NAME')"),
    "Reshape": "{0}.reshape({1})",
    "AddN": "sum([{but_last}], {last})",
    "SquaredDifference": "np.square({0} - {1})",
    "DivNoNan": "np.where({1} == 0, {dtype}(0), {0} / {1})",
    "MulNoNan": "np.where({1} == 0, {dtype}(0), {0} * {1})",
    "Xdivy": "np.where({0} == 0, {dtype}(0), {0} / {1})",
    "Rsqrt": "np.reciprocal(np.sqrt({0}))",
    "Relu": "np.maximum({0}, {dtype}(0))",
    "LeakyRelu": "np.where({0} > 0, {0}, {dtype}({alpha}) * {0})",
    "Softplus": "np.logaddexp({0}, {dtype}(0))",
    "Elu": "np.where({0} > 0, {0}, np.expm1({0}))",
    "Relu6": "np.clip({0}, {dtype}(0), {dtype}(6))",
    "Selu": "np.where({0} > 0, 1.0507009873554805 * {0}, 1.7580993408473768 * np.expm1({0}))",
    "Softsign": "{0} / (1 + np.abs({0}))",
    "Bitcast": "np.asarray({0}).view({dtype})",
    "Select": "np.where({0}.T, {1}.T, {2}.T).T",
    "Cast": "np.asarray({0}, {dtype})",
    "MatMul": "turned({0}, {transpose_a}) @ turned({1}, {transpose_b})",
    "BatchMatMulV2": "turned({0}, {adj_x}) @ turned({1}, {adj_y})",
    "Einsum": "np.einsum({equation}, {inputs})",
    "Cumsum": "running(np.add, {0}, {1}, {exclusive}, {reverse})",
    # Shapes and indices.
    "Shape": "np.array({0}.shape, int)",
    "ShapeN": "[np.array(part.shape, int) for part in [{inputs}]]",
    "Size": "np.array({0}.size)",
    "Rank": "np.array({0}.ndim)",
    "Range": "np.arange({inputs}, dtype={dtype})",
    "BroadcastArgs": "np.array(np.broadcast_shapes({0}, {1}), int)",
    "ExpandDims": "np.expand_dims({0}, axes({1}))",
    "Squeeze": "np.squeeze({0}, axes({squeeze_dims}) or None)",
    "Pack": "np.stack([{inputs}], {axis})",
    "Unpack": "np.moveaxis({0}, {axis}, 0)",
    "ConcatV2": "np.concatenate([{but_last}], {last})",
    "Split": "np.split({1}, {num_split}, int({0}))",
    "SplitV": "pieces({inputs})",
    "Slice": "block({inputs})",
    "StridedSlice": "{0}[strides({1}, {2}, {3}, " + _MASKS + ")]",
    "GatherV2": "gathered({inputs}, {batch_dims})",
    "ResourceGather": "gathered({inputs}, {batch_dims}, {batch_dims})",
    "GatherNd": "{0}[tuple(np.moveaxis({1}, -1, 0))]",
    "TopKV2": "largest({inputs})",
    "OneHot": "one_hot({inputs}, {axis})",
    "PadV2": "np.pad({0}, {1}, constant_values={2})",
    "Roll": "np.roll({0}, axes({1}), axes({2}))",
    "ReverseV2": "np.flip({0}, axes({1}))",
    # Those that gradients are made of.
    "BroadcastGradientArgs": "broadcast_axes({inputs})",
    "ListDiff": "left_over({inputs})",
    "ScatterNd": "scattered({inputs})",
    "Cumprod": "running(np.multiply, {0}, {1}, {exclusive}, {reverse})",
    "ConcatOffset": "offsets({inputs})",
    "DynamicStitch": "stitched({inputs})",
    "StridedSliceGrad": "placed({0}, strides({1}, {2}, {3}, " + _MASKS + "), {4})",
    "UnsortedSegmentSum": "segment_sums({inputs})",
    "SigmoidGrad": "{1} * {0} * (1 - {0})",
    "TanhGrad": "{1} * (1 - {0} * {0})",
    "SqrtGrad": "np.where({1} == 0, {1}, {1} / (2 * {0}))",
    "RsqrtGrad": "{1} * {0} ** 3 / -2",
    "ReciprocalGrad": "-{1} * {0} * {0}",
    "ReluGrad": "np.where({1} > 0, {0}, {dtype}(0))",
    "LeakyReluGrad": "np.where({1} > 0, {0}, {dtype}({alpha}) * {0})",
    "SoftplusGrad": "{0} * special.expit({1})",
    "Relu6Grad": "np.where(({1} > 0) & ({1} < 6), {0}, {dtype}(0))",
    "SeluGrad": "{0} * np.where({1} < 0, {1} + 1.7580993408473768, 1.0507009873554805)",
    "SoftsignGrad": "{0} / np.square(1 + np.abs({1}))",
    "EluGrad": "np.where({1} > 0, {0}, {0} * ({1} + 1))",
}
# Each gives a list, even of one output.
_LISTS = ("ShapeN", "Unpack", "Split", "SplitV", "BroadcastGradientArgs", "ConcatOffset")
_UNCHANGED = (
    *("Identity", "IdentityN", "StopGradient", "EnsureShape", "ReadVariableOp", "Snapshot"),
    *("CheckNumerics", "CheckNumericsV2", "PreventGradient"),
    # A branch hands what its gradient needs on in these wrappers, each with one tensor.
    *("OptionalFromValue", "OptionalGetValue"),
)
# These change nothing if their result has the shape of their input.
_RESHAPING = ("Reshape", "BroadcastTo", "Tile", "Sum", "Mean", "Pad", "Slice")
_SLICES = ("Slice", "StridedSlice", "StridedSliceGrad")
_CALLS = ("PartitionedCall", "StatefulPartitionedCall")
_BRANCHES = ("If", "StatelessIf")

# The name of a variable in the source, or a value that is known beforehand.
_Value = str | Array


class UnknownOperation(ValueError):
    """A graph holds an operation that cannot be written for NumPy."""


class NumpySource:
    """For traced functions of `t` and `x`. All that it writes shares one list of `constants`."""

    def __init__(self) -> None:
        self.constants: list[Array] = []
        self._places: dict[Any, int] = {}
        # The lines of the function that is being written, and the names of each one's results.
        self._lines: list[str] = []
        self._names: dict[str, list[str]] = {}

    def function(self, name: str, concrete: Any, outputs: Sequence[Tensor]) -> str:
        """Returns a function of `t`, `x` and the constants, with only what the `outputs` need."""
        values = {id(variable.handle): variable for variable in concrete.variables}
        captured = [np.asarray(values.get(id(part), part)) for part in concrete.captured_inputs]
        self._lines, self._names = [], {}
        found = self._evaluated(concrete.graph, ["t", "x", *captured], outputs)
        results = ", ".join(map(self._text, found))
        return "\n    ".join([f"def {name}(t, x, c):", *self._lines, f"return [{results}]\n"])

    def _evaluated(
        self, graph: Any, given: Sequence[_Value], outputs: Sequence[Tensor]
    ) -> list[_Value]:
        """Writes only what the `outputs` need: a called graph may give gradients as well."""
        return list(map(self._evaluator(graph, lambda place: given[place]), outputs))

    def _evaluator(self, graph: Any, given: Callable[[int], _Value]) -> Callable[[Tensor], _Value]:
        """Returns the value of any tensor of a graph, whose inputs are `given` by their place."""
        places = {tensor.name: place for place, tensor in enumerate(graph.inputs)}
        known: dict[str, _Value] = {}
        calls: dict[str, tuple[Any, Callable[[Tensor], _Value]]] = {}

        def value_of(wanted: Tensor) -> _Value:
            waiting = [wanted]
            while waiting:
                op = (tensor := waiting.pop()).op
                if tensor.name in known:
                    continue
                if tensor.name in places:
                    known[tensor.name] = given(places[tensor.name])
                elif op.type in _CALLS + _BRANCHES:
                    if op.name not in calls:
                        calls[op.name] = self._entered(op, value_of)
                    inner, inner_value_of = calls[op.name]
                    known[tensor.name] = inner_value_of(inner.outputs[tensor.value_index])
                elif missing := [part for part in op.inputs if part.name not in known]:
                    waiting += [tensor, *missing]
                else:
                    made = self._applied(op, [known[part.name] for part in op.inputs])
                    known.update(zip((part.name for part in op.outputs), made, strict=True))
            return known[wanted.name]

        return value_of

    def _entered(
        self, op: tf.Operation, value_of: Callable[[Tensor], _Value]
    ) -> tuple[Any, Callable[[Tensor], _Value]]:
        """Returns the graph that `op` calls, and its evaluator. A condition must be constant."""
        attribute, arguments = "f", op.inputs
        if op.type in _BRANCHES:
            if isinstance(condition := value_of(op.inputs[0]), str):
                raise _refusal(op)
            attribute, arguments = "then_branch" if condition else "else_branch", op.inputs[1:]
        inner = called_graph(op, attribute)
        return inner, self._evaluator(inner, lambda place: value_of(arguments[place]))

    def _applied(self, op: tf.Operation, inputs: list[_Value]) -> Sequence[_Value]:
        """Returns an operation's outputs: constant arrays, or else names in the source."""
        if op.type in _UNCHANGED:
            return inputs[: len(op.outputs)]
        if op.type == "Const":
            return [tf.make_ndarray(op.get_attr("value"))]
        if op.type == "Shape" and op.inputs[0].shape.is_fully_defined():
            return [np.array(op.inputs[0].shape, op.outputs[0].dtype.name)]
        if op.type in _RESHAPING and _keeps_shape(op):
            return inputs[:1]
        if op.type in ("ZerosLike", "OnesLike") and op.inputs[0].shape.is_fully_defined():
            kind = op.outputs[0].dtype.as_numpy_dtype
            return [np.full(op.inputs[0].shape, op.type == "OnesLike", kind)]
        if op.type == "Rank" and op.inputs[0].shape.rank is not None:
            return [np.array(op.inputs[0].shape.rank, "int32")]
        if not (op.op_def.is_stateful or any(isinstance(value, str) for value in inputs)):
            return [part.numpy() for part in repeat_operation(op)([*map(tf.constant, inputs)])]
        if op.type not in _TEMPLATES:
            raise _refusal(op)
        expression = self._with_known_index(op, inputs)
        expression = expression or _expression(op, [*map(self._text, inputs)])
        if expression not in self._names:
            names = [f"v{len(self._lines)}_{k}" for k in range(len(op.outputs))]
            target = f"[{', '.join(names)}]" if op.type in _LISTS or names[1:] else names[0]
            self._lines.append(f"{target} = {expression}")
            self._names[expression] = names
        return self._names[expression]

    def _with_known_index(self, op: tf.Operation, inputs: list[_Value]) -> str | None:
        """Returns a slice with its index written out, which is most of its cost at one point."""
        if op.type not in _SLICES:
            return None
        bounds = inputs[1:4]
        if any(isinstance(part, str) for part in bounds):
            return None
        numbers: list[Any] = [np.asarray(part).tolist() for part in bounds]
        if op.type == "Slice":
            pairs = zip(*numbers, strict=True)
            index = tuple(slice(low, None if size < 0 else low + size) for low, size in pairs)
        else:
            begin, end, step = numbers
            masks = map(op.get_attr, re.findall(r"\w+", _MASKS))
            index = numpy_runtime.strides(begin, end, step, *masks)
        if op.type == "StridedSliceGrad":
            return f"placed({self._text(inputs[0])}, {index!r}, {self._text(inputs[4])})"
        return f"{self._text(inputs[0])}[{index!r}]"

    def _text(self, value: _Value) -> str:
        if isinstance(value, str):
            return value
        value = np.asarray(value)
        key = value.dtype.name, value.shape, value.tobytes()
        if self._places.setdefault(key, len(self.constants)) == len(self.constants):
            self.constants.append(value)
        return f"c[{self._places[key]}]"


def _keeps_shape(op: tf.Operation) -> bool:
    return bool(op.inputs[0].shape.is_fully_defined() and op.inputs[0].shape == op.outputs[0].shape)


def _refusal(op: tf.Operation) -> UnknownOperation:
    return UnknownOperation(
        f"The solution uses TensorFlow's operation {op.type}, which cannot be written for NumPy. "
        "It comes from a function of the equation, or from your own `network`. Write that with "
        "simpler operations, or export a SavedModel."
    )


def _expression(op: tf.Operation, inputs: list[str]) -> str:
    template = _TEMPLATES[op.type]
    fields = {"inputs": ", ".join(inputs), "but_last": ", ".join(inputs[:-1]), "last": inputs[-1]}
    fields["dtype"] = f"np.{np.dtype(op.outputs[0].dtype.as_numpy_dtype).name}"
    for name in {*re.findall(r"\{(\D\w*)\}", template)} - fields.keys():
        value = op.get_attr(name)
        if isinstance(value, bytes):  # the subscripts of a product
            value = re.sub(r"[^A-Za-z.,>-]", "", value.decode())
        fields[name] = repr(value)
    return template.format(*inputs, **fields).replace("np.bool)", "bool)")
