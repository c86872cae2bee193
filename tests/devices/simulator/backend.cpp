// What torch's CPU build lacks to make a tensor on "cuda" or "mps": an allocator, a device guard
// and the device's hooks. The memory is the host's, so either side can alias the other's tensors.

#include <ATen/EmptyTensor.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <ATen/detail/MPSHooksInterface.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/csrc/utils/pybind.h>

using namespace c10;

static DeviceType simulated;
static thread_local DeviceIndex current = 0;

template <DeviceType Type>
struct Guard : impl::NoOpDeviceGuardImpl<Type> {
  Device getDevice() const override { return Device(Type, current); }
  void setDevice(Device device) const override { uncheckedSetDevice(device); }
  void uncheckedSetDevice(Device device) const noexcept override {
    if (device.has_index()) current = device.index();
  }
  Device exchangeDevice(Device device) const override {
    Device old = getDevice();
    setDevice(device);
    return old;
  }
  DeviceIndex deviceCount() const noexcept override { return Type == kCUDA ? 2 : 1; }

  // Every kernel has finished when it returns, so streams and events have nothing to do.
  Stream getStream(Device device) const noexcept override { return Stream(Stream::DEFAULT, device); }
  Stream getDefaultStream(Device device) const override { return getStream(device); }
  Stream exchangeStream(Stream stream) const noexcept override { return stream; }
  void record(void**, const Stream&, const DeviceIndex, const EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  void synchronizeDevice(const DeviceIndex) const override {}
};

struct HostMemory : Allocator {
  DataPtr allocate(size_t bytes) override {
    void* data = alloc_cpu(bytes);
    return {data, data, &free_cpu, Device(simulated, current)};
  }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    default_copy_data(to, from, bytes);
  }
} allocator;

template <class Interface>
struct Hooks : Interface {
  void init() const override {}
  bool isBuilt() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  bool isPinnedPtr(const void*) const override { return false; }
  Allocator* getPinnedMemoryAllocator() const override { return GetCPUAllocator(); }
};

template <DeviceType Type, class Interface>
void install(const Interface& stub) {
  simulated = Type;
  SetAllocator(Type, &allocator, /*priority=*/9);
  impl::DeviceGuardImplRegistrar registrar(Type, new Guard<Type>);
  new ((void*)&stub) Hooks<Interface>;  // torch has settled on its stub, so replace that in place.
}

// The same memory as a tensor on `device`. It keeps the original storage alive.
at::Tensor alias(const at::Tensor& tensor, Device device) {
  auto* owner = new Storage(tensor.storage());
  DataPtr data(owner->mutable_data(), owner, [](void* kept) { delete (Storage*)kept; }, device);
  Storage storage(Storage::use_byte_size_t(), owner->nbytes(), std::move(data),
                  device.is_cpu() ? GetCPUAllocator() : &allocator, /*resizable=*/true);
  auto key = device.is_cpu() ? DispatchKey::CPU : device.is_cuda() ? DispatchKey::CUDA : DispatchKey::MPS;
  auto result = at::detail::make_tensor<TensorImpl>(std::move(storage), DispatchKeySet(key), tensor.dtype());
  auto* fields = result.unsafeGetTensorImpl();
  fields->set_sizes_and_strides(tensor.sizes(), tensor.strides(), tensor.storage_offset());
  fields->_set_conj(tensor.is_conj());
  fields->_set_neg(tensor.is_neg());
  return result;
}

PYBIND11_MODULE(backend, module) {
  module.def("install_cuda", [] { install<kCUDA>(at::detail::getCUDAHooks()); });
  module.def("install_mps", [] { install<kMPS>(at::detail::getMPSHooks()); });
  module.def("on_host", [](const at::Tensor& tensor) { return alias(tensor, Device(kCPU)); });
  module.def("on_device", [](const at::Tensor& tensor, int index) {
    return alias(tensor, Device(simulated, index));
  });
  module.def("current", [] { return (int)current; });
  module.def("select", [](int index) { current = index; });
}
