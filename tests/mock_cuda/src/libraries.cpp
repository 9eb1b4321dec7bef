// cuBLAS, whose calls are checked and counted, and as much of NVML as PyTorch and Ray ask.
#include <algorithm>
#include <cstring>

#include "mock.h"

using namespace mock;
#define ACCEPT(name) \
  API int name() { return 0; }

struct Blas {
  cudaStream_t stream = nullptr;
  int math = 0, pointers = 0;
  void* workspace = nullptr;
};
constexpr int kInvalidValue = 7, kExecutionFailed = 13;

// A graph keeps the address of the workspace, which must still be allocated at each replay.
static int product(cudaStream_t stream, const char* name, void* workspace = nullptr) {
  if (!dry && computes()) count(std::string("kernels without values: ") + name);
  int was_dry = std::exchange(dry, 0);
  cudaError_t error = enqueue(stream, "cuBLAS calls", name, [=] {
    if (workspace && memory_type(workspace) != cudaMemoryTypeDevice)
      device_assert("cuBLAS's workspace has been freed");
  });
  dry = was_dry;
  return error ? kExecutionFailed : 0;
}
static int gemm(Blas* blas, const char* name, int ta, int tb, int m, int n, int k, int lda, int ldb) {
  if (m < 0 || n < 0 || k < 0 || lda < std::max(1, ta ? k : m) || ldb < std::max(1, tb ? n : k))
    return kInvalidValue;
  return product(blas->stream, name, blas->workspace);
}

API int cublasCreate_v2(Blas** out) {  // the real one allocates, and so fails in a capture
  void* own;
  *out = new Blas;
  return cudaMalloc(&own, 1024) ? 1 : 0;
}
API int cublasSetStream_v2(Blas* blas, cudaStream_t stream) {
  blas->stream = stream;
  return 0;
}
API int cublasSetMathMode(Blas* blas, int mode) {
  blas->math = mode;
  return 0;
}
API int cublasGetMathMode(Blas* blas, int* mode) {
  *mode = blas->math;
  return 0;
}
API int cublasSetPointerMode_v2(Blas* blas, int mode) {
  blas->pointers = mode;
  return 0;
}
API int cublasGetPointerMode_v2(Blas* blas, int* mode) {
  *mode = blas->pointers;
  return 0;
}
ACCEPT(cublasDestroy_v2)
API int cublasSetWorkspace_v2(Blas* blas, void* workspace) {
  blas->workspace = workspace;
  return 0;
}
ACCEPT(cublasSetSmCountTarget)

#define SHAPE Blas *blas, int ta, int tb, int m, int n, int k, void *
#define GEMM(name, ...) \
  API int name(SHAPE, __VA_ARGS__) { return gemm(blas, #name, ta, tb, m, n, k, lda, ldb); }
GEMM(cublasSgemm_v2, void*, int lda, void*, int ldb)
GEMM(cublasDgemm_v2, void*, int lda, void*, int ldb)
GEMM(cublasSgemmStridedBatched, void*, int lda, long long, void*, int ldb)
GEMM(cublasDgemmStridedBatched, void*, int lda, long long, void*, int ldb)
GEMM(cublasGemmEx, void*, int, int lda, void*, int, int ldb)
GEMM(cublasSgemmEx, void*, int, int lda, void*, int, int ldb)
GEMM(cublasGemmStridedBatchedEx, void*, int, int lda, long long, void*, int, int ldb)
#define VECTOR(name) \
  API int name(Blas* blas) { return product(blas->stream, #name); }
VECTOR(cublasSgemv_v2)
VECTOR(cublasDgemv_v2)
VECTOR(cublasSdot_v2)
VECTOR(cublasDdot_v2)
VECTOR(cublasDotEx)

#define DESCRIPTOR(kind)                       \
  API int cublasLt##kind##Create(void** out) { \
    static char any;                           \
    *out = &any;                               \
    return 0;                                  \
  }                                            \
  ACCEPT(cublasLt##kind##Destroy)              \
  ACCEPT(cublasLt##kind##SetAttribute)
DESCRIPTOR(MatmulDesc)
DESCRIPTOR(MatmulPreference)
DESCRIPTOR(MatrixLayout)
using P = void*;
API int cublasLtMatmulAlgoGetHeuristic(P, P, P, P, P, P, P, int, P, int* found) {
  *found = 1;
  return 0;
}
API int cublasLtMatmul(P, P, P, P, P, P, P, P, P, P, P, P, P, P, size_t, cudaStream_t stream) {
  return product(stream, "cublasLtMatmul");
}

ACCEPT(nvmlInit)
ACCEPT(nvmlInit_v2)
ACCEPT(nvmlInitWithFlags)
ACCEPT(nvmlShutdown)
API int nvmlDeviceGetCount_v2(unsigned* n) {
  *n = setting("MOCK_CUDA_DEVICES", 1);
  return 0;
}
API int nvmlDeviceGetHandleByIndex_v2(unsigned index, uintptr_t* handle) {
  *handle = index + 1;
  return 0;
}
API int nvmlDeviceGetName(P, char* name, unsigned size) {
  strncpy(name, "Mock A100", size);
  return 0;
}
API int nvmlDeviceGetUUID(uintptr_t handle, char* text, unsigned size) {
  snprintf(text, size, "GPU-%08x", unsigned(handle));
  return 0;
}
API int nvmlSystemGetCudaDriverVersion_v2(int* version) {
  *version = CUDART_VERSION;
  return 0;
}
API int nvmlDeviceGetHandleByPciBusId_v2(const char*, uintptr_t* handle) {
  *handle = 1;
  return 0;
}
API int nvmlDeviceGetComputeRunningProcesses(P, unsigned* n) {
  *n = 0;
  return 0;
}
#define UNSUPPORTED(name) \
  API int name() { return 3; }
UNSUPPORTED(nvmlDeviceGetNvLinkRemoteDeviceType)
UNSUPPORTED(nvmlDeviceGetNvLinkRemotePciInfo_v2)
UNSUPPORTED(nvmlDeviceGetGpuFabricInfoV)
