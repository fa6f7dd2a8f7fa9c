/* Nested dissection with dense fronts. dissection.py describes the arguments. */

/* Columns that lie side by side both in a block and in its front pay from this length on. */
enum { LONG_RUN = 8 };

/* Add a block, whose rows and columns are these variables, to a front. */
static inline void scatter(double *front, int front_width, const double *block, int height,
                           int width, const int *variables, const int *places, int *scratch) {
  int live = 0, num_runs = 0, *from = scratch, *to = from + width, *runs = to + width;
  for (int j = 0; j < width; j++)
    if (variables[j] >= 0) from[live] = j, to[live++] = places[variables[j]];
  int has_runs = live >= 4 * LONG_RUN;
  if (has_runs) {
    for (int j = 0; j < live; j++)
      if (j == 0 || from[j] != from[j - 1] + 1 || to[j] != to[j - 1] + 1) runs[num_runs++] = j;
    runs[num_runs] = live, has_runs = live >= LONG_RUN * num_runs;
  }
  for (int i = 0; i < live && from[i] < height; i++) {
    double *target = front + (size_t)to[i] * front_width;
    const double *source = block + (size_t)from[i] * width;
    if (has_runs)
      for (const int *run = runs; run < runs + num_runs; run++)
        add_scaled(target + to[*run], 1, source + from[*run], run[1] - run[0]);
    else if (live == width)
      for (int j = 0; j < live; j++) target[to[j]] += source[j];
    else
      for (int j = 0; j < live; j++) target[to[j]] += source[from[j]];
  }
}

/* Of a front [A B; C D] whose first n rows are eliminated, store [inv(A); -C inv(A)] by columns. */
static int keep_inverse(int n, int outer, const double *front, size_t width, double *inverse,
                        double *work) {
  double *stacked = work + 2 * (size_t)n * n, *scratch = stacked + (size_t)(n + outer) * n;
  memset(work, 0, sizeof(double) * 2 * n * n);
  for (size_t i = 0; i < (size_t)n; i++)
    memcpy(work + 2 * n * i, front + i * width, n * sizeof(double)), work[2 * n * i + n + i] = -1;
  if (solve(n, 2 * n, work, 2 * n, stacked, n, scratch)) return 1;
  gemm("N", outer, n, n, -1, front + n * width, width, stacked, n, 0, stacked + (size_t)n * n, n);
  for (size_t j = 0; j < (size_t)n; j++)
    for (size_t i = 0; i < (size_t)(n + outer); i++) *inverse++ = stacked[i * n + j];
  return 0;
}

VECTORIZED static int eliminate(const Plan *plan, const double *table, const int64_t *rows,
                                const double *loads, double *factors, double *inverses,
                                double *remainder, double *work, int *places) {
  int *pending = places + plan->num_variables, num_pending = 0;
  int *scratch = pending + plan->num_merges;
  double *front = work, *stack = work + plan->front_size;
  size_t element_size = (size_t)plan->element_nodes * plan->element_width;
  for (int step = 0; step < plan->num_merges; step++) {
    const Merge *merge = plan->merges + step;
    const int *list = plan->variables + merge->start;
    int inner = merge->inner, width = merge->width, rest = width - inner;
    memset(front, 0, sizeof(double) * (inner + merge->outer) * width);
    for (int j = 0; j < width; j++) places[list[j]] = j;

    for (int child = 0; child < merge->children; child++) {
      const Merge *part = plan->merges + pending[--num_pending];
      stack -= (size_t)part->outer * (part->width - part->inner);
      scatter(front, width, stack, part->outer, part->width - part->inner,
              plan->variables + part->start + part->inner, places, scratch);
    }
    for (int place = merge->first_element; place < merge->end_element; place++) {
      size_t element = plan->order[place];
      scatter(front, width, table + rows[element] * element_size, plan->element_nodes,
              plan->element_width, plan->columns + element * plan->element_width, places, scratch);
    }
    for (size_t i = 0; i < (size_t)inner; i++)
      add_scaled(front + (i + 1) * width - plan->num_loads, -1,
                 loads + (size_t)list[i] * plan->num_loads, plan->num_loads);

    double *lower = front + (size_t)inner * width, *beyond = lower + (size_t)merge->outer * width;
    if (inverses) {
      if (keep_inverse(inner, merge->outer, front, width, inverses, beyond)) return 1;
      inverses += (size_t)inner * (inner + merge->outer);
    }
    if (solve(inner, width, front, width, factors, rest, beyond)) return 1;
    double *result = step == plan->num_merges - 1 ? remainder : stack;
    for (size_t i = 0; i < (size_t)merge->outer; i++)
      memcpy(result + i * rest, lower + i * width + inner, rest * sizeof(double));
    gemm("N", merge->outer, rest, inner, 1, lower, width, factors, rest, 1, result, rest);
    stack += (size_t)merge->outer * rest;
    factors += (size_t)inner * rest;
    pending[num_pending++] = step;
  }
  return 0;
}

static inline void gather(double *to, const double *from, const int *list, int count, int k) {
  if (k == 1)
    for (int j = 0; j < count; j++) to[j] = from[list[j]];
  else if (k == 2)
    for (int j = 0; j < count; j++) memcpy(to + 2 * j, from + 2 * (size_t)list[j], 2 * sizeof *to);
  else
    for (size_t j = 0; j < (size_t)count; j++)
      memcpy(to + j * k, from + (size_t)list[j] * k, k * sizeof(double));
}

static inline void add_rows(double *to, const double *from, const int *list, int count, int k) {
  if (k == 1)
    for (int j = 0; j < count; j++) to[list[j]] += from[j];
  else if (k == 2)
    for (int j = 0; j < count; j++) add_scaled(to + 2 * (size_t)list[j], 1, from + 2 * j, 2);
  else
    for (size_t j = 0; j < (size_t)count; j++)
      add_scaled(to + (size_t)list[j] * k, 1, from + j * k, k);
}

static inline void prefetch(const double **ahead, int count) {
  if (!*ahead) return;
#ifdef __GNUC__
  for (int j = 0; j < count; j += 8) __builtin_prefetch(*ahead + j, 0, 2);
#endif
  *ahead += count;
}

/* Forward substitution: solve each merge for its inner loads, and pass the rest outward. The
   transpose goes from the last merge down. */
VECTORIZED static void substitute(const Plan *plan, const double *inverses, const int64_t *rows,
                                  int count, int k, int transposed, double *values, double *work) {
  for (int system = 0; system < count; system++, values += (size_t)plan->num_variables * k) {
    const double *inverse = inverses + (rows[system] + transposed) * plan->inverse_size;
    for (int step = 0; step < plan->num_merges; step++) {
      const Merge *merge = plan->merges + (transposed ? plan->num_merges - 1 - step : step);
      const int *list = plan->variables + merge->start;
      int inner = merge->inner, height = inner + merge->outer;
      double *known = work, *result = work + (size_t)height * k;
      if (inner == 0) continue;
      gather(known, values, list, transposed ? height : inner, k);
      for (int j = 0; j < inner; j++) memset(values + (size_t)list[j] * k, 0, k * sizeof(double));
      if (transposed) {
        inverse -= (size_t)inner * height;
        gemm("N", inner, k, height, 1, inverse, height, known, k, 0, result, k);
      } else {
        if (k == 1) {
          memset(result, 0, height * sizeof(double));
          for (size_t j = 0; j < (size_t)inner; j++)
            add_scaled(result, known[j], inverse + j * height, height);
        } else
          gemm("T", height, k, inner, 1, inverse, height, known, k, 0, result, k);
        inverse += (size_t)inner * height;
      }
      add_rows(values, result, list, transposed ? inner : height, k);
    }
  }
}

/* Add to each merge's inner values its factor times the outer ones, from the last merge down. The
   transpose goes up, and adds to the outer values. */
VECTORIZED static void expand(const Plan *plan, const double *factors, const int64_t *rows,
                              int count, int k, int transposed, double *values, double *work) {
  int64_t factor_size = plan->factor_size;
  for (int system = 0; system < count; system++, values += (size_t)plan->num_variables * k) {
    const double *factor = factors + (rows[system] + !transposed) * factor_size;
    /* The processor cannot guess this order, so the next system's factors are asked for. */
    int is_last = system + 1 == count || rows[system + 1] == rows[system];
    const double *ahead = is_last ? NULL : factors + rows[system + 1] * factor_size;
    for (int step = 0; step < plan->num_merges; step++) {
      const Merge *merge = plan->merges + (transposed ? step : plan->num_merges - 1 - step);
      const int *list = plan->variables + merge->start;
      int inner = merge->inner, rest = merge->width - inner;
      double *inside = work, *outside = work + (size_t)inner * k;
      if (inner == 0 || rest == 0) continue;
      if (transposed) {
        gather(inside, values, list, inner, k);
        if (k == 1) {
          memset(outside, 0, rest * sizeof(double));
          for (size_t i = 0; i < (size_t)inner; i++)
            add_scaled(outside, inside[i], factor + i * rest, rest), prefetch(&ahead, rest);
        } else
          gemm("T", rest, k, inner, 1, factor, rest, inside, k, 0, outside, k);
        add_rows(values, outside, list + inner, rest, k);
        factor += (size_t)inner * rest;
      } else {
        factor -= (size_t)inner * rest;
        gather(outside, values, list + inner, rest, k);
        if (k <= 2) {
          /* For so few columns, a call of BLAS costs more than it gains. */
          double *column = outside + (size_t)rest * k;
          for (int c = 0; c < k; c++) {
            for (int j = 0; j < rest; j++) column[j] = outside[j * k + c];
            for (size_t i = 0; i < (size_t)inner; i++) {
              inside[i * k + c] = dot(factor + i * rest, column, rest);
              if (c == 0) prefetch(&ahead, rest);
            }
          }
        } else
          gemm("N", inner, k, rest, 1, factor, rest, outside, k, 0, inside, k);
        add_rows(values, inside, list, inner, k);
      }
    }
  }
}

/* For each system, solve for weighted rows of the loads, and add the weighted solution to the same
   rows of the sums. */
VECTORIZED static void add_solutions(int count, const Systems *groups, int k, int transposed,
                                     const double *loads, double *sums, double *work) {
  for (const Systems *group = groups; group < groups + count; group++) {
    const Plan *plan = group->plan;
    const int64_t *places = group->places;
    const double *before = transposed ? group->after : group->before;
    const double *after = transposed ? group->before : group->after;
    size_t n = plan->num_variables;
    double *values = work, *scratch = work + n * k;
    for (int system = 0; system < group->count; system++, places += n, before += n, after += n) {
      const int64_t *row = group->rows + system;
      for (size_t i = 0; i < n; i++)
        for (int j = 0; j < k; j++) values[i * k + j] = before[i] * loads[places[i] * k + j];
      if (transposed) expand(plan, group->factors, row, 1, k, 1, values, scratch);
      substitute(plan, group->inverses, row, 1, k, transposed, values, scratch);
      if (!transposed) expand(plan, group->factors, row, 1, k, 0, values, scratch);
      for (size_t i = 0; i < n; i++) add_scaled(sums + places[i] * k, after[i], values + i * k, k);
    }
  }
}

/* Expand with a column for each source and load, which is that one alone, times its size. The
   factors' columns for these are then copied, and not multiplied. */
static void respond(const Plan *plan, const double *factors, const double *sizes, double *values,
                    double *work) {
  int k = plan->num_variables - plan->num_nodes;
  for (size_t j = 0; j < (size_t)k; j++) values[(plan->num_nodes + j) * k + j] = sizes[j];
  factors += plan->factor_size;
  for (const Merge *merge = plan->merges + plan->num_merges; merge-- > plan->merges;) {
    const int *list = plan->variables + merge->start;
    int inner = merge->inner, rest = merge->width - inner;
    double *inside = work, *outside = work + (size_t)inner * k;
    factors -= (size_t)inner * rest;
    memset(inside, 0, sizeof(double) * inner * k);
    for (size_t i = 0; i < (size_t)inner; i++)
      for (int j = merge->outer; j < rest; j++) {
        int column = list[inner + j] - plan->num_nodes;
        inside[i * k + column] = sizes[column] * factors[i * rest + j];
      }
    gather(outside, values, list + inner, merge->outer, k);
    gemm("N", inner, k, merge->outer, 1, factors, rest, outside, k, 1, inside, k);
    for (size_t i = 0; i < (size_t)inner; i++)
      memcpy(values + (size_t)list[i] * k, inside + i * k, k * sizeof(double));
  }
}

/* Add each element's product with the values to the rows that `wanted` gives its nodes. */
VECTORIZED static void multiply(const Plan *plan, const int *nodes, const double *table,
                                const int64_t *rows, const int *wanted, int k,
                                const double *values, double *products, double *work, int *live) {
  int n = plan->element_nodes, width = plan->element_width;
  int *variables = live + width, *targets = variables + width;
  for (size_t element = 0; element < (size_t)plan->num_elements; element++) {
    const int *columns = plan->columns + element * width;
    const double *matrix = table + rows[element] * n * width;
    int count = 0, height = 0;
    for (int j = 0; j < width; j++)
      if (columns[j] >= 0) live[count] = j, variables[count++] = columns[j];
    double *block = work, *known = block + (size_t)n * width, *result = known + (size_t)width * k;
    for (size_t i = 0; i < (size_t)n; i++)
      if ((targets[height] = wanted[nodes[element * n + i]]) >= 0)
        gather(block + (size_t)count * height++, matrix + i * width, live, count, 1);
    if (height == 0) continue;
    gather(known, values, variables, count, k);
    gemm("N", height, k, count, 1, block, count, known, k, 0, result, k);
    add_rows(products, result, targets, height, k);
  }
}
