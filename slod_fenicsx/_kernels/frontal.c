/* The two substitutions of a multifrontal LU for a single load, which they overwrite. `work` has
   room for as many entries. */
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
