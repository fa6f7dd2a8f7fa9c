/* The inner loops of a multifrontal LU. frontal.py describes the arguments. */

static void find_extremes(int count, const int64_t *starts, const int *indices,
                          const int64_t *labels, int64_t *least, int64_t *greatest) {
  for (int line = 0; line < count; line++) {
    int64_t low = INT64_MAX, high = INT64_MIN;
    for (int64_t j = starts[line]; j < starts[line + 1]; j++) {
      int64_t label = labels[indices[j]];
      low = label < low ? label : low, high = larger(high, label);
    }
    least[line] = low, greatest[line] = high;
  }
}

static void mark_indices(int count, const int64_t *lines, const int64_t *starts, const int *indices,
                         _Bool *marks) {
  for (const int64_t *line = lines; line < lines + count; line++)
    for (int64_t j = starts[*line]; j < starts[*line + 1]; j++) marks[indices[j]] = 1;
}

static void add_lines(int count, const int64_t *lines, const int64_t *starts, const int *indices,
                      const double *entries, const int64_t *line_offsets, const int64_t *offsets,
                      double *front) {
  for (const int64_t *line = lines; line < lines + count; line++)
    for (int64_t j = starts[*line]; j < starts[*line + 1]; j++)
      if (offsets[indices[j]] >= 0) front[line_offsets[*line] + offsets[indices[j]]] += entries[j];
}

static void add_dense(int height, int width, const double *block, const int64_t *row_offsets,
                      const int64_t *offsets, double *front) {
  for (int i = 0; i < height; i++)
    for (int j = 0; j < width; j++) front[row_offsets[i] + offsets[j]] += *block++;
}

/* The two substitutions for one load, which they overwrite. `work` is as long as the load. */
VECTORIZED static void solve_fronts(int count, const Front *fronts, double *load, double *solution,
                                    double *work) {
  for (const Front *front = fronts; front < fronts + count; front++) {
    size_t n = front->size;
    for (size_t i = 0; i < n; i++) work[i] = load[front->rows[i]];
    for (size_t j = 0; j < n; j++) {
      load[front->rows[j]] = work[j];
      add_scaled(work + j + 1, -work[j], front->pivots + j * n + j + 1, n - j - 1);
    }
    for (int i = 0; i < front->below; i++)
      load[front->lower_rows[i]] -= dot(front->lower + i * n, work, n);
  }
  for (const Front *front = fronts + count; front-- > fronts;) {
    size_t n = front->size;
    double *known = work + n;
    for (int j = 0; j < front->beside; j++) known[j] = solution[front->upper_columns[j]];
    for (size_t i = 0; i < n; i++)
      work[i] = load[front->rows[i]] - dot(front->upper + i * front->beside, known, front->beside);
    for (size_t j = n; j-- > 0;) {
      double value = solution[front->columns[j]] = work[j] / front->pivots[j * n + j];
      add_scaled(work, -value, front->pivots + j * n, j);
    }
  }
}
