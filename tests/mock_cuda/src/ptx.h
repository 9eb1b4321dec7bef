/* What a kernel from mock_ptx.py runs on. It declares libm itself, since the headers double the time of a
 * build. */
typedef unsigned char u8, b8, pred;
typedef unsigned short u16, b16;
typedef unsigned u32, b32;
typedef unsigned long long u64, b64;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;
typedef _Float16 f16;
typedef float f32;
typedef double f64;
double exp2(double), log2(double), sqrt(double), sin(double), cos(double), tanh(double), fabs(double),
    nearbyint(double), trunc(double), floor(double), ceil(double), fmin(double, double), fmax(double, double),
    copysign(double, double), fma(double, double, double);
float fmaf(float, float, float);
int fesetround(int);
#ifdef __x86_64__
enum { FE_TONEAREST, FE_DOWNWARD = 0x400, FE_UPWARD = 0x800, FE_TOWARDZERO = 0xc00 };
#else
#include <fenv.h>
#endif
#define NAN __builtin_nanf("")
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

typedef union {
  u64 u64, b64;
  s64 s64;
  f64 f64;
  u32 u32, b32;
  s32 s32;
  f32 f32;
  u16 u16, b16;
  s16 s16;
  f16 f16;
  u8 u8, b8, pred;
  s8 s8;
} R;
typedef struct {
  int stop, turn, done;
  R r[REGISTERS];
  _Alignas(16) char local[LOCAL];
} Thread;
static Thread all[1024];
static R shown[2][1024];
static _Alignas(16) char shared[166912], nowhere[32];
static const u64* parameters;
static const u32* grid;
static u32 block[3], threads;
static const char* failure;

static inline void* aligned(char* at, int size) {
  return (u64)at % size ? failure = "misaligned address", nowhere : at;
}
static inline f32 from_bf16(u32 v) { return ((R){v << 16}).f32; }
static inline u32 to_bf16(f32 v) {
  u32 b = ((R){.f32 = v}).u32;
  return v != v ? 0x7fff : (b + 0x7fff + (b >> 16 & 1)) >> 16;
}
static inline u32 to_f16(f32 v) { return ((R){.f16 = v}).u16; }
static inline __int128 saturated(f64 v, int bits, int has_sign) {
  __int128 top = (__int128)1 << (bits - has_sign), bottom = has_sign ? -top : 0;
  return v != v ? 0 : v >= top ? top - 1 : v <= bottom ? bottom : (__int128)v;
}
static inline s64 field(__int128 v, int at, int length, int has_sign) {
  __int128 one = 1, part = v >> at & ((one << length) - 1);
  return has_sign && length && part >> (length - 1) ? part - (one << length) : part;
}
static inline u64 inserted(u64 part, u64 into, int at, int length) {
  u64 mask = (((__int128)1 << length) - 1) << at;
  return into & ~mask | part << at & mask;
}
static inline u32 permuted(u64 a, u64 b, u32 picks) {
  u32 out = 0;
  for (int i = 0; i < 4; ++i, picks >>= 4) {
    u32 byte = (b << 32 | a) >> 8 * (picks & 7) & 255;
    out |= (picks & 8 ? (byte >> 7) * 255 : byte) << 8 * i;
  }
  return out;
}
/* The lane that a shuffle reads, or -1 if that is out of range. */
static inline int limit(int lane, u32 c) { return lane & c >> 8 & 31 | c & 31 & ~(c >> 8); }
static inline int lane_up(int lane, int b, u32 c) { return lane - b >= limit(lane, c) ? lane - b : -1; }
static inline int lane_down(int lane, int b, u32 c) { return lane + b <= limit(lane, c) ? lane + b : -1; }
static inline int lane_bfly(int lane, int b, u32 c) { return (lane ^ b) <= limit(lane, c) ? lane ^ b : -1; }
static inline int lane_idx(int lane, int b, u32 c) {
  int j = lane & c >> 8 & 31 | b & ~(c >> 8);
  return j <= limit(lane, c) ? j : -1;
}

static int resume(Thread*, u32 tid);
void run(const u64* values, const u32* blocks, u32 size, void (*fail)(const char*)) {
  parameters = values, grid = blocks, threads = size, failure = 0;
  for (block[2] = 0; block[2] < grid[2]; ++block[2])
    for (block[1] = 0; block[1] < grid[1]; ++block[1])
      for (block[0] = 0; block[0] < grid[0]; ++block[0]) {
        for (u32 i = 0; i < size; ++i) all[i].stop = all[i].turn = all[i].done = 0;
        for (u32 left = size; left;)
          for (u32 i = 0; i < size; ++i) {
            if (!all[i].done && !resume(all + i, i)) all[i].done = 1, --left;
            if (failure) return fail(failure);
          }
      }
}
