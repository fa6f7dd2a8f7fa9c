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

/* Up to this many pivots, plain loops beat the overhead of LAPACK's calls. */
enum { FEW_PIVOTS = 24 };

void *dgemm, *dtrsm, *dgetrf, *dgetri;

typedef void Gemm(char *, char *, int *, int *, int *, double *, const double *, int *,
                  const double *, int *, double *, double *, int *);
typedef void Trsm(char *, char *, char *, char *, int *, int *, double *, double *, int *,
                  double *, int *);
typedef void Getrf(int *, int *, double *, int *, int *, int *);
typedef void Getri(int *, double *, int *, int *, double *, int *, int *);

/* C = alpha op(A) B + beta C, for C of shape (m, n). BLAS sees the transposes. */
static void gemm(char *op, int m, int n, int k, double alpha, const double *a, int lda,
                 const double *b, int ldb, double beta, double *c, int ldc) {
  if (m > 0 && n > 0 && k > 0)
    ((Gemm *)dgemm)("N", op, &n, &m, &k, &alpha, b, &ldb, a, &lda, &beta, c, &ldc);
}

static inline void swap_rows(double *restrict one, double *restrict other, int width) {
  for (int j = 0; j < width; j++) {
    double kept = one[j];
    one[j] = other[j];
    other[j] = kept;
  }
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

VECTORIZED static int solve_few(int n, int width, double *front, double *solution) {
  for (int k = 0; k < n; k++) {
    double *row = front + k * width, *best = row;
    for (double *other = row + width; other < front + n * width; other += width)
      if (fabs(other[k]) > fabs(best[k])) best = other;
    if (best[k] == 0) return 1;
    if (best != row) swap_rows(row + k, best + k, width - k);
    double scale = 1 / row[k];
    for (int j = k + 1; j < width; j++) row[j] *= scale;
    for (double *other = front; other < front + n * width; other += width)
      if (other != row && other[k] != 0)
        add_scaled(other + k + 1, -other[k], row + k + 1, width - k - 1);
  }
  for (int i = 0; i < n; i++)
    for (int j = n; j < width; j++) *solution++ = -front[i * width + j];
  return 0;
}

/* Given the first n rows [A | B] of a front, set solution = -inv(A) B. Returns 1 at a zero pivot. */
static int solve(int n, int width, double *front, double *solution, int *pivots) {
  if (n <= FEW_PIVOTS) return solve_few(n, width, front, solution);
  int info, rest = width - n, room = n * rest;
  double one = 1, minus_one = -1;
  ((Getrf *)dgetrf)(&n, &n, front, &width, pivots, &info);
  if (info) return 1;
  if (rest > 2 * n) {
    /* For many right-hand sides a product with the inverse beats the triangular solves. */
    ((Getri *)dgetri)(&n, front, &width, pivots, solution, &room, &info);
    gemm("N", n, rest, n, -1, front, width, front + n, width, 0, solution, rest);
    return 0;
  }
  for (size_t i = 0; i < (size_t)n; i++)
    memcpy(solution + i * rest, front + i * width + n, rest * sizeof(double));
  ((Trsm *)dtrsm)("R", "U", "N", "N", &rest, &n, &minus_one, front, &width, solution, &rest);
  ((Trsm *)dtrsm)("R", "L", "N", "U", &rest, &n, &one, front, &width, solution, &rest);
  for (int i = n - 1; i >= 0; i--)
    if (pivots[i] - 1 != i)
      swap_rows(solution + (size_t)i * rest, solution + (size_t)(pivots[i] - 1) * rest, rest);
  return 0;
}
