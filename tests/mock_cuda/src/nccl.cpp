// NCCL between the processes of one machine, through a shared file. Ranks that disagree on a call fail.
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cstring>
#include <random>

#include "mock.h"

using namespace mock;
using std::string;

namespace {
constexpr size_t kPiece = 1 << 20;
constexpr size_t kBytes[] = {1, 1, 4, 4, 8, 8, 2, 4, 8, 2};  // by ncclDataType_t
enum { kSystemError = 2, kInvalidArgument = 4, kRemoteError = 6 };
struct Id {
  char path[128];
};
struct Slot {
  std::atomic<long> arrivals;
  char call[120];
  alignas(64) char data[kPiece];
};
struct Comm {
  int rank, size;
  Slot* slots;
  std::atomic<int> error = 0;

  bool meet() {
    long mine = ++slots[rank].arrivals;
    for (int other = 0; other < size; ++other)
      while (slots[other].arrivals < mine) {
        if (error) return false;
        usleep(200);
      }
    return true;
  }
  // Every rank shows its bytes piece by piece, and `take` reads them from the slots.
  void exchange(const string& call, const char* mine, size_t bytes,
                const std::function<void(size_t, size_t)>& take) {
    for (size_t at = 0; at < bytes && !error; at += kPiece) {
      size_t length = std::min(kPiece, bytes - at);
      strncpy(slots[rank].call, call.c_str(), sizeof slots->call - 1);
      memcpy(slots[rank].data, mine + at, length);
      if (!meet()) return;
      for (int other = 0; other < size; ++other)
        if (call != slots[other].call)
          return error = kRemoteError, device_assert(call + " met " + slots[other].call);
      take(at, length);
      meet();
    }
  }
};

template <class T>
void reduce(Comm* comm, int op, char* out, size_t bytes) {
  T* to = (T*)out;
  memcpy(out, comm->slots[0].data, bytes);
  for (int other = 1; other < comm->size; ++other)
    for (size_t i = 0; i < bytes / sizeof(T); ++i) {
      T a = to[i], b = ((T*)comm->slots[other].data)[i];
      to[i] = op == 0 ? a + b : op == 1 ? a * b : op == 2 ? std::max(a, b) : std::min(a, b);
    }
}
constexpr decltype(&reduce<float>) kReducers[] = {
    reduce<int8_t>,   reduce<uint8_t>, reduce<int32_t>, reduce<uint32_t>, reduce<int64_t>,
    reduce<uint64_t>, nullptr,         reduce<float>,   reduce<double>,   nullptr};

int collective(Comm* comm, cudaStream_t stream, const string& name, const void* from, size_t n, int type,
               std::function<void(size_t, size_t)> take) {
  string call = name + " of " + std::to_string(n) + " items of type " + std::to_string(type);
  return enqueue(stream, "collectives", name,
                 [=] { comm->exchange(call, (const char*)from, n * kBytes[type], take); })
             ? 1
             : 0;
}
}  // namespace

API int ncclGetUniqueId(Id* id) {
  *id = {};
  snprintf(id->path, sizeof id->path, "/mock-nccl-%d-%x", getpid(), std::random_device()());
  return 0;
}
API int ncclCommInitRankConfig(Comm** out, int size, Id id, int rank, void*) {
  void* own;
  if (cudaMalloc(&own, 1024)) return 1;  // as the real one, it cannot start in a capture
  int file = shm_open(id.path, O_CREAT | O_RDWR, 0600);
  if (file < 0 || ftruncate(file, size * sizeof(Slot))) return kSystemError;
  *out = new Comm{rank, size,
                  (Slot*)mmap(nullptr, size * sizeof(Slot), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0)};
  close(file);
  (*out)->meet();
  shm_unlink(id.path);
  return 0;
}
API int ncclCommInitRank(Comm** out, int size, Id id, int rank) {
  return ncclCommInitRankConfig(out, size, id, rank, nullptr);
}
API int ncclCommGetAsyncError(Comm* comm, int* error) {
  *error = comm->error;
  return 0;
}
API int ncclCommCount(Comm* comm, int* size) {
  *size = comm->size;
  return 0;
}
API int ncclCommUserRank(Comm* comm, int* rank) {
  *rank = comm->rank;
  return 0;
}
API int ncclCommAbort(Comm* comm) {
  comm->error = kRemoteError;
  return 0;
}
API int ncclCommFinalize(Comm*) { return cudaStreamQuery(nullptr) ? 1 : 0; }
API int ncclCommDestroy(Comm*) { return 0; }
API int ncclGroupStart() { return 0; }
API int ncclGroupEnd() { return 0; }
API int ncclAllReduce(const void* from, char* to, size_t n, int type, int op, Comm* comm,
                      cudaStream_t stream) {
  if (type > 9 || !kReducers[type] || op > 3) return kInvalidArgument;
  return collective(comm, stream, "all-reduce " + std::to_string(op), from, n, type,
                    [=](size_t at, size_t bytes) { kReducers[type](comm, op, to + at, bytes); });
}
API int ncclAllGather(const void* from, char* to, size_t n, int type, Comm* comm, cudaStream_t stream) {
  return collective(comm, stream, "all-gather", from, n, type, [=](size_t at, size_t bytes) {
    for (int other = 0; other < comm->size; ++other)
      memcpy(to + other * n * kBytes[type] + at, comm->slots[other].data, bytes);
  });
}
API int ncclBcast(char* data, size_t n, int type, int root, Comm* comm, cudaStream_t stream) {
  return collective(comm, stream, "broadcast", data, n, type,
                    [=](size_t at, size_t bytes) { memcpy(data + at, comm->slots[root].data, bytes); });
}
