/* Dense algebra on blocks that are stored by rows. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* One cached library may serve unlike machines, so the processor is chosen when it loads. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define VECTORIZED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define VECTORIZED
#endif

/* Pivots are sought within blocks of up to this many rows; larger ones are halved. */
enum { BLOCK = 16 };

/* compiler.py defines BlasInt as SciPy has it. */
typedef void Gemm(char *, char *, BlasInt *, BlasInt *, BlasInt *, double *, const double *,
                  BlasInt *, const double *, BlasInt *, double *, double *, BlasInt *);

static Gemm *blas_gemm;

static void use_gemm(uintptr_t address) { blas_gemm = (Gemm *)address; }

/* C = alpha op(A) B + beta C, for C of shape (m, n). BLAS sees the transposes. */
static void gemm(char *op, BlasInt m, BlasInt n, BlasInt k, double alpha, const double *a,
                 BlasInt lda, const double *b, BlasInt ldb, double beta, double *c, BlasInt ldc) {
  if (m > 0 && n > 0 && k > 0)
    blas_gemm("N", op, &n, &m, &k, &alpha, b, &ldb, a, &lda, &beta, c, &ldc);
}

static inline void add_scaled(double *restrict to, double factor, const double *restrict from,
                              int width) {
  for (int j = 0; j < width; j++) to[j] += factor * from[j];
}

/* Partial sums let the compiler vectorize without a licence to reorder. */
static inline double dot(const double *one, const double *other, int width) {
  double sums[4] = {0};
  int j = 0;
  for (; j + 4 <= width; j += 4)
    for (int lane = 0; lane < 4; lane++) sums[lane] += one[j + lane] * other[j + lane];
  for (; j < width; j++) sums[0] += one[j] * other[j];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* Invert a block by Gauss-Jordan elimination with row pivoting. Returns 1 at a zero pivot. */
VECTORIZED static int invert(int n, const double *matrix, size_t stride, double a[BLOCK][BLOCK]) {
  int swaps[BLOCK];
  memset(a, 0, n * sizeof a[0]);
  for (int i = 0; i < n; i++) memcpy(a[i], matrix + i * stride, n * sizeof(double));
  for (int k = 0; k < n; k++) {
    int best = k;
    for (int i = k + 1; i < n; i++)
      if (fabs(a[i][k]) > fabs(a[best][k])) best = i;
    if (a[best][k] == 0) return 1;
    double row[BLOCK], keep[BLOCK], scale = 1 / a[best][k];
    for (int j = 0; j < BLOCK; j++) keep[j] = j != k, row[j] = scale * (j != k ? a[best][j] : 1);
    memmove(a[best], a[k], sizeof a[0]);
    swaps[k] = best;
    for (int i = 0; i < n; i++) {
      double factor = a[i][k];
      for (int j = 0; j < BLOCK; j++) a[i][j] = keep[j] * a[i][j] - factor * row[j];
    }
    memcpy(a[k], row, sizeof row);
  }
  for (int k = n - 1; k >= 0; k--)
    for (int i = 0; i < n && swaps[k] != k; i++) {
      double kept = a[i][k];
      a[i][k] = a[i][swaps[k]], a[i][swaps[k]] = kept;
    }
  return 0;
}

/* Given n rows [A | B] of `width` columns, set X = -inv(A) B. The rows are spoilt, and `work` needs
   room for twice as many entries. Unlike LAPACK's solvers, this does nearly all its work in matrix
   products. Returns 1 at a zero pivot. */
static int solve(int n, int width, double *rows, size_t stride, double *x, size_t x_stride,
                 double *work) {
  int rest = width - n;
  if (n <= BLOCK) {
    double inverse[BLOCK][BLOCK];
    if (invert(n, rows, stride, inverse)) return 1;
    gemm("N", n, rest, n, -1, inverse[0], BLOCK, rows + n, stride, 0, x, x_stride);
    return 0;
  }
  int first = (n / BLOCK + 1) / 2 * BLOCK, second = n - first, others = width - first;
  double *upper = work, *lower = rows + first * stride, *x_lower = x + first * x_stride;
  work += (size_t)first * others;
  if (solve(first, width, rows, stride, upper, others, work)) return 1;
  gemm("N", second, others, first, 1, lower, stride, upper, others, 1, lower + first, stride);
  if (solve(second, others, lower + first, stride, x_lower, x_stride, work)) return 1;
  for (size_t i = 0; i < (size_t)first; i++)
    memcpy(x + i * x_stride, upper + i * others + second, rest * sizeof(double));
  gemm("N", first, rest, second, 1, upper, others, x_lower, x_stride, 1, x, x_stride);
  return 0;
}
