// What the parts of the mock share. Device memory is host memory, and a stream runs its work at once.
#pragma once
#include <cuda_runtime_api.h>

#include <cstdint>
#include <functional>
#include <string>
#include <utility>

#define API extern "C" __attribute__((visibility("default")))

namespace mock {
using Work = std::function<void()>;
constexpr int kMultiprocessors = 108;  // an A100's

// Runs the work, or records it if the stream is being captured. `kind` is the counter that it adds to.
cudaError_t enqueue(cudaStream_t stream, const char* kind, const std::string& name, Work work);
cudaError_t launch(cudaStream_t stream, const char* kind, const std::string& name, dim3 grid, dim3 block,
                   Work work);
// Sets this thread's last error, and logs why.
cudaError_t fail(cudaError_t error, const std::string& why);
// As a failed assertion in a kernel: every later wait fails.
void device_assert(const std::string& why);
void count(const std::string& name, long by = 1);
int attribute(int which);
int device_count();
cudaMemoryType memory_type(const void* address);
long setting(const char* name, long otherwise);
bool computes();  // MOCK_CUDA_VALUES

// While a thread is dry, what it enqueues is checked and counted, and writes no device memory.
extern thread_local int dry;
extern thread_local long enqueued;
extern thread_local int device;
}  // namespace mock
