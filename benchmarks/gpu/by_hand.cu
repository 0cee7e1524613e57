// A plain kernel for one fixed model each. Trials lie on the last axis of what they save.
__device__ uint4 philox(uint4 c) {
  unsigned a = 0x1234567, b = 0x89abcdef;
  for (int r = 0; r < 10; r++, a += 0x9E3779B9, b += 0xBB67AE85)
    c = make_uint4(__umulhi(0xCD9E8D57, c.z) ^ c.y ^ a, 0xCD9E8D57 * c.z, __umulhi(0xD2511F53, c.x) ^ c.w ^ b, 0xD2511F53 * c.x);
  return c;
}
__device__ float unit(unsigned x) { return ((x >> 9) + 0.5f) * 1.1920929e-7f; }
__device__ int binomial(unsigned word, int n, float p) {  // Inversion, or Cornish and Fisher's quantile.
  float mean = n * p, u = unit(word);
  if (mean > 12) {
    float w = normcdfinvf(u), v = p * (1 - p), sd = sqrtf(n * v);
    return min(n, max(0, (int)floorf(mean + sd * w + 0.5f + (1 - 2 * p) * (w * w - 1) / 6 + w * (14 * v - 2 - w * w * (2 * v + 1)) / (72 * sd))));
  }
  float odds = p / (1 - p), term = expf(n * log1pf(-p));
  int k = 0;
  for (; u > term && k < min(n, 60); k++) { u -= term; term *= odds * (n - k) / (k + 1); }
  return k;
}
extern "C" __global__ void mixed_chain(int* out, int trials) {
  unsigned j = blockIdx.x * blockDim.x + threadIdx.x;
  if (j >= trials) return;
  int s = 999990, i = 10, r = 0;
  for (int t = 0; t < 200; t++) {
    uint4 w = philox(make_uint4(j, t, 0, 0));
    int a = binomial(w.x, s, -expm1f(-0.3e-6f * i)), b = binomial(w.y, i, 0.09516258f);
    s -= a; i += a - b; r += b;
    int row[5] = {s, i, r, a, b};
    for (int k = 0; k < 5; k++) out[(size_t)(t * 5 + k) * trials + j] = row[k];
  }
}
extern "C" __global__ void mixed_events(int* out, int trials) {
  unsigned j = blockIdx.x * blockDim.x + threadIdx.x, n = 0;
  if (j >= trials) return;
  int s = 9990, i = 10, day = 0;
  float t = 0;
  while (day < 200) {
    uint4 w = philox(make_uint4(j, n++, 0, 0));
    float infection = 0.3e-4f * s * i, rate = infection + 0.1f * i;
    t -= logf(unit(w.x)) / rate;
    if (t < 1) { bool infects = unit(w.y) * rate < infection; s -= infects; i += infects ? 1 : -1; }
    else { out[(size_t)(2 * day) * trials + j] = s; out[(size_t)(2 * day++ + 1) * trials + j] = i; t = 0; }
  }
}
extern "C" __global__ void graph_chain(int* out, const int* starts, const int* ends, int size) {  // A block a trial.
  extern __shared__ unsigned char both[];
  unsigned char *x = both, *y = both + size;
  for (int v = threadIdx.x; v < size; v += blockDim.x) x[v] = unit(philox(make_uint4(blockIdx.x, 0, v, 1)).x) < 0.01f;
  for (int t = 0; t < 100; t++) {
    __syncthreads();
    int ill = 0;
    for (int v = threadIdx.x; v < size; v += blockDim.x) {
      int near = 0, c = x[v];
      if (!c) for (int e = starts[v]; e < starts[v + 1]; e++) near += x[ends[e]] == 1;
      float p = c ? (c == 1 ? 0.1f : 0.05f) : 1 - __expf(-0.05129329f * near);
      y[v] = c = unit(philox(make_uint4(blockIdx.x, t, v, 0)).x) < p ? (c + 1) % 3 : c;
      ill += c == 1;
    }
    ill = __reduce_add_sync(~0u, ill);
    if (threadIdx.x % 32 == 0) atomicAdd(out + blockIdx.x * 100 + t, ill);
    unsigned char* z = x; x = y; y = z;
  }
}
extern "C" __global__ void walkers(int* out) {  // A block a trial, and a thread a walker. A cell's count is four bits.
  extern __shared__ unsigned grid[];
  for (int k = threadIdx.x; k < 338 * 338 / 8 + 1; k += blockDim.x) grid[k] = 0;
  uint4 w = philox(make_uint4(blockIdx.x, 0, threadIdx.x, 1));
  int x = __umulhi(w.x, 338), y = __umulhi(w.y, 338), ill = threadIdx.x < 20;
  __syncthreads();
  for (int t = 0; t < 600; t++) {
    w = philox(make_uint4(blockIdx.x, t, threadIdx.x, 0));
    x = min(337, max(0, x + (int)__umulhi(w.x, 3) - 1)); y = min(337, max(0, y + (int)__umulhi(w.y, 3) - 1));
    int cell = x * 338 + y, was = ill;
    if (was) atomicAdd(grid + cell / 8, 1u << cell % 8 * 4);
    __syncthreads();
    ill |= unit(w.z) < 1 - __expf(-1.2039728f * (grid[cell / 8] >> cell % 8 * 4 & 15));
    int total = __syncthreads_count(ill);
    if (was) atomicSub(grid + cell / 8, 1u << cell % 8 * 4);
    if (!threadIdx.x) out[blockIdx.x * 600 + t] = total;
  }
}
__device__ float4 slope(float4 y, float b, float s, float g) {
  float a = b * y.x * y.z * 1e-6f;
  return make_float4(-a, a - s * y.y, s * y.y - g * y.z, g * y.z);
}
__device__ float4 plus(float4 y, float h, float4 k) { return make_float4(y.x + h * k.x, y.y + h * k.y, y.z + h * k.z, y.w + h * k.w); }
extern "C" __global__ void seir(float* out, const float* p, int sets) {  // Runge and Kutta's steps of half a day.
  unsigned j = blockIdx.x * blockDim.x + threadIdx.x;
  if (j >= sets) return;
  float4 y = make_float4(999990, 0, 10, 0);
  float b = p[3 * j], s = p[3 * j + 1], g = p[3 * j + 2];
  for (int t = 0; t < 200; t++) {
    float4 z = y;
    for (int n = 0; n < 2; n++) {
      float4 k1 = slope(y, b, s, g), k2 = slope(plus(y, .25f, k1), b, s, g), k3 = slope(plus(y, .25f, k2), b, s, g), k4 = slope(plus(y, .5f, k3), b, s, g);
      y = plus(plus(plus(plus(y, 1.f / 12, k1), 1.f / 6, k2), 1.f / 6, k3), 1.f / 12, k4);
    }
    float row[7] = {y.x, y.y, y.z, y.w, z.x - y.x, z.x + z.y - y.x - y.y, y.w - z.w};
    for (int k = 0; k < 7; k++) out[(size_t)(t * 7 + k) * sets + j] = row[k];
  }
}
