// The CUDA runtime: devices, memory, streams, events, and stream capture with its documented rules.
#include <cxxabi.h>
#include <dlfcn.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstring>
#include <deque>
#include <map>
#include <memory>
#include <mutex>
#include <set>
#include <thread>
#include <unordered_map>
#include <vector>

#include "mock.h"

using namespace mock;
using std::string;

struct Node {
  const char* kind;
  string name;
  Work work;
};
struct CUgraph_st {
  std::vector<Node> nodes;
};
struct CUgraphExec_st {
  std::shared_ptr<std::vector<Node>> nodes;
};
struct Capture {
  unsigned long long id;
  cudaStreamCaptureMode mode;
  std::thread::id thread;
  cudaStream_t origin;
  cudaGraph_t graph = new CUgraph_st;
  std::set<cudaStream_t> streams;
  bool invalid = false, ended = false;
};
using Clock = std::map<cudaStream_t, long>;  // how many nodes of each stream lie before a point of a capture
struct CUstream_st {
  int priority = 0;
  std::shared_ptr<Capture> capture;
  Clock clock;
};
struct CUevent_st {
  unsigned flags;
  bool recorded = false;
  long position = 0;
  double ms = 0;
  std::shared_ptr<Capture> capture;
  Clock clock;
};
struct Block {
  size_t size;
  cudaMemoryType type;
  int device;
};

namespace {
struct State {
  std::recursive_mutex lock, running;
  std::map<string, long> counters;
  std::map<uintptr_t, Block> blocks;
  std::unordered_map<const void*, const char*> kernels;
  std::set<std::shared_ptr<Capture>> captures;
  std::deque<Work> queue;
  std::set<std::thread::id> launchers;
  std::atomic<long> issued = 0, done = 0;
  std::map<int, size_t> used;
  unsigned long long last_capture = 0;
  std::atomic<cudaError_t> sticky = cudaSuccess;
  void (*observer)(const char*) = nullptr;
};
State& state() {
  static State* s = new State;
  return *s;
}  // never destroyed: libraries call in at exit
#define LOCKED std::lock_guard<std::recursive_mutex> held(state().lock)
thread_local cudaError_t last_error = cudaSuccess;
thread_local cudaStreamCaptureMode thread_mode = cudaStreamCaptureModeGlobal;
struct Configuration {
  dim3 grid, block;
  size_t shared;
  cudaStream_t stream;
};
thread_local std::vector<Configuration> configurations;

CUstream_st& of(cudaStream_t s) {
  static CUstream_st* legacy = new CUstream_st;
  return uintptr_t(s) <= 2 ? *legacy : *s;
}
size_t capacity() {
  const char* gib = getenv("MOCK_CUDA_GIB");
  return (gib ? atof(gib) : 40) * (1ull << 30);
}
bool lags() {
  static bool on = setting("MOCK_CUDA_LAG", 0);
  return on;
}
void observe(const string& what) {
  count(what);
  if (state().observer) state().observer(what.c_str());
}

// With MOCK_CUDA_LAG the device is as late as it may be: work runs only when the host waits for it.
void submit(Work work) {
  if (!lags()) return work();
  LOCKED;
  state().launchers.insert(std::this_thread::get_id());
  state().queue.push_back(std::move(work)), ++state().issued;
}
void run_until(long position) {
  std::lock_guard<std::recursive_mutex> one(state().running);
  while (state().done < position) {
    Work work;
    {
      LOCKED;
      if (state().queue.empty()) return;
      work = std::move(state().queue.front());
      state().queue.pop_front();
    }
    work(), ++state().done;
  }
}
cudaError_t drain() {
  run_until(state().issued);
  return state().sticky ? last_error = state().sticky : cudaSuccess;
}

cudaError_t spoil(Capture& capture, cudaError_t error, const string& call) {
  capture.invalid = true;
  count("capture violations");
  return fail(error, call + " during a stream capture");
}
// A call that is "potentially unsafe" while a capture goes on, by cudaThreadExchangeStreamCaptureMode.
cudaError_t unsafe(const char* call) {
  LOCKED;
  if (thread_mode == cudaStreamCaptureModeRelaxed) return cudaSuccess;
  for (auto& c : state().captures) {
    bool own = c->thread == std::this_thread::get_id() && c->mode != cudaStreamCaptureModeRelaxed;
    if (own || (thread_mode == cudaStreamCaptureModeGlobal && c->mode == cudaStreamCaptureModeGlobal))
      return spoil(*c, cudaErrorStreamCaptureUnsupported, call);
  }
  return cudaSuccess;
}
cudaError_t not_captured(cudaStream_t stream, const char* call) {
  LOCKED;
  return of(stream).capture ? spoil(*of(stream).capture, cudaErrorStreamCaptureUnsupported, call)
                            : cudaSuccess;
}
#define TRY(call) \
  if (cudaError_t error = (call)) return error

cudaError_t allocate(void** out, size_t size, cudaMemoryType type) {
  LOCKED;
  *out = nullptr;
  if (!size) return cudaSuccess;
  if (type == cudaMemoryTypeDevice && state().used[device] + size > capacity())
    return last_error = cudaErrorMemoryAllocation;
  void* at = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (at == MAP_FAILED) return last_error = cudaErrorMemoryAllocation;
  if (type == cudaMemoryTypeDevice) {
    if (computes()) std::fill_n((uint32_t*)at, size / 4, 0x7ff7ffffu);  // NaN as a float, and no valid index
    long& peak = state().counters["peak device bytes"];
    peak = std::max<long>(peak, state().used[device] += size);
  }
  state().blocks[uintptr_t(*out = at)] = {size, type, device};
  return cudaSuccess;
}
cudaError_t release(void* at) {
  if (!at) return cudaSuccess;
  drain();
  LOCKED;
  auto found = state().blocks.find(uintptr_t(at));
  if (found == state().blocks.end()) return fail(cudaErrorInvalidValue, "freeing what was not allocated");
  if (found->second.type == cudaMemoryTypeDevice) state().used[found->second.device] -= found->second.size;
  // The addresses are never reused, so a graph that still names them crashes.
  mmap(at, found->second.size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED, -1, 0);
  state().blocks.erase(found);
  return cudaSuccess;
}
const Block* block_of(const void* address) {
  auto after = state().blocks.upper_bound(uintptr_t(address));
  if (after == state().blocks.begin()) return nullptr;
  --after;
  return uintptr_t(address) < after->first + after->second.size ? &after->second : nullptr;
}
string kernel_name(const void* function) {
  LOCKED;
  auto found = state().kernels.find(function);
  if (found == state().kernels.end()) return "unknown";
  char* plain = abi::__cxa_demangle(found->second, nullptr, nullptr, nullptr);
  string name = plain ? plain : found->second;
  free(plain);
  return name.substr(0, name.find('<'));
}
}  // namespace

namespace mock {
thread_local int dry = 0, device = 0;
thread_local long enqueued = 0;

long setting(const char* name, long otherwise) {
  const char* text = getenv(name);
  return text && *text ? atol(text) : otherwise;
}
bool computes() {
  static bool on = setting("MOCK_CUDA_VALUES", 1);
  return on;
}
void count(const string& name, long by) {
  LOCKED;
  state().counters[name] += by;
}
int device_count() {
  int all = setting("MOCK_CUDA_DEVICES", 1);
  const char* visible = getenv("CUDA_VISIBLE_DEVICES");
  if (!visible) return all;
  return *visible < '0' || *visible > '9'
             ? 0
             : std::min<int>(all, 1 + std::count(visible, visible + strlen(visible), ','));
}
cudaMemoryType memory_type(const void* address) {
  LOCKED;
  auto* b = block_of(address);
  return b ? b->type : cudaMemoryTypeUnregistered;
}
cudaError_t fail(cudaError_t error, const string& why) {
  fprintf(stderr, "mock-cuda: %s: %s\n", cudaGetErrorName(error), why.c_str());
  count("errors");
  return last_error = error;
}
void device_assert(const string& why) {
  if (!state().sticky) state().sticky = fail(cudaErrorAssert, why);
}

cudaError_t enqueue(cudaStream_t stream, const char* kind, const string& name, Work work) {
  ++enqueued;
  if (dry) work = nullptr;
  {
    LOCKED;
    if (auto& capture = of(stream).capture) {
      if (capture->invalid) return last_error = cudaErrorStreamCaptureInvalidated;
      ++of(stream).clock[stream];
      capture->graph->nodes.push_back({kind, name, std::move(work)});
      return cudaSuccess;
    }
    for (auto& c : state().captures)
      if (kind && c->thread == std::this_thread::get_id()) count("work that escaped a capture: " + name);
  }
  if (kind) count(kind);
  if (static bool names = setting("MOCK_CUDA_NAMES", 0); kind && names) count(string(kind) + ": " + name);
  if (work) submit(std::move(work));
  return cudaSuccess;
}
cudaError_t launch(cudaStream_t stream, const char* kind, const string& name, dim3 grid, dim3 block,
                   Work work) {
  size_t threads = size_t(block.x) * block.y * block.z;
  if (!grid.x || !grid.y || !grid.z || grid.x > 0x7fffffff || grid.y > 65535 || grid.z > 65535 || !threads ||
      threads > 1024 || block.z > 64)
    return fail(cudaErrorInvalidConfiguration, "the grid or block of " + name);
  return enqueue(stream, kind, name, std::move(work));
}
int attribute(int which) {
  switch (which) {
    case cudaDevAttrMaxThreadsPerBlock:
    case cudaDevAttrMaxBlockDimX:
    case cudaDevAttrMaxBlockDimY:
      return 1024;
    case cudaDevAttrMaxBlockDimZ:
      return 64;
    case cudaDevAttrMaxGridDimX:
      return 0x7fffffff;
    case cudaDevAttrMaxGridDimY:
    case cudaDevAttrMaxGridDimZ:
      return 65535;
    case cudaDevAttrMaxSharedMemoryPerBlock:
      return 49152;
    case cudaDevAttrMaxSharedMemoryPerBlockOptin:
      return 166912;
    case cudaDevAttrMaxSharedMemoryPerMultiprocessor:
      return 167936;
    case cudaDevAttrWarpSize:
    case cudaDevAttrMaxBlocksPerMultiprocessor:
      return 32;
    case cudaDevAttrMaxRegistersPerBlock:
    case cudaDevAttrMaxRegistersPerMultiprocessor:
      return 65536;
    case cudaDevAttrClockRate:
      return 1410000;
    case cudaDevAttrMemoryClockRate:
      return 1215000;
    case cudaDevAttrGlobalMemoryBusWidth:
      return 5120;
    case cudaDevAttrL2CacheSize:
      return 40 << 20;
    case cudaDevAttrMultiProcessorCount:
      return kMultiprocessors;
    case cudaDevAttrMaxThreadsPerMultiProcessor:
      return 2048;
    case cudaDevAttrComputeCapabilityMajor:
      return 8;
    case cudaDevAttrUnifiedAddressing:
    case cudaDevAttrCooperativeLaunch:
      return 1;
    default:
      return 0;
  }
}
}  // namespace mock

// For the Python side.
API void mock_cuda_observe(void (*observer)(const char*)) { state().observer = observer; }
API const char* mock_cuda_counters() {
  LOCKED;
  thread_local string text;
  text.clear();
  for (auto& [name, value] : state().counters) text += name + "\t" + std::to_string(value) + "\n";
  return text.c_str();
}

// Devices and errors.
API const char* cudaGetErrorName(cudaError_t error) {
#define NAMED(name) \
  if (error == name) return #name
  NAMED(cudaSuccess);
  NAMED(cudaErrorInvalidValue);
  NAMED(cudaErrorMemoryAllocation);
  NAMED(cudaErrorInvalidConfiguration);
  NAMED(cudaErrorNoDevice);
  NAMED(cudaErrorInvalidDevice);
  NAMED(cudaErrorInvalidResourceHandle);
  NAMED(cudaErrorIllegalState);
  NAMED(cudaErrorNotReady);
  NAMED(cudaErrorAssert);
  NAMED(cudaErrorCapturedEvent);
  NAMED(cudaErrorStreamCaptureUnsupported);
  NAMED(cudaErrorStreamCaptureInvalidated);
  NAMED(cudaErrorStreamCaptureMerge);
  NAMED(cudaErrorStreamCaptureUnmatched);
  NAMED(cudaErrorStreamCaptureUnjoined);
  NAMED(cudaErrorStreamCaptureIsolation);
  NAMED(cudaErrorStreamCaptureImplicit);
  NAMED(cudaErrorStreamCaptureWrongThread);
  return "a call that the mock does not have";
}
API const char* cudaGetErrorString(cudaError_t error) {
  return error == cudaErrorMemoryAllocation ? "out of memory" : cudaGetErrorName(error);
}
API cudaError_t cudaGetLastError() { return std::exchange(last_error, cudaSuccess); }
API cudaError_t cudaPeekAtLastError() { return last_error; }
API cudaError_t cudaDriverGetVersion(int* version) {
  *version = CUDART_VERSION;
  return cudaSuccess;
}
API cudaError_t cudaRuntimeGetVersion(int* version) {
  *version = CUDART_VERSION;
  return cudaSuccess;
}
API cudaError_t cudaGetDeviceCount(int* n) {
  return (*n = device_count()) ? cudaSuccess : last_error = cudaErrorNoDevice;
}
API cudaError_t cudaGetDevice(int* index) {
  *index = device;
  return cudaSuccess;
}
API cudaError_t cudaSetDevice(int index) {
  if (index < 0 || index >= device_count()) return last_error = cudaErrorInvalidDevice;
  device = index;
  return cudaSuccess;
}
API cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr which, int) {
  *value = attribute(which);
  return cudaSuccess;
}
API cudaError_t cudaGetDeviceProperties(cudaDeviceProp* p, int index) {
  *p = {};
  strcpy(p->name, "Mock A100");
  p->uuid.bytes[0] = p->pciBusID = index + 1;
  p->totalGlobalMem = capacity(), p->major = 8, p->warpSize = p->maxBlocksPerMultiProcessor = 32;
  p->multiProcessorCount = kMultiprocessors, p->maxThreadsPerBlock = 1024,
  p->maxThreadsPerMultiProcessor = 2048;
  for (int i = 0; i < 3; ++i)
    p->maxThreadsDim[i] = attribute(cudaDevAttrMaxBlockDimX + i),
    p->maxGridSize[i] = attribute(cudaDevAttrMaxGridDimX + i);
  p->sharedMemPerBlock = attribute(cudaDevAttrMaxSharedMemoryPerBlock);
  p->sharedMemPerBlockOptin = attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin);
  p->sharedMemPerMultiprocessor = attribute(cudaDevAttrMaxSharedMemoryPerMultiprocessor);
  p->regsPerBlock = p->regsPerMultiprocessor = p->totalConstMem = 65536;
  p->l2CacheSize = attribute(cudaDevAttrL2CacheSize),
  p->memoryBusWidth = attribute(cudaDevAttrGlobalMemoryBusWidth);
  p->unifiedAddressing = p->cooperativeLaunch = 1;
  return cudaSuccess;
}
API cudaError_t cudaDeviceGetPCIBusId(char* text, int size, int index) {
  snprintf(text, size, "0000:%02x:00.0", index + 1);
  return cudaSuccess;
}
API cudaError_t cudaDeviceCanAccessPeer(int* can, int, int) {
  *can = 0;
  return cudaSuccess;
}
API cudaError_t cudaDeviceGetStreamPriorityRange(int* least, int* most) {
  *least = 0, *most = -5;
  return cudaSuccess;
}
API cudaError_t cudaDeviceSynchronize() {
  {
    LOCKED;
    for (auto& c : state().captures)
      return spoil(*c, cudaErrorStreamCaptureUnsupported, "cudaDeviceSynchronize");
  }
  observe("host waits");
  return drain();
}
API cudaError_t cudaGetDriverEntryPointByVersion(const char* name, void** function, unsigned,
                                                 unsigned long long, cudaDriverEntryPointQueryResult* found) {
  static void* self = dlopen("libcuda.so.1", RTLD_LAZY);
  if (!(*function = dlsym(self, name))) *function = (void*)+[] { return cudaErrorNotSupported; };
  if (found) *found = cudaDriverEntryPointSuccess;
  return cudaSuccess;
}

// Memory.
API cudaError_t cudaMalloc(void** out, size_t size) {
  TRY(unsafe("cudaMalloc"));
  count("cudaMalloc");
  return allocate(out, size, cudaMemoryTypeDevice);
}
API cudaError_t cudaHostAlloc(void** out, size_t size, unsigned) {
  TRY(unsafe("cudaHostAlloc"));
  return allocate(out, size, cudaMemoryTypeHost);
}
API cudaError_t cudaFree(void* at) {
  TRY(unsafe("cudaFree"));
  return release(at);
}
API cudaError_t cudaFreeHost(void* at) {
  TRY(unsafe("cudaFreeHost"));
  return release(at);
}
API cudaError_t cudaMemGetInfo(size_t* left, size_t* total) {
  LOCKED;
  *left = (*total = capacity()) - state().used[device];
  return cudaSuccess;
}
API cudaError_t cudaPointerGetAttributes(cudaPointerAttributes* out, const void* address) {
  LOCKED;
  *out = {};
  if (auto* b = block_of(address))
    out->type = b->type, out->device = b->device, out->devicePointer = (void*)address;
  if (out->type != cudaMemoryTypeDevice) out->hostPointer = (void*)address;
  return cudaSuccess;
}
API cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t size, cudaMemcpyKind,
                                cudaStream_t stream) {
  if (!size) return cudaSuccess;
  cudaMemoryType target = memory_type(to), source = memory_type(from);
  bool up = source != cudaMemoryTypeDevice, down = target != cudaMemoryTypeDevice;
  if (target == cudaMemoryTypeUnregistered || source == cudaMemoryTypeUnregistered) {
    TRY(not_captured(stream, "a copy of pageable memory"));
    count("pageable copies");
  }
  Work work = [=] { memmove(to, from, size); };
  if (source == cudaMemoryTypeUnregistered && lags())  // the driver stages it before it returns
    work = [to, bytes = string((const char*)from, size)] { memcpy(to, bytes.data(), bytes.size()); };
  if (!computes() && (!(up || down) || size > 1 << 20)) work = nullptr;
  int was_dry = down ? std::exchange(dry, 0) : dry;
  cudaError_t error = enqueue(stream, up ? "uploads" : down ? "downloads" : "device copies", "memcpy", work);
  dry = was_dry;
  return error ? error : target == cudaMemoryTypeUnregistered ? drain() : cudaSuccess;
}
API cudaError_t cudaMemcpy(void* to, const void* from, size_t size, cudaMemcpyKind kind) {
  TRY(unsafe("cudaMemcpy"));
  TRY(cudaMemcpyAsync(to, from, size, kind, nullptr));
  return cudaStreamSynchronize(nullptr);
}
API cudaError_t cudaMemcpyPeerAsync(void* to, int, const void* from, int, size_t size, cudaStream_t stream) {
  return cudaMemcpyAsync(to, from, size, cudaMemcpyDefault, stream);
}
API cudaError_t cudaMemsetAsync(void* at, int value, size_t size, cudaStream_t stream) {
  return enqueue(stream, "memsets", "memset", computes() ? Work([=] { memset(at, value, size); }) : nullptr);
}
API cudaError_t cudaMemset(void* at, int value, size_t size) {
  return cudaMemsetAsync(at, value, size, nullptr);
}

// Kernels that were compiled ahead of time. They are checked and counted, and do nothing.
API void** __cudaRegisterFatBinary(void*) {
  static void* handle;
  return &handle;
}
API void __cudaRegisterFatBinaryEnd(void**) {}
API void __cudaUnregisterFatBinary(void**) {}
API void __cudaRegisterVar() {}
API void __cudaRegisterFunction(void**, const char* host, char*, const char* name) {
  LOCKED;
  state().kernels[host] = name;
}
API cudaError_t __cudaGetKernel(const void** kernel, const void* host) {
  *kernel = host;
  return cudaSuccess;
}
API unsigned __cudaPushCallConfiguration(dim3 grid, dim3 block, size_t shared, cudaStream_t stream) {
  configurations.push_back({grid, block, shared, stream});
  return 0;
}
API cudaError_t __cudaPopCallConfiguration(dim3* grid, dim3* block, size_t* shared, cudaStream_t* stream) {
  auto c = configurations.back();
  configurations.pop_back();
  *grid = c.grid, *block = c.block, *shared = c.shared, *stream = c.stream;
  return cudaSuccess;
}
API cudaError_t cudaLaunchKernel(const void* function, dim3 grid, dim3 block, void**, size_t shared,
                                 cudaStream_t stream) {
  thread_local std::unordered_map<const void*, string> names;
  string& name = names[function];
  if (name.empty()) name = kernel_name(function);
  if (shared > size_t(attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin)))
    return fail(cudaErrorInvalidValue, "the shared memory of " + name);
  if (!dry && computes()) count("kernels without values: " + name);
  return launch(stream, "kernels", name, grid, block, nullptr);
}
API cudaError_t __cudaLaunchKernel(const void* function, dim3 grid, dim3 block, void** args, size_t shared,
                                   cudaStream_t stream) {
  return cudaLaunchKernel(function, grid, block, args, shared, stream);
}
API cudaError_t cudaLaunchKernelExC(const cudaLaunchConfig_t* c, const void* function, void** args) {
  return cudaLaunchKernel(function, c->gridDim, c->blockDim, args, c->dynamicSmemBytes, c->stream);
}
API cudaError_t cudaFuncGetAttributes(cudaFuncAttributes* out, const void*) {
  *out = {};
  out->maxThreadsPerBlock = 1024, out->numRegs = 32, out->ptxVersion = out->binaryVersion = 80,
  out->maxDynamicSharedSizeBytes = 49152;
  return cudaSuccess;
}
API cudaError_t cudaFuncSetAttribute(const void*, cudaFuncAttribute, int) { return cudaSuccess; }
API cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessorWithFlags(int* blocks, const void*, int threads,
                                                                       size_t, unsigned) {
  *blocks = std::clamp(2048 / std::max(threads, 1), 1, 32);
  return cudaSuccess;
}

// Streams and events.
API cudaError_t cudaStreamCreateWithPriority(cudaStream_t* out, unsigned, int priority) {
  *out = new CUstream_st{priority};
  return cudaSuccess;
}
API cudaError_t cudaStreamCreateWithFlags(cudaStream_t* out, unsigned flags) {
  return cudaStreamCreateWithPriority(out, flags, 0);
}
API cudaError_t cudaStreamCreate(cudaStream_t* out) { return cudaStreamCreateWithPriority(out, 0, 0); }
API cudaError_t cudaStreamDestroy(cudaStream_t) { return cudaSuccess; }
API cudaError_t cudaStreamGetPriority(cudaStream_t stream, int* priority) {
  *priority = of(stream).priority;
  return cudaSuccess;
}
API cudaError_t cudaStreamQuery(cudaStream_t stream) {
  TRY(not_captured(stream, "cudaStreamQuery"));
  return drain();
}
API cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  observe("host waits");
  TRY(not_captured(stream, "cudaStreamSynchronize"));
  TRY(unsafe("cudaStreamSynchronize"));
  return drain();
}
API cudaError_t cudaEventCreateWithFlags(cudaEvent_t* out, unsigned flags) {
  *out = new CUevent_st{flags};
  return cudaSuccess;
}
API cudaError_t cudaEventCreate(cudaEvent_t* out) { return cudaEventCreateWithFlags(out, 0); }
API cudaError_t cudaEventDestroy(cudaEvent_t event) {
  LOCKED;
  delete event;
  return cudaSuccess;
}
API cudaError_t cudaEventRecordWithFlags(cudaEvent_t event, cudaStream_t stream, unsigned flags) {
  LOCKED;
  event->capture = flags & cudaEventRecordExternal ? nullptr : of(stream).capture;
  event->clock = of(stream).clock, event->recorded = true, event->position = state().issued;
  event->ms =
      std::chrono::duration<double, std::milli>(std::chrono::steady_clock::now().time_since_epoch()).count();
  return cudaSuccess;
}
API cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  return cudaEventRecordWithFlags(event, stream, 0);
}
static cudaError_t readable(cudaEvent_t event, const char* call) {
  LOCKED;
  if (event->capture)
    return spoil(*event->capture, cudaErrorCapturedEvent, string(call) + " of an event recorded");
  return unsafe(call);
}
API cudaError_t cudaEventQuery(cudaEvent_t event) {
  TRY(readable(event, "cudaEventQuery"));
  if (state().done >= event->position) return state().sticky;
  bool drives;
  {
    LOCKED;
    drives = state().launchers.count(std::this_thread::get_id());
  }
  if (drives) run_until(event->position);  // ready for the next query
  return cudaErrorNotReady;
}
API cudaError_t cudaEventSynchronize(cudaEvent_t event) {
  observe("host waits");
  TRY(readable(event, "cudaEventSynchronize"));
  run_until(event->position);
  return state().sticky;
}
API cudaError_t cudaEventElapsedTime(float* ms, cudaEvent_t start, cudaEvent_t end) {
  for (auto event : {start, end}) {
    TRY(readable(event, "cudaEventElapsedTime"));
    if (!event->recorded || event->flags & cudaEventDisableTiming)
      return fail(cudaErrorInvalidResourceHandle, "an event without a time");
  }
  *ms = end->ms - start->ms;
  return cudaSuccess;
}
API cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned flags) {
  LOCKED;
  CUstream_st& s = of(stream);
  bool inside = event->capture && !event->capture->ended;
  if (s.capture && event->recorded && !inside && !(flags & cudaEventWaitExternal))
    return spoil(*s.capture, cudaErrorStreamCaptureIsolation, "a wait for uncaptured work");
  if (!inside) return cudaSuccess;
  if (s.capture && s.capture != event->capture)
    return spoil(*s.capture, cudaErrorStreamCaptureMerge, "a wait for another capture");
  if (uintptr_t(stream) <= 1)
    return spoil(*event->capture, cudaErrorStreamCaptureImplicit, "a wait of the legacy stream");
  (s.capture = event->capture)->streams.insert(stream);
  for (auto [other, nodes] : event->clock) s.clock[other] = std::max(s.clock[other], nodes);
  return cudaSuccess;
}

// Capture and graphs.
API cudaError_t cudaThreadExchangeStreamCaptureMode(cudaStreamCaptureMode* mode) {
  std::swap(*mode, thread_mode);
  return cudaSuccess;
}
API cudaError_t cudaStreamBeginCapture(cudaStream_t stream, cudaStreamCaptureMode mode) {
  LOCKED;
  if (uintptr_t(stream) <= 1) return fail(cudaErrorStreamCaptureUnsupported, "capturing the legacy stream");
  if (stream->capture) return fail(cudaErrorIllegalState, "the stream is being captured already");
  stream->capture.reset(new Capture{++state().last_capture, mode, std::this_thread::get_id(), stream});
  stream->capture->streams.insert(stream);
  state().captures.insert(stream->capture);
  return cudaSuccess;
}
API cudaError_t cudaStreamEndCapture(cudaStream_t stream, cudaGraph_t* graph) {
  LOCKED;
  auto capture = of(stream).capture;
  *graph = nullptr;
  if (!capture) return fail(cudaErrorIllegalState, "the stream is not being captured");
  if (capture->origin != stream)
    return spoil(*capture, cudaErrorStreamCaptureUnmatched, "an end on another stream");
  if (capture->mode != cudaStreamCaptureModeRelaxed && capture->thread != std::this_thread::get_id())
    return spoil(*capture, cudaErrorStreamCaptureWrongThread, "an end in another thread");
  bool joined = true;
  for (auto other : capture->streams) joined &= stream->clock[other] >= other->clock[other];
  for (auto other : capture->streams) other->capture.reset(), other->clock.clear();
  capture->ended = true;
  state().captures.erase(capture);
  if (capture->invalid) return last_error = cudaErrorStreamCaptureInvalidated;
  if (!joined) return spoil(*capture, cudaErrorStreamCaptureUnjoined, "a stream was forked and not joined");
  count("captures");
  string prefix = "graph " + std::to_string(capture->id) + ": ";
  for (auto& node : capture->graph->nodes)
    if (node.kind) count(prefix + node.kind);
  *graph = capture->graph;
  return cudaSuccess;
}
API cudaError_t cudaStreamGetCaptureInfo(cudaStream_t stream, cudaStreamCaptureStatus* status,
                                         unsigned long long* id, cudaGraph_t* graph,
                                         const cudaGraphNode_t** nodes, const cudaGraphEdgeData** edges,
                                         size_t* n) {
  LOCKED;
  auto& capture = of(stream).capture;
  *status = !capture           ? cudaStreamCaptureStatusNone
            : capture->invalid ? cudaStreamCaptureStatusInvalidated
                               : cudaStreamCaptureStatusActive;
  if (capture && id) *id = capture->id;
  if (capture && graph) *graph = capture->graph;
  if (nodes) *nodes = nullptr;
  if (edges) *edges = nullptr;
  if (n) *n = 0;
  return cudaSuccess;
}
API cudaError_t cudaStreamIsCapturing(cudaStream_t stream, cudaStreamCaptureStatus* status) {
  return cudaStreamGetCaptureInfo(stream, status, nullptr, nullptr, nullptr, nullptr, nullptr);
}
API cudaError_t cudaGraphGetNodes(cudaGraph_t graph, cudaGraphNode_t*, size_t* n) {
  *n = graph->nodes.size();
  return cudaSuccess;
}
API cudaError_t cudaGraphDestroy(cudaGraph_t graph) {
  delete graph;
  return cudaSuccess;
}
API cudaError_t cudaGraphInstantiateWithFlags(cudaGraphExec_t* out, cudaGraph_t graph, unsigned long long) {
  *out = new CUgraphExec_st{std::make_shared<std::vector<Node>>(graph->nodes)};
  return cudaSuccess;
}
API cudaError_t cudaGraphExecDestroy(cudaGraphExec_t graph) {
  TRY(unsafe("cudaGraphExecDestroy"));
  delete graph;
  return cudaSuccess;
}
API cudaError_t cudaGraphLaunch(cudaGraphExec_t graph, cudaStream_t stream) {
  return enqueue(stream, "replays", "graph", [nodes = graph->nodes] {
    for (auto& node : *nodes)
      if (node.work) node.work();
  });
}
