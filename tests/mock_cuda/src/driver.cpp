// The CUDA driver, as far as Triton and PyTorch call it. Triton's kernels run, as translated by mock_ptx.py.
#include <cuda.h>
#include <dlfcn.h>
#include <elf.h>

#include <cstring>
#include <fstream>
#include <iterator>
#include <vector>

#include "mock.h"

using namespace mock;
using std::string;

struct CUmod_st {
  string ptx;
};
struct CUfunc_st {
  string name, ptx;
  void (*run)(const uint64_t*, const unsigned*, unsigned, void (*)(const char*)) = nullptr;
  const int* sizes = nullptr;  // of the parameters, ending in 0
};
static thread_local long threads;                  // launched dry
static const char* (*translate)(const char* ptx);  // gives the path of a library, or nothing
API void mock_cuda_translate_with(decltype(translate) function) { translate = function; }

// With line information, a cubin holds its own PTX, each line ended by a zero.
static string ptx_in(const char* image) {
  if (memcmp(image, ELFMAG, SELFMAG)) return "";
  auto* header = (const Elf64_Ehdr*)image;
  auto* sections = (const Elf64_Shdr*)(image + header->e_shoff);
  for (int i = 0; i < header->e_shnum; ++i)
    if (!strncmp(image + sections[header->e_shstrndx].sh_offset + sections[i].sh_name, ".nv_debug_ptx_txt",
                 17)) {
      string text(image + sections[i].sh_offset, sections[i].sh_size);
      for (char& c : text)
        if (!c) c = '\n';
      return text;
    }
  return "";
}

static CUcontext context(int index) { return CUcontext(uintptr_t(index + 1) << 8); }
API CUresult cuInit(unsigned) { return CUDA_SUCCESS; }
API CUresult cuDriverGetVersion(int* version) {
  *version = CUDA_VERSION;
  return CUDA_SUCCESS;
}
API CUresult cuDeviceGet(CUdevice* out, int index) {
  *out = index;
  return CUDA_SUCCESS;
}
API CUresult cuDeviceGetCount(int* n) {
  *n = device_count();
  return CUDA_SUCCESS;
}
API CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute which, CUdevice) {
  *value = attribute(which);
  return CUDA_SUCCESS;
}
API CUresult cuCtxGetCurrent(CUcontext* out) {
  *out = context(device);
  return CUDA_SUCCESS;
}
API CUresult cuCtxSetCurrent(CUcontext) { return CUDA_SUCCESS; }
API CUresult cuCtxGetDevice(CUdevice* out) {
  *out = device;
  return CUDA_SUCCESS;
}
API CUresult cuCtxGetLimit(size_t* value, CUlimit) {
  *value = 1 << 20;
  return CUDA_SUCCESS;
}
API CUresult cuCtxSetLimit(CUlimit, size_t) { return CUDA_SUCCESS; }
API CUresult cuDevicePrimaryCtxRetain(CUcontext* out, CUdevice index) {
  *out = context(index);
  return CUDA_SUCCESS;
}
API CUresult cuDevicePrimaryCtxGetState(CUdevice, unsigned* flags, int* active) {
  *flags = 0, *active = 1;
  return CUDA_SUCCESS;
}
API CUresult cuGetErrorString(CUresult error, const char** text) {
  *text = cudaGetErrorString(cudaError_t(error));
  return CUDA_SUCCESS;
}
API CUresult cuModuleLoadData(CUmodule* out, const void* image) {
  *out = new CUmod_st{ptx_in((const char*)image)};
  return CUDA_SUCCESS;
}
API CUresult cuModuleLoad(CUmodule* out, const char* path) {
  std::ifstream file(path, std::ios::binary);
  return file ? cuModuleLoadData(out, string(std::istreambuf_iterator<char>(file), {}).data())
              : CUDA_ERROR_FILE_NOT_FOUND;
}
API CUresult cuStreamIsCapturing(CUstream stream, CUstreamCaptureStatus* status) {
  return CUresult(cudaStreamIsCapturing(stream, (cudaStreamCaptureStatus*)status));
}
API CUresult cuModuleUnload(CUmodule) { return CUDA_SUCCESS; }
API CUresult cuModuleGetFunction(CUfunction* out, CUmodule module, const char* name) {
  count("modules loaded");
  *out = new CUfunc_st{name, module->ptx};
  return CUDA_SUCCESS;
}
API CUresult cuFuncSetAttribute(CUfunction, CUfunction_attribute, int) { return CUDA_SUCCESS; }
API CUresult cuFuncSetCacheConfig(CUfunction, CUfunc_cache) { return CUDA_SUCCESS; }
API CUresult cuFuncGetAttribute(int* value, CUfunction_attribute which, CUfunction) {
  *value = which == CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK ? 1024
           : which == CU_FUNC_ATTRIBUTE_NUM_REGS            ? 32
                                                            : 0;
  return CUDA_SUCCESS;
}
API CUresult cuOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, CUfunction, int, size_t) {
  *blocks = 2;
  return CUDA_SUCCESS;
}
API CUresult cuPointerGetAttribute(void* out, CUpointer_attribute which, CUdeviceptr address) {
  if (which != CU_POINTER_ATTRIBUTE_DEVICE_POINTER || !memory_type((void*)address))
    return CUDA_ERROR_INVALID_VALUE;
  *(CUdeviceptr*)out = address;
  return CUDA_SUCCESS;
}
API CUresult cuLaunchKernel(CUfunction f, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by,
                            unsigned bz, unsigned, CUstream stream, void** parameters, void**) {
  Work work;
  if (dry) threads += long(gx) * gy * gz * bx;
  if (computes() && !dry) {
    if (const char* path;
        !f->run && translate && !f->ptx.empty() && (path = translate(std::exchange(f->ptx, "").c_str())))
      if (void* library = dlopen(path, RTLD_NOW))
        f->run = (decltype(f->run))dlsym(library, "run"), f->sizes = (const int*)dlsym(library, "sizes");
    if (f->run) {
      std::vector<uint64_t> values;
      for (int i = 0; f->sizes[i]; ++i) memcpy(&values.emplace_back(), parameters[i], f->sizes[i]);
      work = [=] {
        const unsigned grid[] = {gx, gy, gz};
        f->run(values.data(), grid, bx, [](const char* why) { device_assert(why); });
      };
    } else {
      count("kernels without values: " + f->name);
    }
  }
  const char* kind = f->name.rfind("triton", 0) ? "kernels" : "Triton kernels";
  return CUresult(launch(stream, kind, f->name, {gx, gy, gz}, {bx, by, bz}, work));
}
API CUresult cuLaunchKernelEx(const CUlaunchConfig* c, CUfunction f, void** parameters, void** extra) {
  return cuLaunchKernel(f, c->gridDimX, c->gridDimY, c->gridDimZ, c->blockDimX, c->blockDimY, c->blockDimZ,
                        c->sharedMemBytes, c->hStream, parameters, extra);
}
API long mock_cuda_dry(int by) {
  dry += by;
  return std::exchange(threads, 0);
}
