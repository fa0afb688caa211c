"""A traced function as plain data, and how to run one. All use of TensorFlow's internals is here.

TensorFlow numbers its functions in the order of tracing, so one name means different things in
different processes. Here each is named after its content. Names then cannot collide, and XLA
recognises a function that it compiled in another process.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import tensorflow as tf
from tensorflow.compiler.tf2xla.ops import gen_xla_ops
from tensorflow.core.framework.function_pb2 import FunctionDef, FunctionDefLibrary
from tensorflow.core.protobuf.saved_object_graph_pb2 import SavedObjectGraph
from tensorflow.python import pywrap_tfe
from tensorflow.python.eager import context, execute, record
from tensorflow.python.eager.polymorphic_function import atomic_function
from tensorflow.python.framework.ops import EagerTensor
from tensorflow.python.ops import control_flow_util, control_flow_util_v2
from tensorflow.python.saved_model import function_deserialization
from tensorflow.python.saved_model.nested_structure_coder import encode_structure

from cdkf_tf.runtime.fingerprints import digest
from cdkf_tf.runtime.plain import Backward, specs_of

_PREFIX = "cdkf_"
_CPU = "/job:localhost/replica:0/task:0/device:CPU:0"
_CALL_MODULE_VERSION = 9
_GRADIENT = "_gradient_op_type"
_CALLS = ("PartitionedCall", "StatefulPartitionedCall")
# These hold names that vary between processes, and do not bear on the values computed.
_NODE_LABELS = (_GRADIENT, "_class")
_FUNCTION_LABELS = ("forward_function_name", "backward_function_name", "_construction_context")


class Program(NamedTuple):
    """A traced function, with all that it calls."""

    name: str
    functions: dict[str, bytes]
    """Each serialised `FunctionDef` by its name."""
    constants: list[tf.Tensor]
    """What it captured. They follow its own arguments."""
    outputs: Any
    """A `tf.TensorSpec` for each output, nested as the function returned them."""
    own_gradients: bool
    """Whether it had gradients that were written in Python, which are not kept."""


def freeze(traced: Any) -> Program:
    """The Program of a concrete function."""
    functions: dict[str, bytes] = {}
    renamed: dict[str, str] = {}
    own_gradients = False

    def add(name: str) -> str:
        nonlocal own_gradients
        if name not in renamed:
            own_gradients |= name.startswith(_PREFIX)
            function = context.context().get_function_def(name)
            nodes = _live_nodes(function)
            for node in nodes:
                own_gradients |= _GRADIENT in node.attr and node.op not in _CALLS
                for callee in _callees(node):
                    callee.name = add(callee.name)
            function = _anonymous(function, nodes)
            renamed[name] = _PREFIX + digest(function.SerializeToString(deterministic=True))
            function.signature.name = renamed[name]
            functions[renamed[name]] = function.SerializeToString(deterministic=True)
        return renamed[name]

    name = add(traced.name.decode())
    outputs = specs_of(traced.structured_outputs)
    return Program(name, functions, traced.captured_inputs, outputs, own_gradients)


def _live_nodes(function: FunctionDef) -> list[Any]:
    """The nodes that the results depend on, in their order."""
    nodes = {node.name: node for node in function.node_def}
    live = set()
    waiting = [*function.ret.values(), *function.control_ret.values()]
    while waiting:
        name = waiting.pop().lstrip("^").partition(":")[0]
        if name in nodes and name not in live:
            live.add(name)
            waiting += nodes[name].input
    return [node for name, node in nodes.items() if name in live]


def _callees(node: Any) -> Iterator[Any]:
    for value in node.attr.values():
        if value.HasField("func"):
            yield value.func
        elif value.HasField("list"):
            yield from value.list.func


def _anonymous(function: FunctionDef, nodes: list[Any]) -> FunctionDef:
    """A copy with only these nodes, in which everything is named by its position."""
    result = FunctionDef(signature=function.signature, attr=function.attr)
    signature = result.signature
    signature.name = signature.description = ""
    names = {}
    for i, argument in enumerate(signature.input_arg):
        names[argument.name] = argument.name = f"a{i}"
    names.update({node.name: f"n{i}" for i, node in enumerate(nodes)})

    def rename(reference: str) -> str:
        if reference.startswith("^"):
            return "^" + names[reference[1:]]
        name, colon, output = reference.partition(":")
        return names[name] + colon + output

    for node in nodes:
        node.name, node.device = names[node.name], ""
        node.input[:] = [rename(reference) for reference in node.input]
        node.ClearField("experimental_debug_info")
        _drop(node.attr, _NODE_LABELS)
    result.node_def.extend(nodes)
    for i, output in enumerate(signature.output_arg):
        result.ret[f"r{i}"] = rename(function.ret[output.name])
        output.name = f"r{i}"
    signature.control_output[:] = sorted(names[name] for name in function.control_ret.values())
    result.control_ret.update({name: name for name in signature.control_output})
    for i, attributes in function.arg_attr.items():
        result.arg_attr[i].CopyFrom(attributes)
        _drop(result.arg_attr[i].attr, ["_user_specified_name"])
    _drop(result.attr, _FUNCTION_LABELS)
    return result


def _drop(attributes: Any, names: Sequence[str]) -> None:
    for name in names:
        if name in attributes:
            del attributes[name]


def register(program: Program) -> None:
    """Make the program callable by its name, for the rest of the process."""
    for name, function in program.functions.items():
        if not context.context().has_function(name):
            context.context().add_function_def(FunctionDef.FromString(function))


def lower(program: Program, takes: Sequence[tf.TensorSpec]) -> bytes:
    """The program in StableHLO, XLA's own language. Raises ValueError if it has no such form."""
    register(program)
    return context.context().get_compiler_ir(
        device_name=_CPU,
        platform_name=None,
        function_name=program.name,
        flat_args=list(takes),
        captured_inputs=[],
        stage="stablehlo_serialized",
    )


def from_lowered(module: bytes, takes: Sequence[tf.TensorSpec], outputs: Any) -> Program:
    """A program of one op, which runs what `lower` returned."""
    gives = [spec for spec in tf.nest.flatten(outputs) if spec is not None]
    function = _one_op("XlaCallModule", _enums(takes), _enums(gives))
    attributes = function.node_def[0].attr
    attributes["module"].s = module
    attributes["version"].i = _CALL_MODULE_VERSION
    attributes["platforms"].list.s.append(b"CPU")
    attributes["Sout"].list.shape.extend(spec.shape.as_proto() for spec in gives)
    function.attr["_XlaMustCompile"].b = True
    name = function.signature.name = _PREFIX + digest(module)
    return Program(name, {name: function.SerializeToString()}, [], outputs, own_gradients=True)


def _one_op(op: str, inputs: list[int], outputs: list[int]) -> FunctionDef:
    """A function, as yet without a name, that hands its arguments to `op`."""
    function = FunctionDef()
    node = function.node_def.add(name="call", op=op)
    node.attr["Tin"].list.type[:] = inputs
    node.attr["Tout"].list.type[:] = outputs
    for i, dtype in enumerate(inputs):
        node.input.append(function.signature.input_arg.add(name=f"a{i}", type=dtype).name)
    for i, dtype in enumerate(outputs):
        function.signature.output_arg.add(name=f"r{i}", type=dtype)
        function.ret[f"r{i}"] = f"call:output:{i}"
    return function


def _enums(tensors: Sequence[Any]) -> list[int]:
    return [tensor.dtype.as_datatype_enum for tensor in tensors]


def thaw(program: Program, specs: Any) -> Callable[..., list[tf.Tensor]]:
    """A function of flat tensors that can be traced into others and differentiated at will."""
    library = FunctionDefLibrary(function=map(FunctionDef.FromString, program.functions.values()))
    # The loader gives a function no results unless it is told of them.
    described = SavedObjectGraph()
    signature = described.concrete_functions[program.name]
    takes = [*tf.nest.flatten(specs), *map(tf.TensorSpec.from_tensor, program.constants)]
    gives = [spec for spec in tf.nest.flatten(program.outputs) if spec is not None]
    signature.canonicalized_input_signature.CopyFrom(encode_structure((tuple(takes), {})))
    signature.output_signature.CopyFrom(encode_structure(gives))
    loaded = function_deserialization.load_function_def_library(library, described)

    def call(*tensors: tf.Tensor) -> list[tf.Tensor]:
        return list(loaded[program.name]._call_flat(list(tensors), program.constants))

    return call


@contextlib.contextmanager
def recording() -> Iterator[None]:
    """Let gradient tapes record. Within `tf.init_scope` none does, and every gradient is zero."""
    was_stopped = pywrap_tfe.TFE_Py_TapeSetIsStopped()
    try:
        pywrap_tfe.TFE_Py_TapeSetRestartOnThread()
        yield
    finally:
        if was_stopped:
            pywrap_tfe.TFE_Py_TapeSetStopOnThread()


@contextlib.contextmanager
def without_debugging() -> Iterator[None]:
    """Turn off the switches that change a trace, which would outlive them in the caches.

    `enable_check_numerics` and `enable_dump_debug_info` add ops by way of callbacks.
    """
    callbacks = context.context().op_callbacks
    suspended, eagerly = list(callbacks), tf.config.functions_run_eagerly()
    intermediates = control_flow_util_v2._EXPERIMENTAL_OUTPUT_ALL_INTERMEDIATES_OVERRIDE
    try:
        callbacks.clear()
        tf.config.run_functions_eagerly(False)
        control_flow_util_v2.set_output_all_intermediates(None)
        yield
    finally:
        callbacks[:] = suspended
        tf.config.run_functions_eagerly(eagerly)
        control_flow_util_v2.set_output_all_intermediates(intermediates)


def is_plain_call() -> bool:
    """Whether ops run at once, with no gradient tape to tell of them."""
    return context.executing_eagerly() and not record.could_possibly_record()


def as_tensors(values: Sequence[Any], types: Sequence[tf.DType]) -> list[tf.Tensor]:
    """`tf.convert_to_tensor` for a plain call, at a fraction of its cost."""
    # For any name, even an empty one, TensorFlow runs an op to place the tensor.
    device = context.context().device_name or None
    return [
        value if type(value) is EagerTensor else EagerTensor(value, device, dtype.as_datatype_enum)
        for value, dtype in zip(values, types, strict=True)
    ]


def is_within_xla() -> bool:
    """Whether the graph being traced is part of one that XLA will compile."""
    return control_flow_util.GraphOrParentsInXlaContext(tf.compat.v1.get_default_graph())


def skip_ordering() -> None:
    """Stop the graph being traced from searching its loops for side effects to put in order."""
    tf.compat.v1.get_default_graph()._add_control_dependencies = False


def is_cpu_only() -> bool:
    """Whether TensorFlow has no other kind of device."""
    return all(device.device_type == "CPU" for device in tf.config.list_logical_devices())


def current_device() -> str:
    """The device that this thread has asked for, or an empty string."""
    return context.context().device_name


def runner(
    name: str, takes: Sequence[tf.Tensor], gives: Sequence[tf.TensorSpec], *, jit: bool
) -> Callable[[list[tf.Tensor]], list[tf.Tensor]]:
    """How to run a registered function now, without a `tf.function`'s matching of arguments."""
    inputs, outputs = _enums(takes), _enums(gives)
    function = _caller(name, inputs, outputs) if jit else name
    # Called by its own name, a function would be handed to another thread, at thrice the cost.
    attributes = ("Tin", inputs, "Tout", outputs, "f", function, "config", "", *_call_options())

    def run(tensors: list[tf.Tensor]) -> list[tf.Tensor]:
        results = execute.quick_execute(
            "StatefulPartitionedCall", len(outputs), tensors, attributes, context.context()
        )
        return results or []

    return run


def forget_calls() -> None:
    """Drop what TensorFlow has set up for every `runner`, which outlives the function called.

    It runs an op through a function that wraps it, and keeps the setups with that function.
    Clearing its whole cache instead would restart the user's seeded random ops.
    """
    for name in context.context().list_function_names():
        if name.startswith("__wrapped__StatefulPartitionedCall_"):
            context.context().remove_function(name)


def _caller(name: str, inputs: list[int], outputs: list[int]) -> str:
    """Register a function that calls `name` as a graph does, so that XLA compiles once for both."""
    function = _one_op("PartitionedCall", inputs, outputs)
    function.signature.name = f"call_{name}"
    function.node_def[0].attr["f"].func.name = name
    function.node_def[0].attr["_XlaMustCompile"].b = True
    if not context.context().has_function(function.signature.name):
        context.context().add_function_def(function)
    return function.signature.name


def call_in_graph(
    name: str, tensors: list[tf.Tensor], outputs: Sequence[tf.TensorSpec], backward: Backward
) -> list[tf.Tensor]:
    """Add a call of a registered function, under XLA, to the graph being traced."""
    with record.stop_recording():
        op = atomic_function.partitioned_call_op(
            name,
            tensors,
            is_stateful=False,
            tout=_enums(outputs),
            xla_compile_attr=tf.compat.v1.AttrValue(b=True),
        )
    op._gradient_function = lambda op, *cotangents: backward(op.inputs, cotangents)
    for result, output in zip(op.outputs, outputs, strict=True):
        result.set_shape(output.shape)
    return recorded(list(op.inputs), list(op.outputs), backward)


def tied(inputs: list[tf.Tensor], results: list[tf.Tensor], backward: Backward) -> list[tf.Tensor]:
    """Return `results`, whose gradient by `inputs` is then `backward`.

    `tf.custom_gradient` would keep `backward`, and with it the whole graph, until the process ends.
    """
    with record.stop_recording():
        copies = tf.identity_n([*results, *inputs])
    count = len(results)
    if not context.executing_eagerly():
        op = copies[0].op
        op._set_attr(_GRADIENT, tf.compat.v1.AttrValue(s=b"WrittenInPython"))
        op._gradient_function = lambda _, *by: [None] * count + backward(inputs, by[:count])
    return recorded(inputs, copies[:count], backward)


def recorded(
    inputs: list[tf.Tensor], results: list[tf.Tensor], backward: Backward
) -> list[tf.Tensor]:
    """Return `results`, after telling any gradient tape where they came from."""
    record.record_operation("kernel", results, inputs, lambda *by: backward(inputs, by))
    return results


@functools.cache
def _call_options() -> tuple[Any, ...]:
    """How to run a model's own graph: a few small ops around calls of compiled kernels."""
    config = tf.compat.v1.ConfigProto(allow_soft_placement=True)
    # Grappler would rewrite the kernels for each model, and XLA would then compile them again.
    config.graph_options.rewrite_options.disable_meta_optimizer = True
    # Waking other threads costs more than the ops do. One thread cannot serve a second device.
    if is_cpu_only():
        config.experimental.executor_type = "SINGLE_THREADED_EXECUTOR"
    executor = config.experimental.executor_type
    return "executor_type", executor, "config_proto", config.SerializeToString()


def stored(tensors: list[tf.Tensor]) -> list[tf.Tensor]:
    """The tensors, behind a barrier that XLA fuses nothing across."""
    return list(gen_xla_ops.xla_optimization_barrier(tensors))
