// True values. Each of ATen's CUDA kernels first runs dry, so that its own checks, allocations and launches
// happen. Then the CPU's kernel is enqueued on the same memory. It holds bare addresses, as a CUDA graph
// does.
#include <ATen/core/Tensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/from_blob.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/cuda/CUDAStream.h>

#include <set>

#include "mock.h"

namespace {
using at::Tensor;
using c10::DispatchKey;
using c10::IValue;
using Stack = torch::jit::Stack;
using Names = std::set<std::string>;

// These do no arithmetic, or only through other operators.
const Names kLeftAlone = {"empty",         "empty_strided",       "resize_",  "set_",
                          "record_stream", "_local_scalar_dense", "is_set_to"};
// The host reads these results, or their shapes, from the device.
const Names kShapedByData = {"equal",
                             "nonzero",
                             "_unique",
                             "_unique2",
                             "unique_dim",
                             "unique_consecutive",
                             "unique_dim_consecutive",
                             "bincount",
                             "repeat_interleave"};

template <class Change>
IValue each_tensor(const IValue& value, Change change) {
  if (value.isTensor()) return value.toTensor().defined() ? IValue(change(value.toTensor())) : value;
  if (value.isDevice()) return c10::Device(c10::kCPU);
  if (!value.isList()) return value;
  c10::impl::GenericList list(value.toList().elementType());
  for (const IValue& item : value.toListRef()) list.push_back(each_tensor(item, change));
  return list;
}
Tensor on_host(const Tensor& t) {
  if (t.is_cuda())
    return at::from_blob(const_cast<void*>(t.const_data_ptr()), t.sizes(), t.strides(),
                         at::TensorOptions(t.dtype()));
  return t.unsafeGetTensorImpl()->is_wrapped_number() ? t : t.clone();  // a launch copies such arguments
}
Stack on_host(c10::ArrayRef<IValue> values) {
  Stack aliases;
  for (auto& value : values)
    aliases.push_back(each_tensor(value, [](const Tensor& t) { return on_host(t); }));
  return aliases;
}
void store(const IValue& to, const IValue& from) {
  if (to.isTensor() && to.toTensor().defined() && from.toTensor().defined()) {
    if (to.toTensor().const_data_ptr() != from.toTensor().const_data_ptr() && to.toTensor().numel())
      to.toTensor().copy_(from.toTensor());
  } else if (to.isList()) {
    for (size_t i = 0; i < to.toListRef().size(); ++i) store(to.toListRef()[i], from.toListRef()[i]);
  }
}
struct Plain : c10::impl::ForceDispatchKeyGuard {  // below autograd, autocast and any Python mode
  Plain()
      : ForceDispatchKeyGuard(
            c10::DispatchKeySet(DispatchKey::BackendSelect),
            c10::autograd_dispatch_keyset_with_ADInplaceOrView | c10::autocast_dispatch_keyset) {}
};

// The operators that only CUDA has. A GRU's workspace holds reset, update, candidate, state and hidden term.
Stack gru_cell(const Stack& in) {
  Tensor x = in[0].toTensor(), h = in[1].toTensor(), state = in[2].toTensor();
  auto type = c10::promoteTypes(x.scalar_type(), at::kFloat);
  x = x.to(type), h = h.to(type), state = state.to(type);
  if (in[3].isTensor() && in[3].toTensor().defined())
    x = x.add(in[3].toTensor()), h = h.add(in[4].toTensor());
  auto a = x.chunk(3, 1), b = h.chunk(3, 1);
  Tensor r = a[0].add(b[0]).sigmoid(), z = a[1].add(b[1]).sigmoid(), n = a[2].add(r.mul(b[2])).tanh();
  return {n.add(z.mul(state.sub(n))), at::cat({r, z, n, state, b[2]}, 1)};
}
Stack gru_cell_backward(const Stack& in) {
  auto type = c10::promoteTypes(in[0].toTensor().scalar_type(), at::kFloat);
  Tensor g = in[0].toTensor().to(type);
  auto w = in[1].toTensor().to(type).chunk(5, 1);
  auto rest = [](const Tensor& t) { return t.neg().add(1); };
  Tensor dz = g.mul(w[3].sub(w[2])).mul(w[1]).mul(rest(w[1])),
         dn = g.mul(rest(w[1])).mul(rest(w[2].square()));
  Tensor dr = dn.mul(w[4]).mul(w[0]).mul(rest(w[0]));
  Tensor dx = at::cat({dr, dz, dn}, 1), dh = at::cat({dr, dz, dn.mul(w[0])}, 1);
  return {dx, dh, g.mul(w[1]), dx.sum(0), dh.sum(0)};
}
Stack compute(const c10::OperatorHandle& op, const std::string& name, Stack stack) {
  if (name == "_thnn_fused_gru_cell") return gru_cell(stack);
  if (name == "_thnn_fused_gru_cell_backward") return gru_cell_backward(stack);
  Stack in = stack;
  op.redispatchBoxed(c10::DispatchKeySet(DispatchKey::CPU), &stack);
  if (name == "_embedding_bag" ||
      name == "_embedding_bag_forward_only") {  // the CPU may leave out each index's bag
    Tensor indices = in[1].toTensor(), starts = in[2].toTensor();
    stack[1] = indices.new_zeros({indices.numel() + 1})
                   .index_add(0, starts, starts.new_ones(starts.sizes()))
                   .cumsum(0)
                   .sub(1)
                   .slice(0, 0, -1);
    for (int i : {2, 3})
      if (in[4].toInt() == 0) stack[i] = indices.new_zeros({});  // a sum needs neither
  }
  return stack;
}

struct Shadow : c10::OperatorKernel {
  c10::SafeKernelFunction real;
  std::string name;
  Shadow(c10::SafeKernelFunction real, std::string name) : real(std::move(real)), name(std::move(name)) {}

  void operator()(const c10::OperatorHandle& op, c10::DispatchKeySet keys, Stack* stack) {
    size_t n = op.schema().arguments().size();
    Stack arguments(stack->end() - n, stack->end());
    bool is_sized = name == "repeat_interleave" && !arguments.back().isNone();
    if (kShapedByData.count(name) && !is_sized) return at_once(op, arguments, stack);
    bool crosses = name == "copy_" && arguments[0].toTensor().device() != arguments[1].toTensor().device();
    if (mock::dry || crosses || !mock::computes()) return real.callBoxed(op, keys, stack);

    long before = mock::enqueued;
    {
      struct Dry {
        Dry() { ++mock::dry; }
        ~Dry() { --mock::dry; }
      } dry;
      real.callBoxed(op, keys, stack);
    }
    if (mock::enqueued == before) return;
    Plain plain;
    Stack results = on_host(torch::jit::last(*stack, op.schema().returns().size()));
    mock::enqueue(c10::cuda::getCurrentCUDAStream(), nullptr, name,
                  [op, name = name, inputs = on_host(arguments), results] {
                    Plain plain;
                    try {
                      Stack found = compute(op, name, inputs);
                      for (size_t i = 0; i < results.size(); ++i) store(results[i], found[i]);
                    } catch (const c10::Error& error) {
                      mock::device_assert(name + ": " + error.what_without_backtrace());
                    } catch (const std::exception& error) {
                      mock::device_assert(name + ": " + error.what());
                    }
                  });
  }

  void at_once(const c10::OperatorHandle& op, const Stack& arguments, Stack* stack) {
    c10::cuda::getCurrentCUDAStream().synchronize();
    if (name == "equal" && !mock::computes()) return torch::jit::drop(*stack, 2), stack->push_back(true);
    mock::count("operators shaped by data");
    Plain plain;
    Stack inputs = on_host(arguments);
    bool has_out = op.schema().arguments().back().is_out();
    if (has_out) inputs.back() = inputs.back().toTensor().new_empty({0});
    Stack found = compute(op, name, inputs);
    torch::jit::drop(*stack, arguments.size());
    for (auto& result : found) {
      if (!result.isTensor()) return stack->push_back(result);
      const Tensor& value = result.toTensor();
      Tensor out = has_out
                       ? arguments.back().toTensor().resize_(value.sizes())
                       : arguments[0].toTensor().new_empty(value.sizes(), at::TensorOptions(value.dtype()));
      on_host(out).copy_(value);
      stack->push_back(out);
    }
  }
};
}  // namespace

API void mock_cuda_shadow_kernels() {
  struct Quiet : c10::WarningHandler {
    void process(const c10::Warning&) override {}
  } quiet;
  c10::WarningUtils::WarningHandlerGuard guard(&quiet);
  auto& dispatcher = c10::Dispatcher::singleton();
  for (auto& full : dispatcher.getAllOpNames()) {
    auto op = dispatcher.findSchema(full);
    if (!op || full.name.rfind("aten::", 0)) continue;
    std::string name = full.name.substr(6);
    if (kLeftAlone.count(name) || !(name == "copy_" || op->hasKernelForDispatchKey(DispatchKey::CUDA)))
      continue;
    auto& returns = op->schema().returns();
    if (!returns.empty() && returns[0].alias_info() && !returns[0].alias_info()->isWrite())
      continue;  // a view
    auto kernel = c10::KernelFunction::makeFromBoxedFunctor(
        std::make_unique<Shadow>(op->getComputedKernelForDispatchKey(DispatchKey::CUDA), name));
    new c10::RegistrationHandleRAII(dispatcher.registerImpl(full, DispatchKey::CUDA, std::move(kernel),
                                                            std::nullopt, nullptr, "mock-cuda"));
  }
}
